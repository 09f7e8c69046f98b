"""Trust-region eigenvector following: the default method."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.split import Split
from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.vectors import dot, eps, norm, scatter, tiny, unit
from jaxhisd.search.method import Here, Method, Start, Trial

_TARGET, _WORST = 0.25, 0.7  # of the linear model's error, as a fraction of the step
_SHRINK, _GROW, _JUMP = 0.1, 2.5, 8  # bounds on the radius's change; it jumps after...
_EXACT = 0.005  # ...an error this small, which says that the radius is far too short
# For a model: the errors below which the radius grows, above which it shrinks, and above which a
# step is taken back. A radius below a part of the length shrinks slowly, since little comes of it.
_FAIR, _POOR, _HOPELESS, _SHORT = 0.45, 0.9, 8, 0.15
_MODEL_GROW, _MODEL_SHRINK, _SLOW_SHRINK, _MODEL_CUT = 1.5, 0.5, 0.9, 0.3
_SHARED = 1.5  # radii: the longest step of a model, in all modes together
_DAMPINGS = np.append(2.0 ** -np.arange(0, 24, 0.25), 0)  # of force / radius, to choose from
_FOLLOW = 30  # steps for which a given direction is followed
_ESCAPE = 0.7  # of the radius: the least step along modes that curve the wrong way
_VANISHING = 0.5  # an eigenvalue that one step shrinks to this part may be on its way to zero
_SLACK = 0.1  # of force / radius: keeps a surprise along a zero mode from counting without bound


class _State(NamedTuple):
    radius: Array
    climbing: Array  # (m, N): the modes last ascended, the other rows zero
    follow: Array
    products: Array
    softest: Array  # the least |eigenvalue| at the last point
    # The last step, kept to judge it by the force that it leads to.
    force: Array
    change: Array  # in the force, as predicted
    stiffness: Array  # (m,)
    softness: Array  # step per unit of force outside the modes
    length: Array
    effort: Array  # its length, weighted by the stiffness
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
    max_restarts: ClassVar[int] = 13
    uses_measured_units: ClassVar[bool] = True

    def init_from(self, start: Start) -> _State:
        zero, none, given = 0 * start.radius, xp.zeros_like(start.x), start.frame[: start.modes]
        climbing = xp.pad(given, ((0, start.modes - len(given)), (0, 0)))
        follow, stiffness = xp.int32(_FOLLOW) * given.any(), xp.ones(start.modes, zero.dtype)
        no_step = none, none, stiffness, zero, zero, zero, zero
        return _State(start.radius, climbing, follow, xp.int32(0), zero + xp.inf, *no_step)

    def step(self, here: Here, state: _State) -> tuple[Array, _State]:
        newton, modes, radius = here.newton, here.modes, self._radius(here, state.radius)
        ascend, follow = _choose(modes, here.index, state)
        signs = xp.where(ascend, -1, 1).astype(radius.dtype)
        stiffness = self._stiffness(newton, radius)
        force, softest = norm(here.force), xp.min(xp.where(modes.valid, newton.sizes, xp.inf))
        if not here.dynamics.problem.system.is_gradient:
            # Beside a line of equilibria, the force along it and its slope both vanish with the
            # other forces. Their ratio means nothing, so such a mode waits for the others.
            waiting = (force - xp.abs(newton.parts)) / radius
            stiffness = xp.maximum(stiffness, waiting * (softest < _VANISHING * state.softest))
        # Modes that curve the wrong way, and more than a zero mode would at this force.
        bending = 4 * force / radius
        if modes.quasi_newton:  # the verdict will go by a measured sign, however slight
            bending = bending * ~modes.quasi_newton.checked
        doubt = newton.floor + modes.errors + bending
        wrong = modes.valid & (-signs * modes.values.real > doubt)

        if newton.jacobian.impurity:
            # Such a mode with next to no force is held by a symmetry, so return to its top.
            offsets = xp.abs(newton.parts) / stiffness
            stray = newton.jacobian.impurity * xp.maximum(xp.max(offsets), state.length)
            curving = modes.valid & (signs * modes.values.real < 0)
            held = curving & (offsets < stray) & ~here.leave
            signs, wrong = xp.where(held, -signs, signs), wrong & ~held

        def steps(parts: Array) -> Array:
            d = _hasten(newton.solve(parts, signs, stiffness), wrong, radius, here.leave)
            return d * xp.minimum(1, radius / xp.maximum(xp.max(xp.abs(d)), tiny(d)))

        d, others, products = newton.step(steps, radius)
        dx = dot(d, modes.basis) + others
        change, more = newton.change(dx)
        return dx, _State(
            radius=radius,
            climbing=modes.basis * ascend[:, None],
            follow=follow,
            products=xp.int32(products + more),
            softest=softest,
            force=here.force,
            change=change,
            stiffness=stiffness + _SLACK * force / radius,
            softness=xp.fmin(norm(others) / newton.of(change)[1], 1 / newton.rest_size),
            length=norm(dx),
            effort=norm(d * stiffness**0.5),
            widest=xp.maximum(xp.max(xp.abs(d)), norm(others)),
        )

    def _radius(self, here: Here, trusted: Array) -> Array:
        if not here.modes.quasi_newton:
            return trusted
        return xp.where(here.index > 0, xp.fmin(trusted, here.modes.quasi_newton.reach), trusted)

    def _stiffness(self, newton: Split, radius: Array) -> Array:
        """Each mode takes its rational-function step, which never exceeds the radius."""
        own = (newton.sizes + xp.hypot(newton.sizes, 2 * newton.parts / radius)) / 2
        if not newton.modes.quasi_newton:
            return own
        # A model's soft modes are the least sure, so they wait until the large forces are gone.
        return xp.maximum(own, damped(newton, _SHARED * radius))

    def review_step(self, trial: Trial, state: _State) -> tuple[Array, _State]:
        """Weigh the surprise in the force, beyond noise, by the further step that it calls for."""
        newton, fraction = trial.newton, trial.fraction
        parts, rest = newton.of(trial.force - state.force - fraction * state.change)
        if newton.modes.quasi_newton:
            return _review_model(trial, xp.maximum(xp.abs(parts) - newton.noise, 0), state)
        miss = norm(xp.maximum(xp.abs(parts) - newton.noise, 0) / state.stiffness)
        miss = miss + state.softness * xp.maximum(rest - newton.rest_noise, 0)
        error = miss / xp.maximum(fraction * state.length, tiny(miss))
        growth = xp.clip(_TARGET / error, _SHRINK, xp.where(error < _EXACT, _JUMP, _GROW))
        radius = growth * fraction * state.widest
        # A short Newton step that went well says nothing against the radius.
        radius = xp.where((growth >= 1) & (fraction == 1), xp.fmax(radius, state.radius), radius)
        state = state._replace(radius=radius, length=fraction * state.length)
        return xp.where(error <= _WORST, 1, growth), state

    def count_products(self, state: _State) -> Array:
        return state.products


def damped(newton: Split, radius: Array) -> Array:
    """The modes' sizes, plus the least amount that keeps the whole step within the radius."""
    amounts = norm(newton.parts) / radius * _DAMPINGS.astype(radius.dtype)
    short = norm(newton.parts / (newton.sizes + amounts[:, None])) <= radius
    return newton.sizes + xp.min(xp.where(short, amounts, amounts[0]))


