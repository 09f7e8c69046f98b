"""Diagrams of one unknown, whose roots NumPy knows; and what users do with a diagram."""

import csv
import json
import threading
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.continuation import arclength
from jaxhisd.continuation.sampler import Sampler
from jaxhisd.continuation.stepping import Walker
from jaxhisd.parallel.launch import _kept_code
from jaxhisd.plot import style
from tests.continuation.systems import (
    POLYNOMIAL,
    assert_events,
    assert_true_samples,
    followed,
    polynomial,
    terms,
)

S_CURVE, FOLD = terms(x0p1=1, x1=1, x3=-1), 2 / 27**0.5


@pytest.fixture(scope="module")
def folds():
    return followed(S_CURVE, (-1, 1))


def assert_all_roots(diagram, args, values):
    assert_true_samples(diagram, lambda x, p: polynomial(x, args | {"p": p}))
    for p in values:
        roots = np.roots((args["c"] @ [1, p, p * p])[::-1])
        found = sorted(point.x[0] for point in diagram.at(p))
        np.testing.assert_allclose(found, np.sort(roots[roots.imag == 0].real), atol=1e-8)


def test_two_folds_on_one_branch(folds):
    assert_events(folds, [("fold", -FOLD), ("fold", FOLD)], 1e-13)
    np.testing.assert_allclose([e.x[0] for e in folds.events], [3**-0.5, -(3**-0.5)], atol=1e-10)
    [branch] = folds.branches
    assert branch.ends == ("range", "range") and list(branch.parameter[[0, -1]]) == [-1, 1]
    assert (folds.stopped, folds.message) == ("exhausted", "")
    assert_all_roots(folds, S_CURVE, [-1, 0, 0.2, FOLD - 1e-6, FOLD + 1e-6, 1])


def test_a_closed_branch_is_found_from_ends_that_have_no_point(folds):
    args, compiled = terms(x0=1, x2=-1, x0p2=-1), _kept_code.cache_info().misses
    diagram = followed(args, (-2, 2))
    assert [branch.ends for branch in diagram.branches] == [("closed", "closed")]
    assert_events(diagram, [("fold", -1), ("fold", 1)], 1e-13)
    assert_all_roots(diagram, args, [-1.5, -0.99, 0, 0.7])
    assert _kept_code.cache_info().misses == compiled


@pytest.mark.parametrize(
    "args", [terms(x1p1=1, x3=-1), terms(x1p1=1, x2=-1)], ids=["pitchfork", "transcritical"]
)
def test_it_switches_onto_a_branch_that_no_exploration_met(args):
    diagram = followed(args, (-1, 0.5), x0=[0.0], explore_at=[], bounds=(-0.9, 0.9))
    assert len(diagram.branches) == 2
    assert_events(diagram, [("branch", 0)], 1e-11)
    assert_all_roots(diagram, args, [-0.5, -1e-4, 1e-4, 0.3])


def test_a_pitchfork_is_found_from_its_prongs():
    args = terms(x1p1=1, x3=-1)
    diagram = followed(args, (-1, 1), explore_at=[], max_index=0)
    assert_events(diagram, [("branch", 0)])
    assert [point.x[0] for point in diagram.at(-0.5)] == pytest.approx([0], abs=1e-12)


@pytest.mark.parametrize("flaw", [1e-2, 1e-7])
def test_branches_that_only_come_close_are_not_joined(flaw):
    args = terms(x0=flaw, x1p1=1, x3=-1)
    diagram = followed(args, (-1, 1), explore_at=[-1, 1])
    assert_events(diagram, [("fold", 3 * (flaw / 2) ** (2 / 3))])
    assert len(diagram.branches) == 2


def test_a_branch_runs_off_to_infinity():
    diagram = followed(terms(x0=1, x1p1=-1), (-1, 1), explore_at=[-1, 1])
    assert sorted(b.ends for b in diagram.branches) == [
        ("infinity", "range"),
        ("range", "infinity"),
    ]
    assert not diagram.events


@pytest.mark.parametrize("seed", range(3))
def test_random_cubics(seed):
    rng = np.random.default_rng(seed)
    args = {"c": np.vstack([rng.normal(size=(3, 3)), [-1, 0, 0]]), "p": 0.0}
    assert_all_roots(followed(args, (-2, 2), seed=seed), args, rng.uniform(-2, 2, 20))


def test_the_number_of_cores_changes_nothing(monkeypatch):
    step, results, walkers = Walker.step, [], set()
    monkeypatch.setattr(Walker, "step", lambda w: walkers.add(threading.get_ident()) or step(w))
    for threads in 1, 3:
        monkeypatch.setattr(Sampler, "threads", threads, raising=False)
        diagram = followed(terms(x1p1=1, x3=-1), (-1, 1), explore_at=[0.5])
        results.append([(b.ends, b.parameter.tolist(), b.x.tolist()) for b in diagram.branches])
    assert results[0] == results[1] and len(results[0]) == 2
    assert len(walkers) > 2


def from_the_end(**options):
    return followed(S_CURVE | {"p": -1.0}, (-1, 1), x0=[-1.5], explore_at=[], **options)


def fail_after_ten_steps(monkeypatch, error):
    step, turns = Walker.step, iter(range(10))

    def failing(walker):
        if next(turns, None) is None:
            raise error
        return step(walker)

    monkeypatch.setattr(Walker, "step", failing)


