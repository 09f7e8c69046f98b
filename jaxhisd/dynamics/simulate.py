"""The saddle dynamics in time, from one start or from many."""

import math
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.dynamics.clock import Clock
from jaxhisd.dynamics.equations import Dimer, Dynamics, State
from jaxhisd.dynamics.integrate import Leg, Plan, many_paths, one_path
from jaxhisd.dynamics.legs import Legs
from jaxhisd.dynamics.schemes import Euler, Scheme
from jaxhisd.dynamics.stability import warn_if_unstable
from jaxhisd.measure.audit import audit
from jaxhisd.measure.survey import with_spacing
from jaxhisd.parallel.chunking import path_batch, path_rows
from jaxhisd.parallel.hosts import together
from jaxhisd.parallel.launch import Effort, launch
from jaxhisd.parallel.progress import progress_bar
from jaxhisd.problem.arguments import checked_frame, checked_index, positive
from jaxhisd.problem.binding import bind
from jaxhisd.problem.black_box.budget import own_exceptions, raise_if_failed
from jaxhisd.problem.black_box.precision import black_box_in_float64
from jaxhisd.problem.evaluation.jaxpr_key import is_users, key_of_call
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.layout import in_transformation, is_traced
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import bind_batch


class Path(eqx.Module):
    """A computed path. The leading axis is time; a batch has an axis of starts before that.

    Attributes:
        t: The saved times, from 0 to `t_end`. A batch shares them, so they have no axis of starts.
        x: The positions.
        v: The orthonormal frames, each of shape (index, *x.shape).
        finite: False if the path blew up, or `steps` ran out before `t_end`.
        error: With `estimate_error`, the estimated distance of each x from the exact path.

    >>> path = hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.25, t_end=0.5)
    >>> path.t.tolist(), path.v.shape, bool(path.finite)
    ([0.0, 0.25, 0.5], (3, 1, 2), True)
    """

    t: Array
    x: PyTree
    v: PyTree
    finite: Array
    error: Array | None = None


@own_settings()
@black_box_in_float64
def simulate(
    system: Any,
    x0: PyTree,
    index: int,
    *,
    dt: float,
    t_end: float,
    v0: PyTree = None,
    beta: float = 1.0,
    gamma: float = 1.0,
    scheme: Scheme = Euler(),  # noqa: B008  (immutable)
    save_every: int | None = 1,
    args: PyTree = None,
    jacobian: str | Dimer = "products",
    estimate_error: bool = False,
    steps: int | None = None,
) -> Path:
    """Integrate the index-k saddle dynamics. Works under `jit`, `vmap` and `grad`.

    Args:
        system: An energy function, `Energy`, `Field` or `BlackBox`.
        x0: The start: an array of any shape, a pytree of arrays, or a model such as a network.
        index: The number k of directions along which the force is reflected.
        dt: The time step. The last step is shortened to end at `t_end`.
        t_end: The final time.
        v0: The first frame, of shape (index, *x0.shape). It is orthonormalised. By default, the
            most unstable directions at x0.
        beta, gamma: The speeds of x and of the frame.
        scheme: `Euler`, `Heun`, `RK4`, `SemiImplicit`, `Adaptive` or your own `Scheme`.
        save_every: Keep every n-th state, and the last; None keeps both ends only.
        args: Parameters, passed on as `fn(x, args)`.
        jacobian: "products" (k Jacobian-vector products), "matrix" (form J) or a `Dimer`.
        estimate_error: Also run at half the step, and fill in `Path.error`.
        steps: An upper bound on the number of steps, which fixes the shape of the result. It is
            needed only to save a whole path while dt or t_end is traced.

    >>> path = hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=2**-8, t_end=10)
    >>> round(float(path.x[-1, 1]), 3)
    1.464
    """
    problem, x = bind(system, x0, args)
    problem, measured = with_spacing(problem, x)
    plan = _plan(problem, x, index, dt, t_end, beta, gamma, scheme, save_every, jacobian, steps)
    v = None if v0 is None else checked_frame(problem, v0, plan.index, x.dtype)
    audit(problem, x, measured=measured)
    if is_traced((problem, plan, x, v)) and not is_traced(plan.clock.stride):
        problem, plan = problem.for_derivatives(), plan._replace(clock=plan.clock.unrolled())
    states = _one(problem, plan, x, v)
    error = None
    if estimate_error:
        finer = _one(problem, plan._replace(scheme=_Halved(scheme.refined())), x, v)
        error = jnp.linalg.norm(states.x - finer.x, axis=-1) / (1 - 2.0**-scheme.order)
    if not is_traced(states):
        _require_usable_frame(states.v[0], states.x[0], v is not None)
        warn_if_unstable(problem, plan, states.x)
    return _path(problem, plan, states, error)


