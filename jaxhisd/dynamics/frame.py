"""The frame with which a path starts."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import xp
from jaxhisd.curvature.choice import holding
from jaxhisd.dynamics.equations import Dynamics, State
from jaxhisd.linalg.solve import solve_linear
from jaxhisd.linalg.tangents import perturbed
from jaxhisd.linalg.tracking import GUARDS
from jaxhisd.linalg.vectors import eps, orthonormalise, scatter, unit
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem


def unstable_frame(problem: Problem, x: Array, index: int) -> Array:
    """The `index` most unstable directions at x, each with a reproducible sign."""
    problem = problem.with_scales(pattern=None)  # the frame may be differentiated
    here = Local(problem, x)
    if problem.mass is None:
        frame = holding(problem, index + GUARDS).frame(here, index)
    else:
        frame = holding(problem, index + 2 * GUARDS).frame_in_metric(here, index)
    side = jnp.sum(frame * (2 + scatter(x.shape, x.dtype)), axis=1, keepdims=True)
    return jnp.where(side < 0, -frame, frame)


def first_state(problem: Problem, x0: Array, v0: Array | None, index: int) -> State:
    x = problem.retract(x0)
    if index == 0:
        return State(x, xp.zeros((0, len(x)), x.dtype))
    if v0 is None:
        return State(x, _default_frame(problem, x, index))
    project = problem.projector(x, problem.zero_modes(x))
    size = xp.stop_gradient(xp.max(xp.abs(v0), axis=1, keepdims=True))
    v = orthonormalise(xp.vmap(project)(v0 / size), eps(x) ** 0.75)
    state = State(x, xp.where(xp.any(v != 0, axis=1, keepdims=True), v, xp.nan))
    return state if problem.mass is None else Dynamics.of(problem, x).restore(state)


@eqx.filter_custom_jvp
def _default_frame(problem: Problem, x: Array, index: int) -> Array:
    return unstable_frame(problem, x, index)


@_default_frame.def_jvp
@own_settings()
def _default_frame_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By implicit differentiation: the frame is a fixed point of its own equation."""
    problem, x, index = primals
    v = _default_frame(problem, x, index)
    arrays, changes, restored = perturbed((problem, x), tuple(tangents[:2]))

    def defect(arrays: PyTree, v: Array) -> Array:
        problem, x = restored(arrays)
        dynamics = Dynamics(problem, jnp.zeros((), x.dtype), jnp.ones((), x.dtype))
        state = dynamics.restore(State(x, v))
        return dynamics.rate(jnp.zeros((), x.dtype), state).v + scale * (state.v - v)

    here = Local(problem, x)
    scale = jnp.linalg.norm(here.relaxation(unit(here.project(scatter(x.shape, x.dtype)))))
    change = jax.jvp(lambda a: defect(a, v), (arrays,), (changes,))[1]
    apply = jax.linearize(lambda flat: defect(arrays, flat.reshape(v.shape)).ravel(), v.ravel())[1]
    return v, -solve_linear(apply, change.ravel(), singular=True).reshape(v.shape)
