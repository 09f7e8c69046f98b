"""The compiled time loop, for one path or for a block of them side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import xp
from jaxhisd.dynamics.clock import Clock
from jaxhisd.dynamics.equations import Dynamics, State
from jaxhisd.dynamics.frame import first_state
from jaxhisd.dynamics.schemes import Scheme
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.linalg.lanes import in_blocks
from jaxhisd.parallel.lapack import unsplit_stack
from jaxhisd.parallel.scalars import Scalarised, paired, scalarised, unpaired
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import Own, with_own

_FUSED_STEPS, _FUSED_OPERATIONS = 16, 2000  # at most, in one pass of a GPU


class Leg(NamedTuple):
    """The steps from `first` up to `stop`. They reach into the `count` saves after `saved`."""

    first: Any
    stop: Any
    saved: Any
    count: Any  # type: ignore[assignment]

    @property
    def is_first(self) -> Any:
        return (self.first == 0) & (self.saved == 0)


def _steps(first: Array, stop: Array, advance: Callable, state: PyTree, fused: int) -> PyTree:
    """`fori_loop`, with so many steps to a pass. A GPU waits for the host after each pass."""
    if fused == 1:
        return jax.lax.fori_loop(first, stop, advance, state)

    def guarded(state: PyTree, n: Array) -> tuple[PyTree, None]:
        return xp.choose(n < stop, advance(n, state), state), None

    def one_pass(i: Array, state: PyTree) -> PyTree:
        numbers = first + fused * i + jnp.arange(fused, dtype=first.dtype)
        return jax.lax.scan(guarded, state, numbers, unroll=True)[0]

    return jax.lax.fori_loop(jnp.zeros_like(first), -((first - stop) // fused), one_pass, state)


def _march(
    step: Callable, clock: Clock, state: PyTree, saved: Callable, leg: Leg | None, fused: int = 1
) -> State:
    """`step(t, state, dt)` along the grid; `saved(state)` at each save, the start included."""

    def advance(n: Array, state: PyTree) -> PyTree:
        dt = jnp.where(n == clock.steps - 1, clock.last_dt, clock.dt)
        return step(n.astype(dt.dtype) * clock.dt, state, dt)

    def interval(state: PyTree, save: Array) -> tuple[PyTree, State]:
        first = save * clock.stride
        if clock.fixed_stride is None:
            stop = jnp.minimum(first + clock.stride, clock.steps)
            if leg is not None:
                first, stop = jnp.maximum(first, leg.first), jnp.minimum(stop, leg.stop)
            state = _steps(first, stop, advance, state, fused)
        else:

            def guarded(state: PyTree, i: Array) -> tuple[PyTree, None]:
                n = first + i
                return jax.lax.cond(n < clock.steps, advance, lambda _, s: s, n, state), None

            state = jax.lax.scan(guarded, state, jnp.arange(clock.fixed_stride))[0]
        return state, saved(state)

    if leg is not None:

        def keep(i: Array, carry: tuple[PyTree, State]) -> tuple[PyTree, State]:
            state, row = interval(carry[0], leg.saved + i)
            return state, jax.tree.map(lambda rows, a: xp.with_row(rows, i + 1, a), carry[1], row)

        rows = jax.tree.map(
            lambda a: jnp.broadcast_to(a, (clock.saves + 1, *a.shape)), saved(state)
        )
        return jax.lax.fori_loop(jnp.zeros_like(leg.count), leg.count, keep, (state, rows))[1]
    later = jax.lax.scan(interval, state, jnp.arange(clock.saves, dtype=clock.stride.dtype))[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), saved(state), later)


class Plan(NamedTuple):
    """All that the paths of one call share."""

    dynamics: Dynamics
    scheme: Scheme
    clock: Clock
    index: int  # type: ignore[assignment]
    version: Any = None  # of a user's scheme, so that a changed one is compiled again


def one_path(problem: Problem, plan: Plan, start: State, framed: bool, leg: Leg | None) -> State:
    """A whole path, or one leg. Unless the path is `framed`, it begins with the default frame."""
    dynamics = eqx.tree_at(lambda d: d.problem, plan.dynamics, problem)

    def begin() -> State:
        return first_state(problem, start.x, start.v if framed else None, plan.index)

    def step(t: Array, state: State, dt: Array) -> State:
        return plan.scheme.step(dynamics, t, state, dt)

    state = begin() if leg is None else jax.lax.cond(leg.is_first, begin, lambda: start)
    return _march(step, plan.clock, state, lambda s: s, leg)


def many_paths(shared: tuple, inputs: tuple, active: Array) -> tuple[State, Array]:
    """A leg of the paths of a chunk of starts, `width` at a time so that they stay in the cache.

    With `rewrite`, a small step runs as scalars. Paths that this may have cut short are marked.
    """
    leg, plan, framed, rewrite, width = shared

    def begin(start: State, args: PyTree) -> State:
        problem = with_own(plan.dynamics.problem, Own(args))
        return first_state(problem, start.x, start.v if framed else None, plan.index)

    def step(t: Array, state: State, dt: Array, args: PyTree, dynamics: Dynamics) -> State:
        dynamics = eqx.tree_at(lambda d: d.problem, dynamics, with_own(dynamics.problem, Own(args)))
        return plan.scheme.step(dynamics, t, state, dt)

    def block(inputs: tuple) -> tuple[State, Array]:
        starts, args = inputs
        group = unsplit_stack(starts.x.shape[1]) if on_cpu() and not framed else width
        states = jax.lax.cond(
            leg.is_first,
            lambda: in_blocks(lambda rows: jax.vmap(begin)(*rows), inputs, group),
            lambda: starts,
        )
        whole = eqx.Partial(step, dynamics=plan.dynamics)
        one = jax.tree.map(lambda a: a[0], (states, args))
        small = rewrite and width >= 32 and one[0].x.size + one[0].v.size <= 16
        lowered = scalarised(whole, plan.clock.dt, one[0], plan.clock.dt, one[1]) if small else None
        if lowered is None:
            wide = jax.vmap(whole, (None, 0, None, 0))
            paths = _march(lambda *now: wide(*now, args), plan.clock, states, lambda s: s, leg)
        else:
            paths = _march_by_component(lowered, plan.clock, states, args, leg)
        doubtful = jnp.isnan(paths.x[leg.count, :, 0]) & (lowered is not None and lowered.limited)
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, 1), paths), doubtful

    return in_blocks(block, inputs, width)


def _march_by_component(
    step: Scalarised, clock: Clock, states: State, args: PyTree, leg: Leg
) -> State:
    """The time loop with one vector over the starts for each component of the state."""

    def components(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: list(a.reshape(len(a), a.size // len(a)).T), tree)

    def joined(parts: State) -> State:
        return State(
            *(
                jnp.stack(unpaired(part), axis=1).reshape(like.shape) if part else like
                for part, like in zip(parts, states, strict=True)
            )
        )

    def advance(t: Array, parts: State, dt: Array) -> State:
        return State(*map(paired, wide([t], State(*map(unpaired, parts)), [dt], lists)))

    wide, lists = jax.vmap(step.fn, (None, 0, None, 0)), components(args)
    fused = 1 if on_cpu() else min(max(_FUSED_OPERATIONS // step.cost, 1), _FUSED_STEPS)
    return _march(advance, clock, State(*map(paired, components(states))), joined, leg, fused)
