"""explore(prove=True), against the reference lists and closed forms."""

import csv
import json
import shutil
import signal
import sqlite3
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.intervals.arithmetic import Interval
from jaxhisd.intervals.function import IntervalFunction
from jaxhisd.intervals.search import BranchAndPrune
from jaxhisd.landscape.running.prover import Prover
from tests import singular
from tests.truth import assert_same_points, positions, reference


def narrow_well(x, depth):
    return x @ x - depth * jnp.exp(-jnp.sum((x - 0.7) ** 2) / 1e-8)


@pytest.fixture(scope="module")
def butterfly():
    return hs.explore(hs.models.butterfly(), [0.1, 0.1], bounds=(-3, 3), prove=True)


def assert_enclosed(land):
    for point in land.points:
        lower, upper = point.enclosure
        assert np.all(lower <= upper)
        np.testing.assert_allclose([lower, upper], [point.x] * 2, atol=1e-9)


def test_the_butterfly(butterfly):
    rows = reference("butterfly")
    assert_same_points(butterfly, positions(rows), rows["index"])
    assert (butterfly.evidence.proved, butterfly.evidence.undecided) == (True, ())
    assert "Proved: there is no other stationary point from (-3, -3) to (3, 3)." in str(butterfly)
    assert_enclosed(butterfly)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "x0", "bounds"),
    [("minyaev-quapp", [0.3, 0.2], None), ("three-gene", [0.3, 0.4, 3.5], (-2, 12))],
)
def test_a_torus_and_a_field(name, x0, bounds):
    system, rows = getattr(hs.models, name.replace("-", "_"))(), reference(name)
    land = hs.explore(system, x0, bounds=bounds, prove=True, upward=False)
    assert land.evidence.proved
    assert land.counts() == dict(zip(*np.unique(rows["index"], return_counts=True), strict=True))
    assert_enclosed(land)


@pytest.mark.thorough
def test_zeros_on_the_faces_copies_and_float32():
    mirror = hs.Symmetry([lambda x: -x])
    system = hs.Energy(lambda x: jnp.sum((x**2 - 1) ** 2 * np.float32([1, 2])), symmetry=mirror)
    land = hs.explore(system, np.float32([0.9, 0.8]), bounds=(-1, 1), prove=True)
    assert land.evidence.proved
    assert sum(point.copies for point in land.points) == 9
    for point in land.points:
        assert np.all(
            (point.enclosure[0] <= point.x.round()) & (point.x.round() <= point.enclosure[1])
        )


@pytest.mark.thorough
def test_a_well_that_no_search_hits_and_the_proof_of_a_changed_function(tmp_path):
    options = {"bounds": (-2, 2), "store": tmp_path / "well.db"}
    assert hs.explore(narrow_well, [1.0, -1], args=0.0, prove=True, **options).evidence.proved
    with pytest.warns(UserWarning, match="its proof is dropped"):
        land = hs.explore(narrow_well, [1.0, -1], args=1e-3, **options)
    assert (land.counts(), land.evidence.proved) == ({0: 1}, False)
    assert not hs.load(options["store"]).evidence.proved

    land = hs.explore(narrow_well, [1.0, -1], args=1e-3, prove=True, **options)
    assert (land.counts(), land.evidence.proved) == ({0: 2, 1: 1}, True)
    assert sorted(land.points[edge.target].index for edge in land.edges) == [0, 0]
    assert len({edge.target for edge in land.edges}) == 2
    assert_enclosed(land)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("energy", "cause", "place"),
    [
        (lambda x: x[0] ** 4 + x[1] ** 2, "a singular point", [0, 0]),
        (
            hs.Field(lambda x: x[::-1] * np.array([1, -1])),
            "an eigenvalue on the imaginary axis",
            [0, 0],
        ),
        (lambda x: jnp.abs(x[0]) + (x[1] - 1) ** 2, "a kink", [0, 1]),
        (lambda x: 1 / jnp.sqrt(x @ x) + x[0] ** 2 + 2 * x[1] ** 2, "a pole", [0, 0]),
        (lambda x: x[0] ** 1.5 + (x[1] - 1) ** 2, "the edge of the domain", [0, 1]),
    ],
)
def test_what_is_left_has_its_place_and_cause(energy, cause, place):
    evidence = hs.explore(energy, [0.5, 0.3], bounds=(-2, 2), prove=True).evidence
    [region] = evidence.undecided
    assert (evidence.proved, region.cause) == (False, cause)
    np.testing.assert_allclose([region.lower, region.upper], [place] * 2, atol=1e-6)
    assert cause in str(evidence)


@pytest.mark.thorough
def test_two_zeros_that_the_searches_take_for_one_are_no_proof():
    field = hs.Field(lambda x: (x - 1) * (x - 1 - 1e-11) * (x + 1))
    land = hs.explore(field, [0.3], bounds=(-2, 2), prove=True)
    assert land.evidence.proved == (len(land.points) == 3)


