"""Following the dynamics under error control until it comes to rest.

The scheme is Runge-Kutta-Chebyshev, which copes with a stiff grid and compiles in a fraction of the
time that a general ODE solver takes.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.dynamics.equations import Dynamics, State
from jaxhisd.dynamics.hole import Hole
from jaxhisd.dynamics.trail import Trail
from jaxhisd.linalg.chebyshev import chebyshev_step, longest_step, stages_for
from jaxhisd.linalg.vectors import eps, norm, scatter, tiny, unit
from jaxhisd.parallel.deadline import is_past
from jaxhisd.problem.problem import Problem

# These end a limit cycle.
_MOST_STEPS = 30_000
_MOST_FORCES, _MOST_DEAR_FORCES = 400_000, 20_000
_DEAR_ERROR = 1e-4  # enough to stay in the right basin
_LARGE = 4000  # unknowns, from which a flow is dear too, as is one on a stiff grid
_OF_A_STEP = 0.03
ESCAPED = 1e4  # lengths


class Rest(NamedTuple):
    x: Array
    settled: Array
    blocked: Array  # at the edge of a region where the system is undefined
    trail: Trail


class _Carry(NamedTuple):
    y: Array
    slope: Array
    h: Array
    stiffest: Array
    radius: Array  # of the Jacobian's spectrum
    peak: Array  # the highest speed so far
    steps: Array
    work: Array
    hole: Hole
    trail: Trail


def settle(
    problem: Problem, saves: int, deadline: Any, start: State, source: Array, length: Array
) -> Rest:
    """Integrate from `start`, just beside the stationary point `source`."""
    n, one, dear = len(start.x), xp.ones((), start.x.dtype), problem.scales.cost > 0
    dynamics = Dynamics.of(problem, start.x)
    budget = _MOST_DEAR_FORCES if dear else _MOST_FORCES
    slow = dear or n >= _LARGE or problem.scales.symbol is not None
    coarse = xp.maximum(xp.sqrt(problem.scales.relative_noise), _DEAR_ERROR * slow)
    rtol = xp.maximum(eps(one) ** 0.4, coarse)

    # The frame is scaled to a length, so that one norm measures the error in both.
    def packed(state: State) -> Array:
        return xp.concatenate([state.x, length * state.v.ravel()])

    def unpacked(y: Array) -> State:
        return State(y[:n], y[n:].reshape(start.v.shape) / length)

    def f(y: Array) -> Array:
        return packed(dynamics.rate(one, unpacked(y)))

    def tolerance(c: _Carry) -> Array:
        return rtol * norm(c.y[:n] - source)

    def step(c: _Carry) -> _Carry:
        nudge = eps(one) ** 0.4 * length
        bend = f(c.y + nudge * c.stiffest) - c.slope
        radius = xp.maximum(1.4 * norm(bend) / nudge, tiny(one))
        radius = xp.where(xp.isfinite(radius), radius, c.radius)  # as beside an edge
        h = xp.minimum(xp.where(c.h > 0, c.h, 0.1 / radius), longest_step(radius))
        stages = stages_for(h, radius)
        y, slope = chebyshev_step(f, c.y, c.slope, h, stages)
        error = norm(0.8 * (c.y - y) + 0.4 * h * (c.slope + slope))
        # Near rest the error must also be small beside the step, or the approach would stall.
        allowed = xp.minimum(tolerance(c), _OF_A_STEP * norm(y - c.y))
        ratio = error / (allowed + 10 * stages * eps(one) * norm(y))
        ratio = xp.maximum(ratio, c.hole.excess(c.y[:n], y[:n], tolerance(c)) ** 3)
        # The gradient of an undefined energy may well be finite, as that of log x is.
        defined = xp.isfinite(slope).all() & xp.isfinite(problem.unconstrained(y[:n])[1])
        ratio = xp.where(defined & ~xp.isnan(ratio), ratio, 1e3)
        hole = c.hole.after(y[:n], defined)
        good = ratio <= 1
        y = xp.where(good, packed(dynamics.restore(unpacked(y))), c.y)
        slope, steps = xp.where(good, slope, c.slope), c.steps + good
        return _Carry(
            y=y,
            slope=slope,
            h=h * xp.clip(0.8 * ratio ** (-1 / 3), 0.1, 4),
            stiffest=unit(xp.nan_to_num(unit(bend)) + 1e-3 * noise),
            radius=radius,
            peak=xp.maximum(c.peak, norm(slope[:n])),
            steps=steps,
            work=c.work + 1 + stages.astype(xp.int32),
            hole=hole,
            trail=c.trail.visiting(y[:n]),
        )

    def at_rest(c: _Carry) -> Array:
        return norm(c.slope[:n]) <= xp.maximum(eps(one) ** 0.45, coarse) * c.peak

    def going(c: _Carry) -> Array:
        near = norm(c.y[:n] - source) < ESCAPED * length
        spent = (c.work >= budget) | (c.steps >= _MOST_STEPS) | is_past(deadline, c.work)
        return ~at_rest(c) & near & ~spent & ~c.hole.blocks(c.y[:n], source)

    y = packed(dynamics.restore(start))
    slope, noise, count = f(y), unit(scatter(y.shape, y.dtype)), xp.int32(0)
    first = _Carry(
        y=y,
        slope=slope,
        h=0 * one,
        stiffest=noise,
        radius=xp.maximum(norm(slope[:n]) / norm(y[:n] - source), tiny(one)),
        peak=norm(slope[:n]),
        steps=count,
        work=count,
        hole=Hole.none(start.x),
        trail=Trail.starting(y[:n], saves),
    )
    end = xp.while_loop(going, step, first)
    x = end.y[:n]
    blocked = ~at_rest(end) & end.hole.blocks(x, source, tolerance(end))
    return Rest(x, at_rest(end), blocked | ~xp.isfinite(slope).all(), end.trail)
