"""Explorations with a store."""

import itertools
import shutil
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.landscape.running.ledger import Ledger
from tests.problem.test_complex import roots
from tests.truth import assert_same_points, positions, python, reference

pytestmark = pytest.mark.thorough

BUTTERFLY, ROWS = hs.models.butterfly(), reference("butterfly")


def test_a_run_is_resumed_and_extended(tmp_path):
    file = tmp_path / "land.db"
    first = hs.explore(BUTTERFLY, [1, 1], store=file, max_points=3)
    assert (
        hs.explore(BUTTERFLY, [1, 1], store=file, max_index=1).counts().items()
        >= {0: 4, 1: 4}.items()
    )
    land = hs.explore(BUTTERFLY, [1, 1], store=file)
    assert_same_points(hs.load(file), positions(ROWS), ROWS["index"])
    assert [p.x.tolist() for p in land.points[:3]] == [p.x.tolist() for p in first.points]
    assert sum(edge.kind == "flow" for edge in land.edges) == 8


def test_ctrl_c_returns_and_keeps_what_was_found(tmp_path, monkeypatch):
    run, calls = Ledger.run, itertools.count()

    def interrupted(self, tasks):
        result = run(self, tasks)
        if next(calls) == 2:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(Ledger, "run", interrupted)
    land = hs.explore(BUTTERFLY, [1, 1], store=tmp_path / "land.db")
    assert land.evidence.stopped == "interrupted"
    assert len(hs.load(tmp_path / "land.db").points) == len(land.points) > 1
    assert len(hs.explore(BUTTERFLY, [1, 1], store=tmp_path / "land.db").points) == 9


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (hs.models.eckhardt(), "forces differ"),
        (lambda x: BUTTERFLY.fn(x) + 1, "energies differ"),
        (hs.models.minyaev_quapp(), "its space is none"),
        (hs.Field(lambda x: -x), "its kind is energy"),
    ],
)
def test_a_store_of_another_system_is_refused(other, words, tmp_path):
    file = tmp_path / "land.db"
    hs.explore(BUTTERFLY, [1, 1], store=file, max_points=2)
    before = file.read_bytes()
    with pytest.raises(ValueError, match=f"another system.*{words}"):
        hs.explore(other, [1, 1], store=file)
    assert file.read_bytes() == before


def test_kill_and_resume(tmp_path):
    script = """
        import sys, jaxhisd as hs
        hs.explore(hs.models.hypercube(), [0.7, 0.9, -1.2, 0.4], store=sys.argv[1])
    """
    file, rng, seen = tmp_path / "land.db", np.random.default_rng(0), []

    def stored():
        try:
            return [point.x.tolist() for point in hs.load(file).points]
        except (OSError, ValueError):  # nothing is committed yet
            return []

    for _ in range(3):
        process, before = python(script, file), len(seen)
        while process.poll() is None and len(seen := stored()) <= before:
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.02))
        process.kill()
        process.communicate()
        assert seen and stored()[: len(seen)] == seen
        seen = stored()
    land = hs.explore(hs.models.hypercube(), [0.7, 0.9, -1.2, 0.4], store=file)
    assert len(land.points) == 81 and len(land.edges) == 216


def test_a_version_1_store_opens_whole_and_resumes(tmp_path):
    file = shutil.copy(Path(__file__).with_name("butterfly-v1.db"), tmp_path)
    land = hs.load(file)
    assert_same_points(land, positions(ROWS), ROWS["index"])
    assert sum(edge.kind == "flow" for edge in land.edges) == 8 and land.name == "butterfly"
    assert (
        hs.explore(BUTTERFLY, [1, 1], store=file, seed=1).evidence.searches > land.evidence.searches
    )
    assert [p.copies for p in hs.load(file).points] == [1] * 9  # which format 1 had no place for


def test_a_version_2_store_opens_whole_and_resumes(tmp_path):
    file = shutil.copy(Path(__file__).with_name("roots-v2.db"), tmp_path)
    points = hs.load(file).points
    assert [(p.index, p.x.round(9).tolist()) for p in points] == [(1, [0j]), (0, [2 + 1j])]
    assert [p.copies for p in points] == [1, 2]
    even = hs.Energy(roots, symmetry=hs.Symmetry(lambda z: -z))
    land = hs.explore(even, [1 + 1j], args=3 + 4j, store=file, seed=1)
    assert [p.x for p in land.points] == [p.x for p in points] and land.evidence.searches > 0
    with pytest.raises(ValueError, match="its type of x is complex, not real"):
        hs.explore(even, [1.0], args=3 + 4j, store=file)


def dented(x, dent):
    """The dent, at the minimum (1, 1), changes its energy, its force or only its curvature."""
    gap = x - 1
    shapes = jnp.array([1, gap[0], -gap @ gap, gap @ gap])
    return jnp.sum((x**2 - 1) ** 2) + dent @ shapes * jnp.exp(-gap @ gap / 0.01)


DENTS = [
    ([1e-3, 0, 0, 0], "another energy"),
    ([0, 1e-2, 0, 0], "not stationary"),
    ([0, 0, 9.0, 0], "index 2, not 0"),
    ([0, 0, 0, 0.5], "other eigenvalues"),
]


@pytest.mark.parametrize(("dent", "words"), DENTS)
def test_a_change_at_one_stored_point_is_seen(dent, words, tmp_path):
    file, options = tmp_path / "land.db", {"starts": [[0.9, 0.9]], "max_index": 0}
    land = hs.explore(dented, [-0.9, -0.8], args=np.zeros(4), store=file, **options)
    before = file.read_bytes()
    with pytest.raises(ValueError, match=f"another system.*{words}"):
        hs.explore(dented, [-0.9, -0.8], args=np.array(dent), store=file)
    assert file.read_bytes() == before
    with pytest.raises(ValueError, match=words):
        land.add(hs.explore(dented, [-0.9, -0.8], args=np.array(dent), max_points=1))
    assert hs.explore(dented, [0.1, 2.0], args=np.zeros(4), store=file).counts()[0] == 4


def test_a_black_box_checks_what_a_few_calls_allow_and_admits_the_rest(tmp_path):
    file, dent, gradient = tmp_path / "land.db", np.zeros(4), jax.jit(jax.grad(dented))
    hs.explore(dented, [-0.9, -0.8], args=dent, store=file)
    before, box = file.read_bytes(), hs.BlackBox(lambda x: np.asarray(gradient(x, dent)))
    for dent[:], words in DENTS[1:3]:
        with pytest.raises(ValueError, match=words):
            hs.explore(box, [-0.9, -0.8], store=file)
        assert file.read_bytes() == before
    dent[:] = 0
    evidence = hs.explore(box, [-0.9, -0.8], store=file, max_calls=200).evidence
    assert evidence.unchecked > 0 and "not checked" in str(hs.load(file).evidence)
    assert hs.explore(box, [-0.9, -0.8], store=file, max_seconds=0).evidence.unchecked == 0