@together()
@own_settings()
@black_box_in_float64
def simulate_batch(
    system: Any,
    x0s: PyTree,
    index: int,
    *,
    dt: float,
    t_end: float,
    v0: PyTree = None,
    beta: float = 1.0,
    gamma: float = 1.0,
    scheme: Scheme = Euler(),  # noqa: B008  (immutable)
    save_every: int | None = 1,
    args: PyTree = None,
    jacobian: str | Dimer = "products",
    args_per_start: bool = False,
    progress: bool | None = None,
) -> Path:
    """`simulate` from each start along the leading axis of `x0s`, on all cores and devices.

    `v0` is one frame for all, or one for each start. With `args_per_start`, every array in `args`
    has a leading axis of starts too. `progress` forces a bar on or off. The result holds NumPy
    arrays; a start that blows up has `finite` False and affects no other.

    >>> starts = [[1.5, 1.2], [1.0, -1.0]]
    >>> hs.simulate_batch(hs.models.eckhardt(), starts, 1, dt=0.1, t_end=1, save_every=None).x.shape
    (2, 2, 2)
    """
    problem, xs, sweep = bind_batch(system, x0s, args, args_per_start)
    problem, measured = with_spacing(problem, xs[0])
    audit(problem, xs[0], "x0s[0]", measured)
    plan = _plan(problem, xs, index, dt, t_end, beta, gamma, scheme, save_every, jacobian, None)
    vs = None if v0 is None else checked_frame(problem, v0, plan.index, xs.dtype, len(xs))
    with own_exceptions(problem.system):
        states, doubtful = _many(plan, True, (xs, vs, sweep), progress)
        if (again := np.flatnonzero(doubtful)).size:
            rows = jax.tree.map(lambda a: a[again], (xs, vs, sweep))
            states.x[again], states.v[again] = _many(plan, False, rows, progress)[0]
    warn_if_unstable(problem, plan, states.x[0])
    return _path(problem, plan, states, None)


def _start(plan: Plan, x: Any, v: Any) -> State:
    """Zeros hold the place of a default frame, so that every leg has the same inputs."""
    shape = *x.shape[:-1], plan.index, x.shape[-1]
    if v is None:
        v = np.broadcast_to(np.zeros((), x.dtype), shape)
    return State(x, v)


def _one(problem: Problem, plan: Plan, x: Any, v: Any) -> Any:
    """The saved states. A transformation cannot leave compiled code, so it gets no legs."""
    start, framed = _start(plan, x, v), v is not None
    if in_transformation() or is_traced((problem, plan, start)):
        return launch(one_path, problem, plan, start, framed, None, effort=Effort.FULL)
    legs = Legs(plan, x)

    def run(state: State, leg: Leg) -> tuple[State, Any]:
        part = launch(one_path, problem, legs.plan, state, framed, leg, effort=Effort.FULL)
        return part, part.x.sharding if part.x.committed else None

    states, place = legs.walk(run, start)
    return jax.device_put(states, place) if isinstance(states.x, np.ndarray) else states