def test_an_interrupted_proof_is_stored_and_goes_on(tmp_path, monkeypatch):
    advance, batches = BranchAndPrune._advance, []

    def interrupted(search, boxes):
        batches.append(boxes)
        if len(batches) == 6:
            raise KeyboardInterrupt
        advance(search, boxes)

    monkeypatch.setattr(BranchAndPrune, "_advance", interrupted)
    options = {"bounds": (-3, 3), "prove": True, "store": tmp_path / "cut.db"}
    land = hs.explore(hs.models.butterfly(), [0.1, 0.1], **options)
    [region] = hs.load(options["store"]).evidence.undecided
    assert (land.evidence.stopped, region.cause) == ("interrupted", "the budget")
    np.testing.assert_array_equal(region.boxes, np.stack(batches[-1], axis=1))
    assert_enclosed(land)
    assert hs.explore(hs.models.butterfly(), [0.1, 0.1], **options).evidence.proved
    np.testing.assert_array_equal(batches[6], batches[5])


def test_ctrl_c_while_the_zeros_are_matched_loses_no_proof(monkeypatch):
    enclosures = Prover._enclosures

    def pressed(prover):
        signal.raise_signal(signal.SIGINT)
        return enclosures(prover)

    monkeypatch.setattr(Prover, "_enclosures", pressed)
    evidence = hs.explore(hs.models.butterfly(), [0.1, 0.1], bounds=(-3, 3), prove=True).evidence
    assert (evidence.stopped, evidence.proved) == ("interrupted", True)


@pytest.mark.thorough
@pytest.mark.parametrize("call", ["add", "confirm"])
def test_a_changed_function_drops_the_proof_of_a_landscape_in_memory(call):
    def wells(x, depth):
        return narrow_well(x, depth) + x[0] ** 4 - 3 * x[0] ** 2

    land = hs.explore(wells, [1.0, -1], args=0.0, bounds=(-2, 2), prove=True)
    land.confirm(land.edges[0], system=wells, args=0.0)
    assert land.evidence.proved
    with pytest.warns(UserWarning, match="its proof is dropped"):
        if call == "add":
            land.add(hs.explore(wells, [1.0, -1], args=1e-3))
        else:
            land.confirm(land.edges[0], system=wells, args=1e-3)
    assert not land.evidence.proved and land.points[0].enclosure is None


@pytest.mark.parametrize("gap", [0.5, 1e-2, 1e-4, 1e-7])
def test_cutting_out_a_known_zero_hides_no_other(gap):
    def force(x):
        return jnp.stack([(x[0] - 1) * (x[0] - 1 - gap) * (x[0] + 1), x[1] - x[0]])

    function = IntervalFunction(force, jax.ShapeDtypeStruct((2,), float))
    counts = []
    for known in np.empty((0, 2)), np.array([[1.0, 1], [-1, -1], [0.3, 5]]):
        search = BranchAndPrune(function, Interval(np.full(2, -2.0), np.full(2, 2.0)), False)
        search.cut_out(known)
        counts.append(sum(search.steps()))
        zeros, _, undecided = search.result()
        np.testing.assert_allclose(np.sort(zeros.middle[:, 0]), [-1, 1, 1 + gap], atol=gap / 100)
        assert not undecided
    assert counts[1] <= counts[0]


@pytest.mark.thorough
def test_a_store_refuses_other_maps_and_drops_a_proof_under_a_test_of_sameness(tmp_path):
    def explored(file, *signs, same=None):
        maps = [lambda x, sign=sign: x * np.array(sign) for sign in signs]
        system = hs.Energy(
            lambda x: jnp.sum((x**2 - 1) ** 2), symmetry=hs.Symmetry(maps, same=same)
        )
        return hs.explore(system, [0.3, 0.4], bounds=(-2, 2), prove=True, store=tmp_path / file)

    assert explored("maps.db", [-1, 1], [1, -1]).counts() == {0: 1, 1: 2, 2: 1}
    assert explored("maps.db", [1, -1], [-1, 1]).evidence.proved
    for signs in [[-1, 1]], [[-1, 1], [-1, 1]]:
        with pytest.raises(ValueError, match="the maps of its symmetry differ"):
            explored("maps.db", *signs)

    explored("same.db", same=lambda a, b, tol: np.linalg.norm(abs(a) - abs(b)) <= tol)
    with pytest.warns(UserWarning, match="its proof is dropped"):
        land = explored("same.db", same=lambda a, b, tol: np.linalg.norm(a - b) <= tol)
    assert land.evidence.proved and len(land.points) == 9


@pytest.mark.thorough
def test_two_maps_that_both_change_every_sign_are_told_apart(tmp_path):
    def explored(fn):
        system = hs.Energy(lambda x: jnp.sum((x**2 - 1) ** 2), symmetry=hs.Symmetry(fn))
        return hs.explore(system, [1.2, 1.3], bounds=(-2, 2), prove=True, store=tmp_path / "a.db")

    assert explored(lambda x: -x).evidence.proved
    with pytest.raises(ValueError, match="the maps of its symmetry differ"):
        explored(lambda x: -x[::-1])


