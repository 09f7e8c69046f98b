"""Trust-region eigenvector following: the default method."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxhisd.dynamics.modes import Modes
from jaxhisd.linalg.vectors import dot, eps, norm, scatter, tiny, unit
from jaxhisd.search.method import Goal, Here, Method
from jaxhisd.search.newton import Split
from jaxhisd.systems.problem import Problem

_TARGET, _WORST = 0.25, 0.7  # of the linear model's error, as a fraction of the step
_FOLLOW = 30  # steps for which a given direction is followed


class _State(NamedTuple):
    radius: Array
    climbing: Array  # (m, N): the modes last ascended, the other rows zero
    follow: Array
    products: Array
    # The last step, kept to judge it by the force that it leads to.
    force: Array
    change: Array  # in the force, as predicted
    stiffness: Array  # (m,)
    softness: Array  # step per unit of force outside the modes
    length: Array
    widest: Array  # its largest coordinate


class TrustRegion(Method):
    """Damped Newton steps, uphill along the lowest `index` modes and downhill along the rest.

    The radius adapts to how well the Jacobian predicted the new force, so neither units nor the
    energy enter. A search that gets lost restarts in other directions.

    Args:
        dense: Whether to form and diagonalise the Jacobian, or to use products alone. By default
            small systems are dense.

    >>> method = hs.TrustRegion(dense=False)
    >>> start = np.r_[0.2, np.ones(19)]
    >>> bool(hs.find_saddle(hs.models.hypercube(), start, 1, method=method).success)
    True
    """

    dense: bool | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: ClassVar[int] = 2000
    _restarts: ClassVar[int] = 13

    def init(self, x: Array) -> Any:
        return None

    def _start(self, problem: Problem, goal: Goal, modes: Modes) -> _State:
        zero, none = jnp.zeros_like(goal.radius), jnp.zeros_like(goal.x0)
        given = (goal.frame * goal.ascend[:, None])[: len(modes.basis)]
        climbing = jnp.zeros_like(modes.basis).at[: len(given)].set(given)
        follow = jnp.where(goal.ascend.any(), _FOLLOW, 0).astype(jnp.int32)
        stiffness = jnp.ones(len(climbing), zero.dtype)
        return _State(
            goal.radius, climbing, follow, jnp.int32(0), none, none, stiffness, zero, zero, zero
        )

    def step(self, here: Here, state: _State) -> tuple[Array, _State]:
        local, modes, radius = here._local, here._modes, state.radius
        split = Split(local, modes)
        ascend, follow = _choose(modes, here.index, state)
        signs = jnp.where(ascend, -1, 1).astype(radius.dtype)
        # Each mode takes its rational-function step, which never exceeds the radius.
        stiffness = (split.sizes + jnp.hypot(split.sizes, 2 * split.parts / radius)) / 2
        force = norm(here.force)
        # Modes that curve the wrong way, and more than a zero mode would at this force.
        doubt = split.floor + modes.errors + 4 * force / radius
        wrong = modes.valid & (-signs * modes.values.real > doubt)

        def steps(parts: Array) -> Array:
            d = _hasten(split.solve(parts, signs, stiffness), wrong, radius, here._goal.leave)
            return d * jnp.minimum(1, radius / jnp.maximum(jnp.max(jnp.abs(d)), tiny(d)))

        d, others, products = split.complete(
            steps, radius, 0.1 if local.problem.is_black_box else 0.02
        )
        dx, widest = split.vector(d, others), jnp.max(jnp.abs(d))
        if others is None or split.rest is None:
            change, softness = -dot(dot(modes.matrix, d), modes.basis), state.softness
        else:
            change, products = -local.curvature(dx), products + 1
            widest = jnp.maximum(widest, norm(others))
            outside = norm(change - dot(dot(modes.basis, change) * modes.valid, modes.basis))
            softness = jnp.minimum(norm(others) / (outside + tiny(d)), 1 / split.rest_curvature)
        return dx, _State(
            radius=radius,
            climbing=modes.basis * ascend[:, None],
            follow=follow,
            products=jnp.int32(products),
            force=here.force,
            change=change,
            stiffness=stiffness + 0.1 * force / radius,
            softness=softness,
            length=norm(dx),
            widest=widest,
        )

    def _review(
        self, force: Array, fraction: Array, modes: Modes, state: _State
    ) -> tuple[Array, _State]:
        """Weigh the surprise in the force by the further step that it calls for."""
        surprise = force - state.force - fraction * state.change
        parts = jnp.where(modes.valid, dot(modes.basis, surprise), 0)
        miss = norm(parts / state.stiffness)
        if modes.images is not None:
            miss += state.softness * norm(surprise - dot(parts, modes.basis))
        error = miss / jnp.maximum(fraction * state.length, tiny(force))
        growth = jnp.clip(_TARGET / error, 0.1, jnp.where(error < 0.005, 8, 2.5))
        radius = growth * fraction * state.widest
        # A short Newton step that went well says nothing against the radius.
        radius = jnp.where(
            (growth >= 1) & (fraction == 1), jnp.maximum(radius, state.radius), radius
        )
        return jnp.where(error <= _WORST, 1, growth), state._replace(radius=radius)

    def _products(self, state: _State) -> Array:
        return state.products

    def _radius(self, goal: Goal, state: _State) -> Array:
        return state.radius


def _choose(modes: Modes, index: Array, state: _State) -> tuple[Array, Array]:
    """The modes to ascend: those most like the last ones, until the index is right."""
    rank = jnp.arange(len(modes.values))
    arrived = jnp.sum(modes.valid & (modes.values.real < 0)) == index
    follow = jnp.where(arrived, 0, jnp.maximum(state.follow - 1, 0))
    likeness = jnp.sum(dot(modes.basis, state.climbing.T) ** 2, axis=1)
    score = jnp.where(modes.valid, jnp.where(follow > 0, likeness, 0), -1)
    ahead = (score > score[:, None]) | (score == score[:, None]) & (rank < rank[:, None])
    return jnp.sum(ahead, axis=1) < index, follow


def _hasten(d: Array, wrong: Array, radius: Array, leave: Array) -> Array:
    """Stretch the step along wrongly curved modes, where the force may be as small as zero."""
    part = jnp.where(wrong, d, 0)
    size = norm(part)
    symmetric = size <= eps(d) ** 0.5 * radius
    heading = unit(jnp.where(symmetric, wrong * (1.5 + scatter(d.shape, d.dtype)), part))
    stretch = (size < 0.7 * radius) & (leave | ~symmetric)
    return jnp.where(wrong & stretch, 0.7 * radius * heading, d)
