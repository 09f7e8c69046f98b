"""A secant model of a large energy's Hessian, in memory proportional to N.

The model is known on a few dozen orthonormal rows, and is a multiple of the identity elsewhere.
Each new force adds a row, so no step leaves their span: a reduced-Hessian method.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature import differences
from jaxhisd.curvature.products import Products
from jaxhisd.curvature.protocol import Newton, QuasiNewtonState, with_state
from jaxhisd.linalg.eigen import Modes, decompose
from jaxhisd.linalg.tracking import track
from jaxhisd.linalg.updates import ts_bfgs
from jaxhisd.linalg.vectors import dot, eps, norm, orthonormalise, tiny, unit, without
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem

_ROWS = 64  # beyond those for the probed modes; a step's algebra grows with their square
# A full model keeps this many more of its lowest modes, and this many of the last steps and forces.
_SOFTEST, _RECENT = 16, 16
_LOST = 5  # steps between two probings, while the model lacks an unstable mode
_STALE = 10  # the same while the force does not halve, since the modes may have turned unseen
_RESIDUAL = 0.1  # of its eigenvalue: a mode with less is good enough to climb
_COLD, _WARM = 100, 30  # sweeps at most, of the first probing and of a later one
_ADAPTING = 0.3  # the power of a step's surprise that rescales the curvature outside the rows
_SLANT = 0.1  # least cosine of a step with its image, which mixed signs can cancel to nothing
_REACH = 0.5  # of the length: a climb's longest step, beyond which it outruns its modes
_LEFT = 0.1  # of a row: with less left in the space at a new point, it is dropped


class _Model(NamedTuple):
    """What the modes themselves do not hold."""

    x: Array  # where it was last corrected, and the force there
    force: Array
    elsewhere: Array  # the curvature outside the rows
    recent: Array  # the last forces and steps at unit length, the newest first
    age: Array  # points since it was probed or the force halved; 0 before the first point
    best: Array  # the force's length when it last halved


class LimitedMemory(Products):
    """For steps alone: it never measures a spectrum, so no verdict may use it.

    Its valid modes are the model's rows, and the other rows are zero. `block` modes are probed.
    """

    @property
    def rows(self) -> int:
        return _ROWS + 2 * self.block

    def blank(self, problem: Problem, x: Array, guess: Array) -> Modes:
        no, count, zero = xp.array(False), xp.int32(0), xp.zeros((), x.dtype)
        stiffness = xp.where(problem.scales.stiffness > 0, problem.scales.stiffness, 1)
        recent = xp.zeros((_RECENT, len(x)), x.dtype)
        model = _Model(x, xp.zeros_like(x), stiffness, recent, count, zero + xp.inf)
        reach = _REACH * problem.scales.length
        quasi_newton = QuasiNewtonState(
            model, no, no, no, zero, zero, zero, zero, zero, reach, count
        )
        basis = xp.with_rows(xp.zeros((self.rows, len(x)), x.dtype), 0, guess)
        return Modes.blank(basis, True, None)._replace(quasi_newton=quasi_newton)

    def lowest_modes(
        self, here: Local, last: Modes, index: Array, exact: bool
    ) -> tuple[Modes, Array]:
        first = last.quasi_newton.model.age == 0
        modes = last._replace(basis=last.basis * last.valid[:, None])
        full = modes.count + self.block + 1 > self.rows  # no room for a force and a probing
        modes = xp.cond(full, self._thinned, lambda same: same, modes)
        if here.restricted:
            modes = _carried(here, modes)
        modes = _corrected(here, _spanning(modes, here.force))

        age = modes.quasi_newton.model.age
        lost = (self.unstable(modes) < index) & (age > _LOST)
        wanted = (index > 0) & (first | lost | (age > _STALE))
        starts = xp.where(first, last.basis[: self.block], modes.basis[: self.block])
        modes = xp.cond(
            wanted, lambda: self._probed(here, modes, starts, index, first), lambda: modes
        )
        return modes, xp.int32(0)

    def times(self, here: Local, modes: Modes, v: Array) -> tuple[Array, int]:
        within = dot(dot(modes.basis, v) * modes.values, modes.basis)
        return within + modes.quasi_newton.model.elsewhere * self.outside(modes, v), 0

    def solve(
        self, here: Local, modes: Modes, b: Array, within: Callable[[Array], Array], radius: Array
    ) -> Newton:
        return Newton(within(b), xp.zeros_like(b), xp.int32(0))

    def _thinned(self, modes: Modes) -> Modes:
        """The last steps stay, since they give the speed of conjugate gradients."""
        lowest = xp.eye(self.block + _SOFTEST, self.rows, dtype=modes.basis.dtype)
        recent = dot(modes.quasi_newton.model.recent, modes.basis.T)
        kept = orthonormalise(xp.vstack([lowest, recent]), eps(lowest) ** 0.5)
        kept = xp.pad(kept, ((0, self.rows - len(kept)), (0, 0)))
        return _diagonalised(modes, dot(kept, modes.basis), dot(kept * modes.values, kept.T))

    def _probed(
        self, here: Local, modes: Modes, starts: Array, index: Array, first: Array
    ) -> Modes:
        """Refine the lowest modes by one-sided differences, and put them into the model."""
        step = differences.probe_step(here)
        operator = here.operator._replace(apply=lambda v: differences.slope(here, v, step)[0])
        start = super().blank(here.problem, here.x, starts)._replace(scale=~first * modes.scale)
        sweeps = xp.where(first, _COLD, _WARM)
        found, calls = track(operator, start, lambda _: index, _RESIDUAL, sweeps)

        modes = xp.fori_loop(0, self.block, lambda i, m: _spanning(m, found.basis[i]), modes)
        # Their residuals are left out, since those could make a stable mode look unstable.
        inside = dot(found.basis, modes.basis.T)
        others = without(inside, xp.eye(self.rows, dtype=inside.dtype))
        matrix = dot(inside.T * found.values, inside) + dot(others * modes.values, others)
        model = modes.quasi_newton.model._replace(age=xp.int32(1))
        modes = with_state(modes, model=model, calls=modes.quasi_newton.calls + calls)
        return _diagonalised(modes, modes.basis, matrix)


def _carried(here: Local, modes: Modes) -> Modes:
    """The same curvatures, along the nearest directions that count at this point."""
    rows = orthonormalise(xp.vmap(here.project)(modes.basis), _LEFT)
    order = xp.argsort(~rows.any(axis=1))
    count = xp.sum(rows.any(axis=1), dtype=xp.int32)
    return modes._replace(values=modes.values[order], basis=rows[order], count=count)


def _spanning(modes: Modes, v: Array) -> Modes:
    """The same model, with one more row if v needs it."""
    new = without(modes.basis, without(modes.basis, unit(v)))
    needed = norm(new) > eps(v) ** 0.5
    return modes._replace(
        basis=xp.with_row(modes.basis, modes.count, needed * unit(new)),
        values=xp.with_row(modes.values, modes.count, modes.quasi_newton.model.elsewhere),
        count=modes.count + needed,
    )


def _diagonalised(modes: Modes, rows: Array, matrix: Array) -> Modes:
    """The model that is `matrix` on these orthonormal or zero rows."""
    used = rows.any(axis=1)
    values, mix = decompose(matrix * used * used[:, None], True, xp.diag(~used).astype(rows.dtype))
    count = xp.sum(used, dtype=xp.int32)
    valid = xp.arange(len(rows)) < count
    values = xp.where(valid, values, modes.quasi_newton.model.elsewhere)
    basis, sizes = dot(mix * valid[:, None], rows), xp.abs(values)
    return modes._replace(
        values=values, basis=basis, count=count, scale=sizes.max(), term_size=sizes
    )


def _corrected(here: Local, modes: Modes) -> Modes:
    """The model after a step. The part of a surprise that may be noise teaches it nothing."""
    old, scales = modes.quasi_newton.model, here.problem.scales
    # The rows follow the forces, so one of them can gather the noise of all coordinates.
    noise = scales.stiffness * (scales.relative_noise * scales.length + eps(here.x) * norm(here.x))
    step = dot(modes.basis, here.x - old.x) * (old.age > 0)
    expected = modes.values * step
    miss = dot(modes.basis, old.force - here.force) - expected
    miss = miss * xp.maximum(1 - 2 * noise / xp.maximum(norm(miss), tiny(miss)), 0)

    matrix, in_rows = xp.diag(modes.values), xp.eye(len(step), dtype=step.dtype)
    own = modes._replace(basis=in_rows)
    new = ts_bfgs(matrix, own, unit(step), miss / norm(step), in_rows[:0])
    matrix = xp.where((norm(step) > 0) & xp.isfinite(new).all(), new, matrix)

    size = norm(here.force)
    halved = (size < old.best / 2) & xp.any(modes.values < 0)
    model = _Model(
        x=here.x,
        force=here.force,
        elsewhere=_adapted(old.elsewhere, step, expected + miss),
        recent=xp.vstack([unit(here.force), unit(here.x - old.x), old.recent[:-2]]),
        age=xp.where(halved, 1, old.age + 1),
        best=xp.where(halved, size, old.best),
    )
    modes = with_state(modes, model=model, noise=noise / 2, doubt=noise / 2, faint=noise)
    return _diagonalised(modes, modes.basis, matrix)


def _adapted(curvature: Array, step: Array, image: Array) -> Array:
    """Moved towards y·y / s·y, as in L-BFGS. That errs on the stiff side, which is the safe one."""
    cosine = xp.maximum(xp.abs(dot(unit(step), unit(image))), _SLANT)
    ratio = norm(image) / norm(step) / cosine / curvature
    return xp.where(xp.isfinite(ratio) & (ratio > 0), curvature * ratio**_ADAPTING, curvature)