def _many(plan: Plan, rewrite: bool, rows: tuple, progress: bool | None) -> tuple:
    xs, vs, sweep = rows
    state_bytes = (plan.index + 1) * xs[0].nbytes
    formed = vs is None or plan.dynamics.jacobian == "matrix"
    matrix_bytes = min(xs.shape[1], 500) * xs[0].nbytes * formed
    row_bytes = state_bytes * (2 * plan.clock.saves + 16) + 4 * matrix_bytes
    system = plan.dynamics.problem.system
    legs = Legs(plan, xs[0], path_rows(row_bytes, len(xs)))

    def in_legs(run_chunk: Callable, chunk: tuple) -> tuple:
        def run(states: State, leg: Leg) -> tuple:
            raise_if_failed(system)
            return run_chunk((states, chunk[1]), leg)

        return legs.walk(run, chunk[0])

    shared = Leg(*np.zeros(4, np.int32)), legs.plan, vs is not None, rewrite
    batch = path_batch(many_paths, shared, state_bytes, row_bytes, len(xs), system)
    with progress_bar(progress, total=len(xs), unit="start") as bar:
        return batch((_start(plan, xs, vs), sweep), bar, in_legs)


class _Halved(Scheme):
    inner: Scheme

    def step(self, dynamics: Dynamics, t: Array, state: State, dt: Array) -> State:
        def half(state: State, start: Array) -> tuple[State, None]:
            return self.inner.step(dynamics, start, state, dt / 2), None

        return jax.lax.scan(half, state, jnp.stack([t, t + dt / 2]))[0]


def _path(problem: Problem, plan: Plan, states: State, error: Array | None) -> Path:
    xp: Any = np if isinstance(states.x, np.ndarray) else jnp
    finite = _all(xp.isfinite(states.x), (-2, -1)) & _all(xp.isfinite(states.v), (-3, -2, -1))
    finite &= plan.clock.times()[-1] == plan.clock.t_end  # a traced dt may outrun `steps`
    x, v = problem.layout.state(states.x), problem.layout.unflatten(states.v)
    return Path(xp.asarray(plan.clock.times()), x, v, finite, error)


def _all(mask: Any, axes: tuple[int, ...]) -> Any:
    """NumPy is much slower over short last axes than over the whole array."""
    if isinstance(mask, np.ndarray) and mask.all():
        return np.ones(mask.shape[: -len(axes)], bool)
    return mask.all(axis=axes)


def _require_usable_frame(v: Array, x: Array, given: bool) -> None:
    if given and np.isfinite(x).all() and not np.isfinite(v).all():
        raise ValueError(
            "v0 is linearly dependent once constraints and zero modes are projected out; "
            "give independent tangent directions."
        )


def _plan(
    problem: Problem,
    x: Any,
    index: int,
    dt: Any,
    t_end: Any,
    beta: Any,
    gamma: Any,
    scheme: Any,
    save_every: int | None,
    jacobian: Any,
    steps: int | None,
) -> Plan:
    index = checked_index(problem, index)
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a Scheme such as hs.Euler() or hs.RK4(), not {scheme!r}.")
    if not isinstance(jacobian, Dimer) and jacobian not in ("products", "matrix"):
        raise ValueError(f'jacobian must be "products", "matrix" or hs.Dimer(l), not {jacobian!r}.')
    speeds = positive(beta, "beta", x.dtype, True), positive(gamma, "gamma", x.dtype, True)
    clock = Clock.of(dt, t_end, save_every, steps, x.dtype)
    _require_memory((clock.saves + 1) * (index + 1) * math.prod(x.shape) * x.dtype.itemsize)
    dynamics, version = Dynamics(problem, *speeds, jacobian), None
    if is_users(scheme):
        rows: Any = np.zeros((1 + index, x.shape[-1]), x.dtype)
        state = State(rows[0], rows[1:])
        version = key_of_call(type(scheme).step, scheme, dynamics, clock.dt, state, clock.dt)
    return Plan(dynamics, scheme, clock, index, version)


def _require_memory(size: int) -> None:
    known = hasattr(os, "sysconf")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 2**40
    if size > memory / 2:
        raise ValueError(
            f"The saved path would take {size / 1e9:.3g} GB, and this machine has "
            f"{memory / 1e9:.3g} GB of memory. Raise save_every, or pass save_every=None."
        )
