"""The index of an energy from a few differences, where a good model of its Hessian is at hand.

In variables that turn the model into diag(±1), the true Hessian M is well conditioned.

1. Davidson's method measures M along the unstable modes and the first stable one.
2. Conjugate gradients solve M z = b on the rest, for a Gaussian b. While they meet only positive
   curvature, no step shrinks the residual along a negative mode u. So |u·b| ≤ |residual|, and a
   hidden mode survives a residual δ with a probability below δ.
3. One more call, past the zero, tests that the force follows what was measured.

Any doubt, or an index other than the model's, is left to the whole Hessian. This runs on the host.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from jaxhisd.arrays import xp
from jaxhisd.curvature import differences
from jaxhisd.curvature.differences import LINEAR, LONGEST, PAST, MeasuredHessian
from jaxhisd.curvature.split import SIGMAS
from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.vectors import norm, unit, without
from jaxhisd.problem.local import Local

_RISK = 1e-3  # of passing over a negative mode, if there is one and it is all but flat
_OUTSIDE = 0.2  # the part of a reported mode that may be unmeasured; its value errs by the square
_SOFTEST = 0.1  # of the first guess along a mode: a model that is softer has likely overshot
_STEP = 0.4  # of a probe's step, along a mode of the mean stiffness
# Modes up to which measuring them all is as quick; and under noise, which often leaves a doubt.
_FEWEST, _FEWEST_NOISY = 8, 30


class _Doubt(Exception):
    """The differences so far cannot vouch for the model's index."""


class _Subspace:
    """Orthonormal rows v, and their measured products M v."""

    def __init__(self, here: Local, model: Modes):
        basis, values = model.basis[model.valid], model.values[model.valid]
        guess = np.sum(basis @ here.problem.guess_hessian(here.x) * basis, axis=1)
        sizes = np.maximum(np.abs(values), _SOFTEST * guess)
        self.here, self.signs, self.calls = here, np.sign(values), xp.int32(0)
        self.steps = basis / np.sqrt(sizes)[:, None]  # the step in x for each variable
        self.forces = basis * np.sqrt(sizes)[:, None]
        self.stiffest = sizes.max()
        self.mass = here.problem.user_mass(self.steps) @ self.steps.T
        self.rows: Any = np.zeros((0, len(values)))
        self.images = self.rows
        self.lengths: Any = np.zeros(0)  # of the differences
        self.length = _STEP * differences.probe_step(here) * np.sqrt(sizes.mean())
        self.noise, self.central = differences.force_noise(here, model), False

    @property
    def is_whole(self) -> bool:
        return len(self.rows) == len(self.signs)

    def measure(self, direction: Any) -> None:
        row = unit(without(self.rows, without(self.rows, direction)))
        length = min(self.length, self._longest(row, 1.0))
        image = self._central(row, length) if self.central else self._product(row, length)
        self.rows = np.vstack([self.rows, row])
        self.images = np.vstack([self.images, image])
        self.lengths = np.append(self.lengths, length)
        if not self.ritz()[0].all():
            raise _Doubt

    def _longest(self, row: Any, value: float) -> Any:
        """For a difference along a row on which M has this Rayleigh quotient."""
        gain = norm(row @ self.steps)
        longest = differences.longest_steps(self.here, abs(value) / (gain**2 * self.stiffest))
        return max(longest, differences.shortest_step(self.here)) / gain

    def _product(self, row: Any, length: Any) -> Any:
        image, calls = differences.slope(self.here, row @ self.steps, length)
        self.calls = self.calls + calls
        if not np.isfinite(image).all():
            raise _Doubt
        return self.steps @ image

    def _central(self, row: Any, length: Any) -> Any:
        return (self._product(row, length) - self._product(-row, length)) / 2

    def make_central(self) -> None:
        """Add the other side of each difference, which cancels the force's bending."""
        others = [self._product(-row, h) for row, h in zip(self.rows, self.lengths, strict=True)]
        self.images, self.central = (self.images - others) / 2, True

    def lengthen(self) -> None:
        """Measure again, over a longer way, each Ritz vector whose sign is in doubt."""
        (values, mixtures), errors = self.ritz(), self.errors()
        self.rows, self.images = mixtures @ self.rows, mixtures @ self.images
        self.lengths = 1 / norm(mixtures / self.lengths)
        for i in np.flatnonzero(np.abs(values) <= errors):
            row = self.rows[i]
            length = self.lengths[i] = self._longest(row, values[i])
            self.images[i] = self._central(row, length)

    def ritz(self) -> tuple[Any, Any]:
        """M's eigenvalues within the subspace, and for each its mixture of the rows."""
        small = self.images @ self.rows.T
        values, mixtures = np.linalg.eigh((small + small.T) / 2)
        return values, mixtures.T

    def errors(self) -> Any:
        """Of the Ritz values, from the known noise and from what M lacks in symmetry."""
        mixtures, small = self.ritz()[1], self.images @ self.rows.T
        skew = mixtures @ (small - small.T) @ mixtures.T
        observed = norm(skew) / np.sqrt(2 * max(len(skew) - 1, 1))
        reach = norm(mixtures @ self.rows @ self.steps)
        gains = 2**0.5 * reach * norm(mixtures / self.lengths)
        if self.central:  # only noise is left, so a longer difference errs less
            return SIGMAS * self.scatter() * gains
        return SIGMAS * np.maximum(observed, self.noise * gains)

    def scatter(self) -> Any:
        """The error in one component of a force that would explain that lack of symmetry."""
        small = self.images @ self.rows.T
        gains = norm(self.rows @ self.steps) / self.lengths[:, None]
        mismatch = np.abs(small - small.T) / np.hypot(gains, gains.T)
        return max(mismatch.sum() / (mismatch.size - len(small)), self.noise)

    def fitted(self) -> Any:
        """The matrix with these products whose Schur complement is I, so it has their index."""
        if not len(self.rows):
            return np.diag(self.signs)
        values, mixtures = self.ritz()
        vectors = mixtures @ self.rows
        images = values[:, None] * vectors + self.outside(mixtures @ self.images)
        return (images.T / values) @ images + self.outside(np.eye(len(self.signs)))

    def outside(self, vectors: Any) -> Any:
        return without(self.rows, vectors)

    def residual(self, b: Any, shift: float) -> Any:
        """Of Galerkin's solution of (M - shift) z = b, which conjugate gradients also give."""
        values, mixtures = self.ritz()
        solution = (mixtures @ self.rows @ b / (values - shift)) @ mixtures
        return self.outside(b - solution @ self.images)


