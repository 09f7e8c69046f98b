import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd import plot
from jaxhisd.landscape.running.connections import Connection
from jaxhisd.landscape.storage.records import Edge
from tests.plot import samples
from tests.plot.samples import assert_legible, markers, searches, shown_ids

STARTS = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1.0]])


def connection(energy, confirmed=True):
    return Connection(Edge(4, 1, "flow"), confirmed, STARTS[:3], np.array(energy), np.arange(3.0))


def test_profile_of_a_connection(monkeypatch):
    ax = plot.profile(connection([5, 3, 2]))
    assert ax.lines[0].get_xydata().tolist() == [[0, 5], [1, 3], [2, 2]]
    assert shown_ids(ax) == ["4", "1"]
    assert_legible(ax, monkeypatch)
    assert "not confirmed" in plot.profile(connection([5, 3, 2], False)).get_title()


def test_a_connection_is_a_path():
    [line] = plot.surface(None, paths=connection([5, 3, 2])).lines
    np.testing.assert_array_equal(line.get_xydata(), STARTS[:3])


def test_profile_of_a_route(monkeypatch):
    route = samples.butterfly().route(0, 2)
    ax = plot.profile(route)
    assert ax.lines[0].get_ydata().tolist() == [point.energy for point in route.points]
    assert shown_ids(ax) == [str(point.id) for point in route.points]
    assert ax.get_title().endswith("barrier 5.6848")
    assert_legible(ax, monkeypatch)


def test_convergence_fits_orders_and_skips_zeros(monkeypatch):
    dts = 2.0 ** -np.arange(3, 16)
    ax = plot.convergence(hs.Study(dts, 3 * dts, np.column_stack([dts**2, 0 * dts]), "Euler"))
    assert [line.get_label() for line in ax.lines] == ["x: order 1.00", "v1: order 2.00"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), 3 * dts[::-1])
    assert_legible(ax, monkeypatch)
    many = plot.convergence(hs.Study(dts, dts, np.outer(dts, np.arange(9)), "Euler"))
    np.testing.assert_array_equal(many.lines[1].get_ydata(), 8 * dts[::-1])


def test_basins_of_searches(monkeypatch):
    ends = [[1, 0.5], [1, 0.5 + 1e-9], [2, 0.5], [1, 0.5], [np.nan, 0], [1, 0.5]]
    status = [0, 0, 0, 0, hs.Status.DIVERGED, hs.Status.WRONG_INDEX]
    ax = plot.basins(STARTS, searches(ends, status, [3, 3, 4, 3, np.nan, 3]))
    assert {label: xy.tolist() for label, xy in markers(ax).items()} == {
        "A, E = 3 (3)": [[0, 0], [1, 0], [0, 1]],
        "B, E = 4 (1)": [[2, 0]],
        "failed: wrong index (1)": [[2, 1]],
        "failed: diverged (1)": [[1, 1]],
        "index 1": [[1, 0.5], [2, 0.5]],
    }
    assert ax.get_title() == "6 starts, 2 failed"
    assert_legible(ax, monkeypatch)


def test_basins_of_paths():
    x = np.stack([STARTS, np.ones((6, 2))], axis=1)
    x[5, 1] = np.inf
    drawn = markers(plot.basins(STARTS, hs.Path(np.arange(2), x, None, np.arange(6) < 5)))
    assert list(drawn) == ["A (5)", "failed: blew up (1)", "end"]


def test_copies_of_one_state_are_grouped_by_energy():
    starts, ends = np.random.default_rng(0).normal(size=(2, 40, 4, 3))
    drawn = markers(plot.basins(starts, searches(ends, energy=[-6] * 30 + [-5] * 10)))
    assert list(drawn) == ["A, E = -6 (30)", "B, E = -5 (10)"]
    assert len(markers(plot.basins(starts, searches(ends)))["other ends (32)"]) == 32


@pytest.mark.parametrize("size", [1, 2, 3])
def test_basins_when_all_fail(size):
    starts = np.random.default_rng(0).normal(size=(3, size))
    drawn = markers(plot.basins(starts, searches(starts * np.nan, [hs.Status.MAX_STEPS] * 3)))
    assert list(drawn) == ["failed: max steps (3)"]
    assert np.isfinite(drawn["failed: max steps (3)"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.profile(Edge(1, 0, "flow")), "land.confirm"),
        (lambda: plot.profile(connection([np.nan] * 3)), "plot.surface"),
        (lambda: plot.convergence([1, 2]), "convergence_study"),
        (lambda: plot.basins(STARTS, STARTS), "find_saddles"),
        (lambda: plot.basins(STARTS[:2], searches(STARTS)), "2 starts .* has 6"),
        (lambda: plot.basins(STARTS, hs.Path(0, STARTS, None, np.array(True))), "not a batch"),
    ],
)
def test_wrong_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
