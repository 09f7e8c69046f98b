"""Following the dynamics under error control until it comes to rest.

The scheme is second-order Runge-Kutta-Chebyshev (Sommeijer, Shampine and Verwer, 1998). Its s
stages are stable up to a step of 0.65 s²/|λ|, so a stiff grid needs no linear solve, and it
compiles in a fraction of the time that a general ODE solver takes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.dynamics.equations import Dynamics, State
from jaxhisd.linalg.vectors import eps, norm, scatter, tiny, unit
from jaxhisd.systems.problem import Problem

_MOST_STAGES = 200  # beyond this, rounding within a step grows
# These end a limit cycle.
_MOST_STEPS = 30_000
_MOST_FORCES, _MOST_DEAR_FORCES = 400_000, 20_000
_DEAR_ERROR = 1e-4  # enough to stay in the right basin
_OF_A_STEP = 0.03
_ESCAPED = 1e4  # lengths


class Rest(NamedTuple):
    x: Array
    settled: Array
    steps: Array
    path: Array  # every `stride`-th position


class _Carry(NamedTuple):
    y: Array
    slope: Array
    h: Array
    stiffest: Array
    peak: Array  # the highest speed so far
    steps: Array
    work: Array
    path: Array


def _chebyshev_step(f: Callable, y: Array, slope: Array, h: Array, s: Array) -> tuple[Array, Array]:
    """The new y and its slope."""
    excess = 2 / 13 / s**2
    w0, root = 1 + excess, jnp.sqrt(excess * (2 + excess))
    angle = s * jnp.log1p(excess + root)
    w1 = root**2 / (s * root / jnp.tanh(angle) - w0)
    b = 1 / (2 * w0) ** 2

    def stage(carry: tuple) -> tuple:
        # t holds the Chebyshev polynomial and its two derivatives at w0, then the weight b.
        j, _, _, d, d_old, t, t_old = carry
        rate = f(y + d)
        t0 = 2 * w0 * t[0] - t_old[0]
        t1 = 2 * w0 * t[1] - t_old[1] + 2 * t[0]
        t2 = 2 * w0 * t[2] - t_old[2] + 4 * t[1]
        bj = t2 / t1**2
        push = h * w1 * (rate - (1 - t[3] * t[0]) * slope)
        new = 2 * bj / t[3] * (w0 * d + push) - bj / t_old[3] * d_old
        return j + 1, d, rate, new, d, jnp.stack([t0, t1, t2, bj]), t

    zero, one = jnp.zeros_like(h), jnp.ones_like(h)
    first = jnp.stack([w0, one, zero, b]), jnp.stack([one, zero, zero, b])
    start = zero, y, slope, b * w1 * h * slope, jnp.zeros_like(y), *first
    _, d, rate, *_ = jax.lax.while_loop(lambda carry: carry[0] < s, stage, start)
    return y + d, rate


def settle(
    problem: Problem, saves: int, start: State, source: Array, length: Array, stride: Array
) -> Rest:
    """Integrate from `start`, just beside the stationary point `source`."""
    n, one, dear = len(start.x), jnp.ones((), start.x.dtype), problem.scales.cost > 0
    dynamics = Dynamics.of(problem, start.x)
    budget = _MOST_DEAR_FORCES if dear else _MOST_FORCES
    coarse = jnp.maximum(jnp.sqrt(problem.scales.blur), _DEAR_ERROR * dear)
    rtol = jnp.maximum(eps(one) ** 0.4, coarse)

    # The frame is scaled to a length, so that one norm measures the error in both.
    def packed(state: State) -> Array:
        return jnp.concatenate([state.x, length * state.v.ravel()])

    def unpacked(y: Array) -> State:
        return State(y[:n], y[n:].reshape(start.v.shape) / length)

    def f(y: Array) -> Array:
        return packed(dynamics.rate(one, unpacked(y)))

    def step(c: _Carry) -> _Carry:
        nudge = eps(one) ** 0.4 * length
        bend = f(c.y + nudge * c.stiffest) - c.slope
        radius = jnp.maximum(1.4 * norm(bend) / nudge, tiny(one))
        h = jnp.minimum(jnp.where(c.h > 0, c.h, 0.1 / radius), 0.6 * _MOST_STAGES**2 / radius)
        stages = jnp.nan_to_num(1 + jnp.floor(jnp.sqrt(1 + 1.54 * h * radius)), nan=2)
        y, slope = _chebyshev_step(f, c.y, c.slope, h, stages)
        error = norm(0.8 * (c.y - y) + 0.4 * h * (c.slope + slope))
        # Near rest the error must also be small beside the step, or the approach would stall.
        allowed = jnp.minimum(rtol * norm(c.y[:n] - source), _OF_A_STEP * norm(y - c.y))
        ratio = jnp.nan_to_num(error / (allowed + 10 * stages * eps(one) * norm(y)), nan=1e3)
        good = ratio <= 1
        y = jnp.where(good, packed(dynamics.restore(unpacked(y))), c.y)
        slope, steps = jnp.where(good, slope, c.slope), c.steps + good
        return _Carry(
            y=y,
            slope=slope,
            h=h * jnp.clip(0.8 * ratio ** (-1 / 3), 0.1, 4),
            stiffest=unit(jnp.nan_to_num(unit(bend)) + 1e-3 * noise),
            peak=jnp.maximum(c.peak, norm(slope[:n])),
            steps=steps,
            work=c.work + 1 + stages.astype(jnp.int32),
            path=c.path.at[-(-steps // stride)].set(y[:n], mode="drop") if saves else c.path,
        )

    def at_rest(c: _Carry) -> Array:
        return norm(c.slope[:n]) <= jnp.maximum(eps(one) ** 0.45, coarse) * c.peak

    def going(c: _Carry) -> Array:
        near = norm(c.y[:n] - source) < _ESCAPED * length
        return ~at_rest(c) & near & (c.work < budget) & (c.steps < _MOST_STEPS)

    y = packed(dynamics.restore(start))
    slope, noise, count = f(y), unit(scatter(y.shape, y.dtype)), jnp.int32(0)
    path = jnp.broadcast_to(y[:n], (saves, n))
    end = jax.lax.while_loop(
        going, step, _Carry(y, slope, 0 * one, noise, norm(slope[:n]), count, count, path)
    )
    return Rest(end.y[:n], at_rest(end), end.steps, end.path)
