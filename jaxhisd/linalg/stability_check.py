"""Showing that a nonsymmetric matrix has no unstable mode beyond the tracked ones.

Tracking can miss an eigenvalue far from the real axis. So noise is left to evolve by v' = -A v,
outside the known modes. The Chebyshev scheme damps nothing in the unstable half-plane, whatever its
step, so noise that dies away held no unstable mode. What survives is handed to the tracker. If that
finds it stable after all, the step was too long.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.chebyshev import chebyshev_step, longest_step, stages_for
from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.operator import Operator
from jaxhisd.linalg.vectors import eps, jitter, norm, unit, without

_FAINT = 1e-3  # of a mode's typical share in the noise: about the chance that it starts with less
_PATIENCE = 3  # times the time in which the noise should have died away
_SHORTER = 4  # the step is divided by this after a false alarm
_MARGIN = 1.4  # on the largest eigenvalue, which is known from below
_MOST_PRODUCTS, _MOST_DEAR_PRODUCTS = 1_000_000, 20_000


class _Round(NamedTuple):
    modes: Modes
    step: Array  # in units of the last known mode's decay time
    clear: Array
    products: Array


def with_stability_check(
    a: Operator, modes: Modes, refine: Callable[[Modes], tuple[Modes, Array]]
) -> tuple[Modes, Array]:
    """The modes, with any unstable ones that they lacked, and the products spent.

    They are marked unconverged unless the rest was shown to be stable.
    """
    budget = _MOST_PRODUCTS if a.cheap else _MOST_DEAR_PRODUCTS

    def attempt(last: _Round) -> _Round:
        modes, products = refine(last.modes)
        false_alarm = (_unstable(modes) <= _unstable(last.modes)) & (last.products > 0)
        step = xp.where(false_alarm, last.step / _SHORTER, last.step)
        products = products + last.products
        survivor, clear, more = _evolve(a, modes, step, budget - products)
        # The guards give way to it, and to its partner in a rotation.
        hinted = xp.vstack([modes.basis[:-2], unit(survivor), unit(a.apply(survivor))])
        basis = xp.where(clear, modes.basis, hinted)
        return _Round(modes._replace(basis=basis), step, clear, products + more + 1)

    def going(last: _Round) -> Array:
        return ~last.clear & (last.products < budget) & a.has_time(last.products)

    start = _Round(modes, xp.ones_like(modes.scale), xp.array(False), xp.int32(0))
    last = xp.while_loop(going, attempt, start)
    return last.modes._replace(converged=last.modes.converged & last.clear), last.products


def _unstable(modes: Modes) -> Array:
    return xp.sum(modes.valid & (modes.values.real < 0))


def _evolve(a: Operator, modes: Modes, step: Array, budget: Array) -> tuple[Array, Array, Array]:
    """What is left of the noise, whether nothing needs showing any more, and the products spent."""
    split_pair = xp.sum(modes.valid & (modes.values.imag != 0)) % 2
    known = modes.basis * (xp.arange(len(modes.basis)) < modes.count + split_pair)[:, None]
    decay, radius = modes.values[modes.count - 1].real, _MARGIN * modes.scale
    # Modes that have not converged up to a stable one already say that they are incomplete.
    needed = modes.converged & (decay > modes.errors[modes.count - 1]) & (modes.count < a.rank)
    h = xp.minimum(step / decay, longest_step(radius))
    stages, faint = stages_for(h, radius), _FAINT / modes.basis.shape[1] ** 0.5

    def rate(v: Array) -> Array:
        return -without(known, a.apply(v))

    def advance(carry: tuple) -> tuple:
        v, slope = chebyshev_step(rate, carry[0], carry[1], h, stages)
        return v, slope, carry[2] + 1

    def undecided(carry: tuple) -> Array:
        size, steps = norm(carry[0]), carry[2]
        timely = (steps * h * decay < -_PATIENCE * xp.log(faint)) & (steps * stages < budget)
        return needed & timely & (size > faint) & (size < 1 / eps(size)) & a.has_time(steps)

    noise = unit(without(known, a.project(jitter(known.shape[1:], known.dtype))))
    v, _, steps = xp.while_loop(undecided, advance, (noise, rate(noise), 0 * h))
    survivor = xp.where(xp.isfinite(v).all(), unit(v), noise)
    return survivor, ~needed | (norm(v) <= faint), xp.nan_to_num(steps * stages).astype(xp.int32)