@pytest.mark.parametrize(
    "energy",
    [
        lambda x: jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5),
        lambda x: jnp.where(x < 1, x**2 / 2, x - 0.5) + x**4 / 100,
        lambda x: jnp.where(x > 1, x, jnp.where(x > -2, jnp.cosh(x), x**2)),
    ],
)
def test_a_seam_of_where_is_no_kink_unless_the_force_can_vanish_there(energy):
    force = jax.grad(lambda x: -energy(x[0]))
    function = IntervalFunction(force, jax.ShapeDtypeStruct((1,), float))
    search = BranchAndPrune(function, Interval(np.array([-3.0]), np.array([3.0])), True)
    list(search.steps())
    zeros, indices, undecided = search.result()
    assert zeros.holds(0).tolist() == [[True]] and indices.tolist() == [0] and not undecided


def test_a_budget_is_no_proof():
    for budget in {"max_seconds": 0}, {"max_points": 3}:
        land = hs.explore(hs.models.butterfly(), [0.1, 0.1], bounds=(-3, 3), prove=True, **budget)
        assert [region.cause for region in land.evidence.undecided] == ["the budget"]


def test_the_store_keeps_a_proof_for_its_own_box(butterfly, tmp_path):
    butterfly.save(file := tmp_path / "proved.db")
    loaded = hs.load(file)
    assert loaded.evidence == butterfly.evidence
    for ours, theirs in zip(loaded.points, butterfly.points, strict=True):
        np.testing.assert_array_equal(ours.enclosure, theirs.enclosure)
    for bounds, proved in ((-4, 4), False), (None, False), ((-3, 3), True):
        land = hs.explore(hs.models.butterfly(), [0.1, 0.1], bounds=bounds, store=file)
        assert land.evidence.proved == hs.load(file).evidence.proved == proved


def test_the_stored_proof_of_format_3_opens_whole_or_not_at_all(tmp_path):
    """Its energy is |x - 1| / 2 + x² + y² - 3 max(y - 1, 0) (y < 1.2)."""
    file = shutil.copy(Path(__file__).with_name("kinked-v3.db"), tmp_path)
    land = hs.load(file)
    [point] = land.points
    assert np.all((point.enclosure[0] <= [0.25, 0]) & (point.enclosure[1] >= [0.25, 0]))
    assert not land.evidence.proved
    assert {region.cause for region in land.evidence.undecided} == {"a kink"}
    with sqlite3.connect(file) as db:
        db.execute("DELETE FROM proof WHERE id > 0")
    db.close()
    with pytest.raises(ValueError, match="does not end with its box"):
        hs.load(file)


def test_the_exports_and_figures_show_it(butterfly, tmp_path):
    land = hs.load(Path(__file__).with_name("kinked-v3.db"))
    for one, proved in (butterfly, True), (land, False):
        for suffix in "json", "graphml", "npz", "csv":
            one.export(tmp_path / f"land.{suffix}")
        data = json.loads((tmp_path / "land.json").read_text())
        assert data["evidence"]["proved"] is proved
        assert len(data["evidence"]["undecided"]) == len(one.evidence.undecided)
        assert data["points"][0]["enclosure"]["lower"] == one.points[0].enclosure[0].tolist()
        assert networkx.read_graphml(tmp_path / "land.graphml").graph["proved"] is proved
        with np.load(tmp_path / "land.npz") as arrays:
            np.testing.assert_array_equal(arrays["enclosure"][0], one.points[0].enclosure)
        row = next(csv.DictReader((tmp_path / "land.csv").read_text().splitlines()))
        assert (row["enclosed"], row["proved"]) == ("True", str(proved))
        assert list(row)[-3:] == ["hits", "x[0]", "x[1]"]
    ax = hs.plot.surface(None, land)
    assert "undecided: a kink" in ax.get_legend_handles_labels()[1]
    assert ax.get_ylim()[1] > 1.2
    hs.plot.report(land, tmp_path / "land.html")
    assert "a kink" in (tmp_path / "land.html").read_text()


@pytest.mark.parametrize(
    ("system", "x0", "options", "message"),
    [
        (hs.models.butterfly(), [0.1, 0.1], {"bounds": None}, "finite box"),
        (hs.models.butterfly(), [0.1, 0.1], {"max_index": 1}, "max_index"),
        (hs.BlackBox(lambda x: x), [0.1, 0.1], {}, "a black box"),
        (hs.models.lennard_jones(), np.eye(3), {}, "continuous symmetry Particles"),
        (hs.Energy(lambda x: x[0], space=hs.Spheres()), [0.0, 1], {}, "curved space"),
        (hs.models.hypercube(), np.ones(41), {}, "over 40 unknowns"),
        (lambda x: jnp.sort(x)[0] ** 2, [0.1, 0.2], {}, "sort"),
        (hs.Field(lambda x: x[::-1] - x), [0.1, 0.2], {}, "conserves a total"),
    ],
)
def test_what_cannot_be_proved_is_refused(system, x0, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        hs.explore(system, x0, prove=True, store=tmp_path / "a.db", **{"bounds": (-3, 3)} | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [1, 3])
def test_no_root_of_a_singular_system_is_excluded(seed):
    counts, faults = singular.check_proof(seed, field=seed == 3)
    assert counts["roots"] and counts["certified"]
    assert not faults
