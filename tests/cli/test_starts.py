import io
import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.cli.starts import read_starts
from jaxhisd.io.reading import MAX_BYTES, MAX_LINES

ROWS = [[-0.5, 1.5], [0.001, 2.0]]
CLEAN = "x,y\n-0.5,1.5\n0.001,2\n"
FRAME = "2\n{}\nAr 0 0 0.5\nNe 1.1 0 0\n"
ATOMS = [[0, 0, 0.5], [1.1, 0, 0]]


def read(content, name="starts.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_starts([name], **options)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Départs\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        "-0.5,1.5,\n\n,,\n0.001,2,",
        "sep=;\nx;y\n-0,5;1,5\n0,001;2\n",
        "-0,5\t1,5\n0,001\t2\n",
        '"-0,5","1,5"\n"0,001","2"\n',
        "Starts for run 3\n\n  -5.0D-1   1.5  # first\n% skipped\n 1.0d-3 +2.\n",
        "−0.5, 1.5\n1E-3, 2\n",
        "Y (nm),X (nm)\n1.5,-0.5\n2,0.001\n",
        "theta,phi,remark\n-0.5,1.5,good\n0.001,2,poor\n",
        "id,x,y,note\n7,-0.5,1.5,\n3,0.001,2,far\n",
        "# id x y\n7 -0.5 1.5\n3 0.001 2\n",
        ",0,1\n0,-0.5,1.5\n1,0.001,2\n",
        '"x" "y"\n"1" -0.5 1.5\n"2" 0.001 2\n',
        "id,enclosed,proved,hits,x[0],x[1]\n0,True,False,4,-0.5,1.5\n1,False,False,4,1e-3,2\n",
        "id,index,energy,nullity,residual,hits,x[0],x[1]\n0,1,,0,0,4,-0.5,1.5\n1,0,,0,0,4,1e-3,2\n",
        "x0,y0\n-0.5,1.5\n0.001,2\n",
        "y_1,x_1\n1.5,-0.5\n2,0.001\n",
        "Run 3\nT,300\nx (nm) y (nm)\n-0.5 1.5\n0.001 2\n",
        "# y (nm), x (nm)\n1.5,-0.5\n2,0.001\n",
        "# columns: y x\n1.5 -0.5\n2 0.001\n",
        "# id theta phi\n7 -0.5 1.5\n8 0.001 2\n",
        "# x y\n-0.5 1.5\n# x y\n0.001 2\n",
        "# start values\n-0.5 1.5\n0.001 2\n",
        "# x y positions\n-0.5 1.5\n0.001 2\n",
        "x\t\ty\n-0.5\t\t1.5\n0.001000\t2\n",
        'x,y,note\n-0.5,1.5,"two\n# 3,4 ""lines"""\n0.001,2,5" long\n',
        "Größe – 25 °C\nx (µm);y (Å)\n–0,5;1,5\n0,001;2\n".encode("cp1252"),
        *("−0.5,1.5\n1e−3,2".encode(name) for name in ("utf-8", "utf-8-sig", "utf-16")),
        ("初期値\n" + CLEAN).encode("shift_jis"),
        npy(np.asfortranarray(ROWS)),
        npy(np.array(ROWS, ">f8")),
    ],
    ids=lambda content: ascii(content[:24]),
)
def test_forms_of_one_table(content):
    assert read(content).values.tolist() == ROWS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no numbers"),
        ("x,y\n", "no row of numbers"),
        ("1.O,2.O\n3,4\n", "line 1: '1.O'"),
        ("NA,NA\n3,4\n", "line 1: 'NA'"),
        ("#DIV/0!,2\n3,4\n", "line 1: '#DIV/0!'"),
        ("1,5\n3,nan\n", "line 2: 'nan'"),
        ("1,5\n3,1e999\n", "line 2: '1e999' is too large"),
        ("1,5\n3,10²\n", "line 2: '10²'"),
        ("1,5\n,4\n", "line 2: a value is missing"),
        ("1,5\n3,4\n7\n", "line 3 has 1 values"),
        ("x,y\n0,5,1,5\n", "line 2 has 4 values"),
        ("1,0.5,0.5\n2,0.7,0.1\n", "line 1 onward: .* row numbers"),
        ("0,1\n0.5,0.7\n", "line 1 may be column numbers"),
        ("x,y,mass\n1,5,3\n", "line 1: the column 'mass'"),
        ("x1,x3\n1,5\n", "line 1: a coordinate is missing"),
        ("id,x,y\n1,2,3\nTotal,2,3\n", "line 3 is a 'Total' row"),
        ("1,234\t5\n", "line 1: .* decimals or thousands"),
        ("1,5;2.5\n", "line 1: .* decimals or thousands"),
        ("0.5\n0.7\n", "--shape 2 or --shape 1"),
        ("a,b,c\n1,pi/2,3\n", "line 2: 'pi/2'"),
        ("a,b\n0.5,\n0.7,\n", "line 2: a value is missing"),
        ("# x y\n1 5\n# y x\n3 4\n", "line 3 is a second header"),
        ("x,y,z\n1,2\n", "line 2: a value is missing"),
        ("x,y,colour\n1,2,red\n", "line 1: the column 'colour'"),
        ("x,,y\n1,2,3\n", "line 1: the column 2"),
        ("x,y,[A]\n1,2,3\n", r"line 1: the column '\[A\]'"),
        ("energy minima\n0.1 0.2\n0.3 0.4\n", "line 1: the column 'energy'"),
        ("x\ty\tnote\n1\t\t5\n", "line 2: a value is missing"),
        ("1\t\t3\n\t5\t6\n", "line 1: a value is missing"),
        ("0.1,0.2,ok\nx,y,note\n0.3,0.4,ok\n", "line 1: 'ok'"),
        ('x,y,note\n1,2,"open\n3,4,ok\n', "line 2: .* quotes"),
        (bytes(range(256)), "not text"),
        (b"PK\x03\x04", "ZIP"),
        (pickle.dumps(ROWS), "pickle"),
        (npy(np.array([{}])), "pickled objects"),
        (npy(np.array(["a"])), "array of numbers"),
        (npy(np.array([1j, complex(0, np.inf)])), r"entry \[1\]"),
        ("x[0].real,x[1].real\n1,5\n", "line 1: .* two columns"),
        ("x[0].real,x[0][1]\n1,5\n", "line 1: .* two columns"),
        (npy(np.array([1, np.nan])), r"entry \[1\]"),
        (npy(np.zeros((0, 2))), "empty"),
        (npy(np.zeros(2))[:-1], "cut short"),
        (npy(np.zeros(2))[:20], "header is damaged"),
        (npy(np.zeros(2)).replace(b"(2,), }" + b" " * 12, b"(9999999999999,), }"), "announces"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_refusals_name_the_cause(content, cause):
    with pytest.raises(ValueError, match=f"Cannot read starts.csv: .*{cause}"):
        read(content)


@pytest.mark.parametrize("row", ["pi/2,pi/2", "sqrt(2),e", "lost,lost", "?,?", "#SPILL!,1", "1/2"])
@pytest.mark.parametrize("above", ["", "x,y\n", "a,b\n", "# x,y\n", "x,y\n1,5\n"])
def test_no_row_is_dropped_wherever_it_stands(above, row):
    with pytest.raises(ValueError, match=rf"line {above.count(chr(10)) + 1}\b"):
        read(f"{above}{row}\n0.1,0.2\n")


@pytest.mark.parametrize("header", ["z,x,y", "id,y,x", "x,y,mass", "x,y", "x1,x2,x4", "id,a,b"])
def test_a_header_counts_the_same_in_a_comment(header):
    def outcome(mark):
        try:
            return read(f"{mark}{header}\n7,0.5,0.25\n3,1.5,2.5\n").values.tolist()
        except ValueError as error:
            return str(error)

    assert outcome("# ") == outcome("% ") == outcome("")


def test_numbered_particles_are_put_in_order():
    assert read("x1,x2,y1,y2\n1,3,2,4\n", shape=(2, 2)).values.tolist() == [[[1, 2], [3, 4]]]


def test_the_exports_of_a_diagram_and_a_path_are_read():
    diagram = hs.load(Path(__file__).parents[1] / "continuation" / "folds-v1.npz")
    diagram.export("d.csv")
    states = diagram.branches[0].x.tolist() + [event.x.tolist() for event in diagram.events]
    assert read_starts(["d.csv"]).values.tolist() == states
    path = "arclength,energy,index,x[0],x[1]\n0.0,-3.5,0,-0.5,1.5\n0.7,-1.5,,0.001,2\n"
    assert read(path).values.tolist() == ROWS
    assert read("2\n\nX -0.5 1.5 0\nX 0.001 2 0\n", "a.xyz", shape=(2, 2)).values.tolist() == [ROWS]


def test_complex_starts():
    states = [[[1 + 2j, 3 - 4j]]]
    assert read(npy(np.array(states, np.complex64)), axes=2).values.tolist() == states
    table = "id,x[0][1].imag,x[0][0].real,x[0][0].imag,x[0][1].real\n0,-4,1,2,3\n"
    assert read(table).values.tolist() == states


def test_limits_on_size():
    with pytest.raises(ValueError, match="larger than 32 MiB"):
        read(b"1" * (MAX_BYTES + 1))
    with pytest.raises(ValueError, match="500,000 lines"):
        read("1\n" * (MAX_LINES + 1))
    with pytest.raises(ValueError, match="2,000,000 values"):
        read(npy(np.zeros(2_000_001, np.int8)))


def test_the_system_settles_the_shape():
    assert read("0.5\n0.7\n", shape=(2,)).values.tolist() == [[0.5, 0.7]]
    assert read("1,5\n2,7\n", shape=(2,)).values.tolist() == [[1, 5], [2, 7]]
    assert read(CLEAN, axes=2).values.tolist() == [ROWS]
    assert read_starts(["-0.5,1.5,1e-3,2"], (2, 2)).values.tolist() == [ROWS]
    assert read_starts(["[-1/2, 1.5]", "0.001 2"]).values.tolist() == ROWS
    with pytest.raises(ValueError, match=r"a start has shape \(3,\)"):
        read(CLEAN, shape=(3,))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.format(""),
        FRAME.format("1 2 3") + "\n",
        "2 atoms\n# c\nAR\t0\t0\t5D-1\nne\t1,1\t0\t0\n",
        "2\n\nAr1 0 0 0.5\nNe2 1.1 0 0\n",
        "2\nProperties=id:I:1:pos:R:3:species:S:1\n1 0 0 0.5 Ar\n2 1.1 0 0 Ne\n",
    ],
)
def test_xyz_frames(frame):
    data = read((frame * 2).replace("\n", "\r\n").encode("utf-16"), "a.xyz")
    assert (data.values.tolist(), data.species) == ([ATOMS, ATOMS], ("Ar", "Ne"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("2\nAr 0 0 0\nAr 1 0 0\n", "line 1 announces 2 atoms"),
        ("1\n\nAr 0 0 0\nAr 1 0 0\n", "line 4 should be"),
        ("2\n\nAr 0 0 0\nAr 1 0\n", "line 4 has 3 values"),
        ("2\n\n1 0 0 0\n2 1 0 0\n", "line 3 onward: .* ids"),
        ("2\n\nAr 1 0 0 0\nAr 2 1 0 0\n", "line 3 onward: .* ids"),
        (FRAME.format("Properties=species:S:1"), "line 2: Properties"),
        (FRAME.format("") + FRAME.format("").replace("Ne", "Kr"), "line 5: .* differ"),
        ("2\n\nAr 18.0 0 0 0\nAr 18.0 1 0 0\n", "line 3 onward: .* charges"),
        ("2\n\nAr 0 0 0\nAr 1 0 0 -0.3\n", "line 4 has 5 values"),
        ("2\n\n0.5 0 0 18\n1.5 0 0 18\n", "line 3: '0.5' is not a symbol"),
        ("999999999\n\n", "2,000,000 values"),
    ],
)
def test_xyz_refusals(content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, "a.xyz")
