"""`max_seconds` cuts a verdict short. The clock is the test's own, so nothing here is timed."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.landscape.running.kernels import Kernels
from jaxhisd.parallel.deadline import OutOfTime
from jaxhisd.paths import ends

BUDGET = 1000.0
READERS = "parallel.deadline", "landscape.running.kernels", "landscape.run", "continuation.run"


class Clock:
    """It stands still, until it jumps past the budget within the verdict of a given number."""

    def __init__(self, monkeypatch, verdict, delay=2):
        self.time, self.verdicts, self.late_readings = 0.0, 0, 0
        self._left, examine = None, Kernels.examine

        def counted(kernels, points):
            self.verdicts += 1
            self._left = delay if self.verdicts == verdict else self._left
            return examine(kernels, points)

        monkeypatch.setattr(Kernels, "examine", counted)
        for module in READERS:
            monkeypatch.setattr(f"jaxhisd.{module}.now", self.read)

    def read(self):
        if self._left == 0:
            self.time, self._left = 2 * BUDGET, None
        elif self._left:
            self._left -= 1
        self.late_readings += self.time > BUDGET
        return self.time


def string(u, load=0.0):
    """A soft double well in one coordinate, beside a long chain whose modes converge slowly."""
    links = jnp.sum(jnp.diff(jnp.pad(u[1:], 1)) ** 2)
    return (u[0] ** 2 - 1) ** 2 / 100 + load * u[0] + links / 2 + jnp.sum(u[1:] ** 2) / 100


def ring(u):
    return jnp.roll(u, 1) - 2.01 * u + jnp.roll(u, -1)


def state(first, size):
    return np.r_[first, np.zeros(size - 1)]


SYSTEMS = {
    "sparse": hs.Energy(string),
    "products": hs.Energy(string, preconditioner=lambda r: r),
    "sparse field": hs.Field(ring, conserved=False),
    "field": hs.Field(ring, conserved=False, preconditioner=lambda r: r),
}


@pytest.mark.parametrize(
    "kind", ["sparse", *(pytest.param(k, marks=pytest.mark.slow) for k in list(SYSTEMS)[1:])]
)
def test_the_iteration_for_the_modes_stops_at_the_deadline(monkeypatch, kind):
    problem, [x] = ends.bind_states(SYSTEMS[kind], None, x=state(1.0, 600))
    problem, x = ends.measured_at(problem, x, "x", None, compiled=False)
    clock, kernels = Clock(monkeypatch, verdict=2), Kernels(problem, x.dtype, BUDGET)
    results, batch = [], kernels._verdicts(kernels.jacobian)
    monkeypatch.setattr(
        kernels, "_verdicts", lambda *_: lambda rows: results.append(batch(rows)) or results[-1]
    )
    kernels.examine(kernels.at([x]))
    with pytest.raises(OutOfTime):
        kernels.examine(kernels.at([x]))
    (whole, _), (cut, _) = results
    assert whole.converged[0] and not cut.converged[0] and clock.late_readings < 10
    assert "sparse" in kind or 0 < cut.products[0] < whole.products[0] / 4


def test_a_black_box_is_not_called_for_a_late_verdict(monkeypatch):
    clock, times = Clock(monkeypatch, verdict=1, delay=5), []

    def gradient(x):
        times.append(clock.time)
        return x**3 - x

    land = hs.explore(hs.BlackBox(gradient=gradient), np.ones(20), max_seconds=BUDGET)
    assert land.evidence.stopped == "max_seconds" and not land.points and max(times) == 0


@pytest.mark.thorough
@pytest.mark.parametrize("verdict", [1, 2, 3, 4])
def test_a_resumed_run_finds_what_a_cut_verdict_left_out(monkeypatch, tmp_path, verdict):
    options = {"max_seconds": BUDGET, "store": tmp_path / "a.db", "upward": False}
    Clock(monkeypatch, verdict, delay=1)
    cut = hs.explore(string, state(0.0, 64), **options)
    stored = hs.load(options["store"])
    assert cut.evidence.stopped == stored.evidence.stopped == "max_seconds"
    assert len(stored.points) < 3 and not stored.evidence.incomplete
    assert stored.evidence.searches_since_new == 0
    assert all(point.index == (abs(point.x[0]) < 0.5) for point in stored.points)
    whole = hs.explore(string, state(0.0, 64), **options)
    assert whole.counts() == {0: 2, 1: 1} and len(whole.edges) >= 2


@pytest.mark.thorough
def test_stored_points_that_there_is_no_time_to_judge_are_unchecked(monkeypatch, tmp_path):
    options = {"max_seconds": BUDGET, "store": tmp_path / "a.db", "upward": False}
    hs.explore(string, state(0.0, 64), **options)
    Clock(monkeypatch, verdict=1, delay=1)
    cut = hs.explore(string, state(0.0, 64), **options)
    assert (cut.evidence.stopped, cut.evidence.unchecked, len(cut.points)) == ("max_seconds", 3, 3)
    assert hs.explore(string, state(0.0, 64), **options).evidence.unchecked == 0


@pytest.mark.slow
@pytest.mark.parametrize("verdict", [1, 2, 3])
def test_connect_reports_a_cut_verdict_as_lack_of_time(monkeypatch, tmp_path, verdict):
    call = string, state(-1.0, 64), state(1.0, 64)
    Clock(monkeypatch, verdict, delay=1)
    cut = hs.connect(*call, max_seconds=BUDGET, store=tmp_path / "a.db")
    assert not cut.success and "The time ran out" in cut.message
    assert hs.connect(*call, store=tmp_path / "a.db").barrier == pytest.approx(0.01)


@pytest.mark.slow
@pytest.mark.parametrize("verdict", [1, 2, 5, 9])
def test_follow_goes_on_from_a_cut_verdict(monkeypatch, tmp_path, verdict):
    options = {"over": (-0.03, 0.03), "explore_at": [], "store": tmp_path / "a.npz"}
    Clock(monkeypatch, verdict, delay=1)
    cut = hs.follow(string, state(1.3, 64), max_seconds=BUDGET, **options)
    assert cut.stopped == "max_seconds"
    whole = hs.follow(string, state(1.3, 64), max_seconds=BUDGET, **options)
    folds = sorted(event.parameter for event in whole.events)
    np.testing.assert_allclose(folds, np.array([-1, 1]) * 0.08 / 27**0.5, rtol=1e-6)