def _review_model(trial: Trial, surprise: Array, state: _State) -> tuple[Array, _State]:
    """A model errs by the same part however short the step, and learns from a bad one too."""
    step, radius = trial.fraction * state.widest, state.radius
    effort = xp.maximum(trial.fraction * state.effort, tiny(step))
    error = norm(surprise / xp.sqrt(state.stiffness)) / effort
    grown = xp.fmax(radius, xp.where(error < _EXACT, _JUMP, _MODEL_GROW) * step)
    short = radius < _SHORT * trial.newton.here.problem.scales.length
    least = xp.where(short, _SLOW_SHRINK, _MODEL_SHRINK) * radius
    shrunk = xp.clip(step / _MODEL_GROW, least, radius)
    new = xp.where(error < _FAIR, grown, xp.where(error > _POOR, shrunk, radius))
    new = xp.where(trial.fraction < 1, xp.fmin(new, _MODEL_GROW * step), new)
    refused = (error > _HOPELESS) & (step > _SHORT * radius)
    return xp.where(refused, _MODEL_CUT, xp.ones_like(step)), state._replace(radius=new)


def _choose(modes: Modes, index: Array, state: _State) -> tuple[Array, Array]:
    """The modes to ascend: those most like the last ones, until the index is right."""
    rank = xp.arange(len(modes.values))
    arrived = xp.sum(modes.valid & (modes.values.real < 0)) == index
    follow = xp.where(arrived, 0, xp.maximum(state.follow - 1, 0))
    likeness = xp.sum(dot(modes.basis, state.climbing.T) ** 2, axis=1)
    score = xp.where(modes.valid, xp.where(follow > 0, likeness, 0), -1)
    ahead = (score > score[:, None]) | (score == score[:, None]) & (rank < rank[:, None])
    return xp.sum(ahead, axis=1) < index, follow


def _hasten(d: Array, wrong: Array, radius: Array, leave: Array) -> Array:
    """Stretch the step along wrongly curved modes, where the force may be as small as zero."""
    part = xp.where(wrong, d, 0)
    size = norm(part)
    symmetric = size <= eps(d) ** 0.5 * radius
    heading = unit(xp.where(symmetric, wrong * (1.5 + scatter(d.shape, d.dtype)), part))
    stretch = (size < _ESCAPE * radius) & (leave | ~symmetric)
    return xp.where(wrong & stretch, _ESCAPE * radius * heading, d)