def measure_lowest(
    here: Local, model: Modes, decomposed: Callable[[Any], Modes]
) -> tuple[MeasuredHessian | None, Any]:
    """The model, corrected by what was measured, or None in case of doubt; and the calls spent."""
    noisy = differences.is_lengthened(here)
    few = model.count <= (_FEWEST_NOISY if noisy else _FEWEST)
    if few or not (here.finite and np.isfinite(model.values).all()):
        return None, 0
    space = _Subspace(here, model)
    index = int(np.sum(space.signs < 0))
    try:
        _resolve_lowest(space, index)
        _establish_index(space, index, noisy)
        _test_linearity(space)
    except _Doubt:
        return None, space.calls
    modes = decomposed(space.forces.T @ space.fitted() @ space.forces)
    share = np.max(space.errors() / np.abs(space.ritz()[0]))
    modes = modes._replace(errors=share * np.abs(modes.values))
    past = PAST * np.abs(modes.basis @ here.force / modes.values)
    seen = np.maximum(differences.steps_along(here, modes), past)
    seen = np.minimum(seen, LONGEST * here.problem.scales.length) * modes.valid
    return MeasuredHessian(modes, seen, space.scatter()), space.calls


def _resolve_lowest(space: _Subspace, index: int) -> None:
    """Step 1, for the modes that are lowest in the user's own coordinates."""
    for unstable in np.eye(len(space.signs))[len(space.rows) : index]:
        space.measure(unstable)
    while not space.is_whole:
        count = min(index, len(space.signs) - 1)
        modes = scipy.linalg.eigh(space.fitted(), space.mass, subset_by_index=(0, count))[1]
        unmeasured = space.outside(unit(modes.T))
        if norm(unmeasured).max() <= _OUTSIDE:
            return
        space.measure(unmeasured[norm(unmeasured).argmax()])


def _shows_index(space: _Subspace, index: int) -> bool:
    """Step 2. A shift by the errors also excludes a mode that they could have made positive."""
    b = space.outside(np.random.default_rng(0).normal(size=len(space.signs)))
    shift = min(np.median(space.errors()), np.abs(space.ritz()[0]).min() / 2)
    while not space.is_whole and norm(residual := space.residual(b, shift)) > _RISK:
        space.measure(residual)
        if np.sum(space.ritz()[0] < shift) != index:
            return False
    _resolve_lowest(space, index)
    values = space.ritz()[0]
    return bool(np.sum(values < 0) == index and np.all(np.abs(values) > space.errors()))


def _establish_index(space: _Subspace, index: int, noisy: Any) -> None:
    """Step 2, with better differences each time that it leaves a doubt."""
    if _shows_index(space, index):
        return
    # Those help neither against noise nor where a sign is clearly another.
    if noisy or np.sum(space.ritz()[0] < -space.errors()) > index:
        raise _Doubt
    for improve in space.make_central, space.lengthen:
        improve()
        if _shows_index(space, index):
            return
    raise _Doubt


def _test_linearity(space: _Subspace) -> None:
    """Step 3."""
    here, (values, mixtures) = space.here, space.ritz()
    steps = mixtures @ space.rows @ space.steps
    newton = steps @ here.force / values
    radii = np.maximum(PAST * np.abs(newton), space.lengths.min() / len(values) ** 0.5)
    way = np.copysign(radii, newton)
    way = way * min(1, LONGEST * here.problem.scales.length / np.max(radii * norm(steps)))
    slack = space.errors() * max(norm(way), space.lengths.min())
    allowed = LINEAR * np.abs(values * way) + slack

    def follows(way: Any) -> Any:
        change = steps @ (here.force - differences.force_at(here, way @ steps))
        space.calls = space.calls + 1
        return np.abs(change - values * way) <= allowed

    # A long step along one mode also strains the others, so a mode that fails is tried alone.
    if not all(follows(np.diag(way)[i])[i] for i in np.flatnonzero(~follows(way))):
        raise _Doubt