def test_an_exception_carries_the_diagram(monkeypatch):
    fail_after_ten_steps(monkeypatch, MemoryError)
    with pytest.raises(MemoryError) as caught:
        from_the_end()
    assert [len(branch.x) for branch in caught.value.diagram.branches] == [11]


def test_a_branch_that_takes_too_many_steps_is_named(monkeypatch):
    monkeypatch.setattr(arclength, "MOST_STEPS", 5)
    diagram = from_the_end()
    assert diagram.stopped == "exhausted" and "Branch 0 could not be followed" in diagram.message


def test_a_budget_keeps_the_points_that_were_explored():
    diagram = from_the_end(max_seconds=0)
    assert "max_seconds" in diagram.message
    assert [branch.ends for branch in diagram.branches] == [("unfinished", "unfinished")]
    assert_all_roots(diagram, S_CURVE, [-1])


def test_ctrl_c_returns_what_there_is(monkeypatch):
    fail_after_ten_steps(monkeypatch, KeyboardInterrupt)
    diagram = from_the_end()
    [branch] = diagram.branches
    assert branch.ends == ("range", "unfinished") and len(branch.x) == 11
    assert diagram.stopped == "interrupted"
    assert "interrupted" in repr(diagram)


def test_no_point_is_explained():
    empty = followed(terms(x0=1, x2=1), (0, 1), explore_at=[0.5])
    assert empty.at(0.5) == [] and "No point" in empty.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"over": 1}, "two numbers"),
        ({"over": (1, 1)}, "different"),
        ({"over": (0, np.inf)}, "finite"),
        ({"parameter": None}, "which of args"),
        ({"parameter": "q"}, "one of"),
        ({"parameter": 0.5}, "over="),
        ({"parameter": 3, "args": (1.0, 2.0)}, "no entry"),
        ({"explore_at": [5]}, "within"),
    ],
)
def test_a_wrong_call_is_explained(options, words):
    usual = {"over": (0, 1), "parameter": "p", "args": S_CURVE}
    with pytest.raises((TypeError, ValueError), match=words):
        hs.follow(POLYNOMIAL, [0.3], **usual | options)


def test_a_saved_diagram_is_whole(folds, tmp_path):
    folds.save(file := tmp_path / "folds")
    again = hs.load(file)
    assert repr(again) == repr(folds) and repr(again.events) == repr(folds.events)
    for key in "parameter", "x", "energy", "index", "nullity", "ends":
        np.testing.assert_array_equal(*(getattr(d.branches[0], key) for d in (again, folds)))
    with pytest.raises(TypeError, match="system="):
        again.at(0)
    with pytest.raises(ValueError, match="within"):
        folds.at(2)
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        hs.load(file)


@pytest.mark.parametrize("args", [terms(x0=0.1, x0p1=1, x1=1, x3=-1), terms(x0=1, x2=1)])
def test_a_loaded_diagram_refuses_another_system(args):
    stored = hs.load(Path(__file__).with_name("folds-v1.npz"))
    with pytest.raises(ValueError, match="not stationary"):
        stored.at(0, system=POLYNOMIAL, args=args)


def test_a_store_is_not_saved_over(folds, tmp_path):
    land = hs.explore(POLYNOMIAL, [0.3], args=S_CURVE, store=(file := tmp_path / "land.db"))
    with pytest.raises(ValueError, match="another file"):
        folds.save(file)
    assert len(hs.load(file).points) == len(land.points) == 3


def test_format_1_opens():
    stored = hs.load(Path(__file__).with_name("folds-v1.npz"))
    assert_events(stored, [("fold", -FOLD), ("fold", FOLD)])
    points = stored.at(0, system=POLYNOMIAL, args=S_CURVE)
    assert sorted(point.x[0] for point in points) == pytest.approx([-1, 0, 1], abs=1e-12)


def test_exports(folds, tmp_path):
    folds.export(tmp_path / "d.json")
    folds.export(tmp_path / "d.csv")
    data, [branch] = json.loads((tmp_path / "d.json").read_text()), folds.branches
    assert [sample["x"] for sample in data["branches"][0]["samples"]] == branch.x.tolist()
    assert [event["parameter"] for event in data["events"]] == pytest.approx([-FOLD, FOLD])
    rows = list(csv.DictReader((tmp_path / "d.csv").read_text().splitlines()))
    assert [float(row["x[0]"]) for row in rows[:-2]] == branch.x[:, 0].tolist()
    assert [row["event"] for row in rows[-3:]] == ["", "fold", "fold"]


def test_the_figure_colours_each_stretch_by_its_index(folds):
    ax = hs.plot.bifurcation(folds, lambda x: 2 * x[0])
    assert [line.get_color() for line in ax.lines] == [style.colour(k) for k in (0, 0, 1)]
    ends = np.array([[FOLD, -2 / 3**0.5], [-FOLD, 2 / 3**0.5]])
    np.testing.assert_allclose(ax.lines[2].get_xydata()[[0, -1]], ends, atol=1e-9)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), ends[::-1], atol=1e-9)
    with pytest.raises(ValueError, match="one real number"):
        hs.plot.bifurcation(folds, lambda x: [1, 2])
    plt.close("all")
