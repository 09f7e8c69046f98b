"""From arguments to a system and its starts. Nothing here compiles a search."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jaxhisd as hs
from jaxhisd.cli.arguments import parse_arguments
from jaxhisd.cli.catalogue import MODELS
from jaxhisd.cli.subject import subject_of
from jaxhisd.problem.binding import bind
from tests.atoms.structures import adatom


def subject(*argv):
    return subject_of(parse_arguments(["explore", *argv]))


def test_every_model_is_offered():
    assert sorted(name.replace("-", "_") for name in MODELS) == sorted(hs.models.__all__)


@pytest.mark.parametrize("name", MODELS)
def test_default_starts_fit(name):
    made = subject(name)
    assert np.isfinite(bind(made.system, made.x0, None)[1]).all()


@pytest.mark.parametrize("n", [2, 7, 38])
def test_clusters_start_compact_and_seeded(n):
    a, b, c = (subject("lennard-jones", "--param", f"n={n}", "--seed", s).x0 for s in "001")
    assert a.shape == (n, 3)
    assert 0.85 < pdist(a).min() < 1.25 and pdist(a).max() < 1.6 * n ** (1 / 3)
    assert np.array_equal(a, b) and not np.array_equal(a, c)


def test_a_start_takes_the_type_of_the_systems_own():
    np.save("real.npy", np.eye(12))
    np.save("complex.npy", 1j * np.eye(12))
    assert subject("gross-pitaevskii", "--start", "real.npy").starts.dtype == complex
    with pytest.raises(ValueError, match="allen-cahn has real states"):
        subject("allen-cahn", "--start", "complex.npy")


def test_only_n_sets_the_size_of_a_mesh():
    made = subject("carrier", "--param", "n=1", "--param", "eps=1", "--start", "3")
    assert made.system.fn(made.x0) == -6
    with pytest.raises(ValueError, match=r"a start has shape \(400,\)"):
        subject("carrier", "--start", "1,2,3")


def test_leading_minus_signs():
    made = subject("-y", "--start", "-2,1", "-a*x", "--param", "a=3")
    assert isinstance(made.system, hs.Field)
    assert made.system.fn(made.x0).tolist() == [-1, 6]


def test_spaces_and_symmetries():
    made = subject("cos(x) + y^2", "--space", "torus:2*pi,inf", "--symmetry", "sign")
    assert made.system.space.period == (2 * np.pi, np.inf)
    assert made.system.symmetry[0].maps[0](made.x0).tolist() == [-0.1, -0.2]
    made = subject("x", "--space", "level:x^2 + y^2 - r^2; z", "--param", "r=2")
    assert made.system.space.c(np.array([2.0, 1, 5])).tolist() == [1, 5]
    assert made.x0.shape == (3,)
    assert subject("thomson", "--symmetry", "none").system.symmetry == ()


def test_xyz_sets_size_and_species():
    Path("a.xyz").write_text("3\n\nAr 0 0 1\nAr 1 0 0\nNe 0 1 0\n" * 2)
    made = subject("thomson", "--start", "a.xyz")
    assert made.starts.shape == (2, 3, 3)
    assert made.system.symmetry == (hs.Particles(False, species=["Ar", "Ar", "Ne"]),)


def test_objects_and_starts_from_a_file():
    Path("my.py").write_text(
        "import jaxhisd as hs\nbox = hs.BlackBox(lambda x, args: x)\nx0 = {'a': [1, 2], 'b': 3.0}\n"
    )
    made = subject("my.py:box", "--param", "k=2", "--space", "torus:1")
    assert isinstance(made.system, hs.BlackBox) and made.system.space == hs.Torus(1)
    assert (made.args, made.starts["a"].tolist()) == ({"k": 2}, [[1, 2]])


def test_a_structure_may_list_its_fixed_atoms():
    with open("slab.py", "w") as script:
        script.write("import jaxhisd as hs\nfrom tests.atoms.structures import adatom\n")
        script.write("system = hs.Atomistic(adatom())\n")
    slab = adatom()
    slab.write("whole.xyz")
    slab[4:].write("free.xyz")
    for file in "whole.xyz", "free.xyz":
        found = subject_of(parse_arguments(["search", "slab.py:system", "--start", file]))
        np.testing.assert_allclose(found.x0, slab.positions[4:], atol=1e-7)
    swapped, sunk, stretched = slab[[*range(7), 8, 7]], slab.copy(), slab.copy()
    sunk.positions[0, 2] -= 0.5
    stretched.cell[0, 0] += 1
    for atoms, cause in (swapped, "another order"), (sunk, "fixed atoms"), (stretched, "cell"):
        atoms.write("other.xyz")
        with pytest.raises(ValueError, match=cause):
            subject("slab.py:system", "--start", "other.xyz")


def test_a_start_may_not_contradict_the_systems_species():
    Path("my.py").write_text(
        "import jaxhisd as hs\nf = hs.Energy(sum, symmetry=hs.Particles(species='AAB'))\n"
    )
    Path("a.xyz").write_text("3\n\nNe 0 0 1\nAr 1 0 0\nAr 0 1 0\n")
    with pytest.raises(ValueError, match="unlike atoms"):
        subject("my.py:f", "--start", "a.xyz")


def test_the_export_of_a_pytree_is_read_back():
    Path("my.py").write_text("def f(x): ...\nx0 = {'a': [0.0, 0.0], 'b c': 0j}\n")
    header = "id,index,energy,nullity,residual,hits,x.a[1],x.a[0],x.b%20c.real,x.b%20c.imag"
    Path("a.csv").write_text(f"{header}\n0,1,-2.5,0,1e-9,4,2,1,3,4\n")
    x = subject("my.py:f", "--start", "a.csv").x0
    assert (x["a"].tolist(), x["b c"]) == ([1, 2], 3 + 4j)


@pytest.mark.parametrize(
    ("line", "shape", "cause"),
    [
        ("lennard-jones", (1001, 3), "1,001 particles"),
        ("morse --shape 1001,3", (3003,), "1,001 particles"),
        ("thomson", (2, 1001, 3), "1,001 particles"),
        ("thomson --param n=5 --shape 1001,3", (1001, 3), "--param n"),
        ("hypercube", (100_001,), "100,001 coordinates"),
        ("stiff-rosenbrock --shape 400,400", (400, 400), "160,000 coordinates"),
        ("gross-pitaevskii", (1001, 1001), "at most 2,000,000"),
        ("x^2 --shape 101", (101,), "100 variables"),
        ("x " * 101, (101,), "100 variables"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_limits_hold_for_a_start_too(line, shape, cause):
    np.save("a.npy", np.zeros(shape, np.int8))
    with pytest.raises(ValueError, match=cause):
        subject(*line.split(), "--start", "a.npy")


def test_a_start_may_reach_the_limit():
    np.save("a.npy", np.zeros((1000, 3)))
    assert subject("lennard-jones", "--start", "a.npy").x0.shape == (1000, 3)
