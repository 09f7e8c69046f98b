import csv
import errno
import json
import re
from collections import namedtuple
from urllib.parse import unquote
from xml.dom import minidom

import networkx
import numpy as np
import pytest
import scipy.io

from jaxhisd.cli.starts import read_starts
from jaxhisd.landscape.graph import Landscape
from jaxhisd.landscape.storage import store
from jaxhisd.landscape.storage.export import FORMATS, as_json
from jaxhisd.landscape.storage.records import Contents, Edge, Header, Record
from jaxhisd.problem.layout import Layout

NASTY = "=cmd|' /C x'!A0;@SUM(1),\"\\ <a>&]]>\n energy=9 é鞍\x00\udc80"
EDGES = [Edge(2, 0, "flow", 1), Edge(2, 0, "flow", -1), Edge(2, 1, "search")]


def landscape(x=None, count=3, name="trimer", kind="energy", dtype="float64", **header):
    layout = Layout.of(np.zeros((3, 3)) if x is None else x)
    records = []
    for i in range(count):
        flat = np.sin(np.arange(layout.size) + i).astype(dtype)
        energy, spectrum = (i / 7, [-1.5, 2.0]) if kind == "energy" else (np.nan, [1 + 2j, 1 - 2j])
        records.append(Record(i, flat, energy, i // 2, 0, np.array(spectrum[: i + 1]), 1e-9, 0, 1))
    header = Header(name, kind, layout, dtype, **{"state": "particles", **header})
    return Landscape(Contents(header, records, EDGES if count else []))


def exported(land, file):
    land.export(file)
    return file


def test_json_is_strict_and_complete(tmp_path):
    pair = namedtuple("Pair", "z a")
    x = {"p": pair(np.zeros((1, 2)), np.zeros(())), "q": [None, {4: np.zeros(1)}]}
    land = landscape(x, name=NASTY, kind="field")
    text = exported(land, tmp_path / "a.json").read_text()
    data = json.loads(text, parse_constant=pytest.fail)
    assert data == as_json(land._contents)
    assert (data["name"], data["counts"]) == (NASTY, {"0": 2, "1": 1})
    assert [Edge(**edge) for edge in data["edges"]] == EDGES
    point, (a, b, c, d) = data["points"][1], land._contents.records[1].x
    assert point["x"] == {"p": {"z": [[a, b]], "a": c}, "q": [None, {"4": [d]}]}
    assert point["energy"] is None
    assert (point["eigenvalues"], point["eigenvalues_imag"]) == ([1, 1], [2, -2])


def test_csv_has_exact_numbers_and_no_formulas(tmp_path):
    land = landscape({NASTY: np.zeros(()), "w": np.zeros((1, 2))})
    with open(exported(land, tmp_path / "a.csv"), encoding="utf-8", newline="") as stream:
        names, *rows = csv.reader(stream)
    assert names[:3] + names[8:] == ["id", "index", "energy", "x.w[0][0]", "x.w[0][1]"]
    assert re.fullmatch(r"x\.[\w%]+", names[7])
    assert unquote(names[7][2:], errors="surrogatepass") == NASTY
    table = np.array([[cell or "nan" for cell in row] for row in rows], float)
    np.testing.assert_array_equal(table[:, 2], [p.energy for p in land.points])
    np.testing.assert_array_equal(table[:, 7:], [r.x for r in land._contents.records])


@pytest.mark.parametrize("kind", ["energy", "field"])
def test_graphml_is_valid_xml_with_parallel_edges(tmp_path, kind):
    land = landscape(name=NASTY, kind=kind)
    file = exported(land, tmp_path / "a.graphml")
    edges = minidom.parse(str(file)).getElementsByTagName("edge")
    assert len({edge.getAttribute("id") for edge in edges}) == 3
    graph = networkx.read_graphml(file, node_type=int)
    assert graph.graph["name"] == NASTY[:-2] + "\ufffd\ufffd"
    assert [Edge(a, b, d["kind"], d["branch"]) for a, b, d in graph.edges(data=True)] == EDGES
    assert graph.nodes[2].get("energy") == (2 / 7 if kind == "energy" else None)
    assert json.loads(graph.nodes[2]["x"]) == land.points[2].x.tolist()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(("kind", "dtype"), [("energy", "float32"), ("field", "float64")])
def test_arrays(tmp_path, suffix, kind, dtype):
    land = landscape(name=NASTY, kind=kind, dtype=dtype)
    file = exported(land, tmp_path / f"a.{suffix}")
    if suffix == "npz":
        with np.load(file, allow_pickle=False) as archive:
            data = dict(archive)
    else:
        data = scipy.io.loadmat(file, squeeze_me=True)
    np.testing.assert_array_equal(data["x"], np.array([p.x for p in land.points]), strict=True)
    np.testing.assert_array_equal(data["energy"], [p.energy for p in land.points])
    np.testing.assert_array_equal(data["eigenvalues"][0], [*land.points[0].eigenvalues, np.nan])
    edges = zip(data["edges"], data["edge_kind"], data["edge_branch"], strict=True)
    assert [Edge(*ends, how, branch) for ends, how, branch in edges] == EDGES
    assert str(data["name"]).startswith(NASTY[:-2])
    assert json.loads(str(data["about"]))["name"] == NASTY


@pytest.mark.parametrize("name", ["LJ 3 (cold)", NASTY, "", "12", "T", "nan", "_JSON {"])
def test_xyz_is_read_by_ase(tmp_path, name):
    io = pytest.importorskip("ase.io")
    land = landscape(name=name, species=("Ar", "H", "Og"))
    frames = io.read(exported(land, tmp_path / "a.xyz"), ":")
    for atoms, point in zip(frames, land.points, strict=True):
        np.testing.assert_array_equal(atoms.positions, point.x)
        assert atoms.get_chemical_symbols() == ["Ar", "H", "Og"]
        assert atoms.get_potential_energy() == point.energy
        assert (atoms.info["name"], atoms.info["index"]) == (name, point.index)


@pytest.mark.parametrize("species", [(), ("big one", NASTY, "Q")])
def test_xyz_of_a_plane_field_without_elements(tmp_path, species):
    io = pytest.importorskip("ase.io")
    land = landscape(np.zeros((3, 2)), kind="field", species=species)
    atoms = io.read(exported(land, tmp_path / "a.extxyz"))
    np.testing.assert_array_equal(atoms.positions, np.c_[land.points[-1].x, np.zeros(3)])
    assert atoms.get_chemical_symbols() == ["X"] * 3
    labels = atoms.arrays.get("label", [])
    assert tuple(unquote(label, errors="surrogatepass") for label in labels) == species


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": "grid"}, "holds particles"),
        ({"x": np.zeros((3, 4))}, "holds particles"),
        ({"count": 0}, "without points"),
        ({"species": ("H",)}, "1 species for 3"),
    ],
)
def test_xyz_refuses_what_it_cannot_hold(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        landscape(**options).export(tmp_path / "a.xyz")
    assert not list(tmp_path.iterdir())


def test_a_landscape_without_points(tmp_path):
    land = landscape(count=0)
    assert json.loads(exported(land, tmp_path / "a.json").read_text())["points"] == []
    assert len(exported(land, tmp_path / "a.csv").read_text().splitlines()) == 1
    assert len(networkx.read_graphml(exported(land, tmp_path / "a.graphml"))) == 0
    assert scipy.io.loadmat(exported(land, tmp_path / "a.mat"))["x"].shape == (0, 3, 3)
    with np.load(exported(land, tmp_path / "a.npz")) as data:
        assert (data["x"].shape, data["edges"].shape) == ((0, 3, 3), (0, 2))


def test_every_format_holds_complex_states_and_copies(tmp_path):
    land = landscape(np.zeros((1, 2), complex), state="vector")
    land._contents.records[1].copies = 4
    a, b, c, d = np.sin(np.arange(4) + 1)
    real, imag = [[a, c]], [[b, d]]

    data = json.loads(exported(land, tmp_path / "a.json").read_text())
    assert data["complex"] == [True] and data["layout"] == {"array": [1, 2]}
    assert (data["points"][1]["x"], data["points"][1]["x_imag"]) == (real, imag)
    assert [point["copies"] for point in data["points"]] == [None, 4, None]

    names, *rows = csv.reader(exported(land, tmp_path / "a.csv").read_text().splitlines())
    assert names[5:7] == ["copies", "hits"] and [row[5] for row in rows] == ["", "4", ""]
    assert names[7:] == ["x[0][0].real", "x[0][0].imag", "x[0][1].real", "x[0][1].imag"]
    assert list(map(float, rows[1][7:])) == [a, b, c, d]
    starts = read_starts([str(tmp_path / "a.csv")]).values
    np.testing.assert_array_equal(starts, [point.x for point in land.points])

    nodes = networkx.read_graphml(exported(land, tmp_path / "a.graphml"), node_type=int).nodes
    assert (json.loads(nodes[1]["x"]), json.loads(nodes[1]["x_imag"])) == (real, imag)
    assert nodes[1]["copies"] == 4 and "copies" not in nodes[0]

    with np.load(exported(land, tmp_path / "a.npz")) as archive:
        for arrays in archive, scipy.io.loadmat(exported(land, tmp_path / "a.mat")):
            np.testing.assert_array_equal(arrays["x"][1], np.add(real, 1j * np.array(imag)))
            np.testing.assert_array_equal(arrays["copies"].ravel(), [np.nan, 4, np.nan])


def test_a_tree_with_real_and_complex_leaves(tmp_path):
    land = landscape({"r": np.zeros(()), "z": np.zeros(1, complex)}, state="vector")
    a, b, c = np.sin(np.arange(3))
    point = as_json(land._contents)["points"][0]
    assert (point["x"], point["x_imag"]) == ({"r": a, "z": [b]}, {"r": 0, "z": [c]})
    header = exported(land, tmp_path / "a.csv").read_text().splitlines()[0]
    assert header.endswith("hits,x.r,x.z[0].real,x.z[0].imag")
    with np.load(exported(land, tmp_path / "a.npz")) as arrays:
        assert arrays["x"][0].tolist() == [a, b, c]


def test_choice_of_format(tmp_path):
    land = landscape()
    land.export(tmp_path / "a.txt", "json")
    assert (tmp_path / "a.txt").read_text() == exported(land, tmp_path / "a.JSON").read_text()
    for arguments in ([tmp_path / "a.txt"], [tmp_path / "a.json", "yaml"]):
        with pytest.raises(ValueError, match=", ".join(FORMATS)):
            land.export(*arguments)
    with pytest.raises(FileNotFoundError, match="folder"):
        land.export(tmp_path / "missing" / "a.json")


@pytest.mark.parametrize("length", [None, 5000])
def test_a_store_is_never_overwritten(tmp_path, length):
    land, file = landscape(), tmp_path / "a.json"
    store.write(land._contents, file)
    before = file.read_bytes()[:length]
    file.write_bytes(before)
    with pytest.raises(ValueError, match="is a jaxhisd store"):
        land.export(file)
    assert file.read_bytes() == before


def test_a_failed_export_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    file = exported(landscape(), tmp_path / "a.npz")
    before = file.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", fill_disk)
    with pytest.raises(OSError, match="a.npz: No space"):
        landscape().export(file)
    assert file.read_bytes() == before
    assert list(tmp_path.iterdir()) == [file]
