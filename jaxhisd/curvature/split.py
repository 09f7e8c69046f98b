"""The force split into its known modes and the rest, and the Newton step on each part."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.protocol import Jacobian, Newton
from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.vectors import dot, eps, norm, tiny
from jaxhisd.problem.local import Local

SIGMAS = 4  # standard deviations, within which a force may be noise
_IGNORED = 3  # the same for one mode, whose force a search then leaves alone
_SINGULAR = 1e3  # times the stiffness at the start: a curvature that comes from a singularity


def precision(x: Array) -> float:
    """The error in x, relative to the measured length, at which a search stops."""
    return eps(x) ** (2 / 3)


class Split:
    """`parts` are the force's coordinates in the valid modes, and `rest` what those leave.

    With `ignore_noise`, a force within the noise of a quasi-Newton state calls for no step.
    """

    def __init__(self, here: Local, jacobian: Jacobian, modes: Modes, ignore_noise: Any = False):
        self.here, self.jacobian, self.modes = here, jacobian, modes
        x, scales = here.x, here.problem.scales
        # Beside a singularity the curvature is huge, but neither the force nor its noise is.
        self.ordinary = xp.where(scales.stiffness > 0, _SINGULAR * scales.stiffness, xp.inf)
        self.rest_rounding = eps(x) * xp.minimum(modes.scale, self.ordinary) * norm(x)
        noise_length = SIGMAS * scales.relative_noise * scales.length
        self.noise = jacobian.rounding(modes, SIGMAS * eps(x) * xp.abs(x))
        self.noise = self.noise + noise_length * xp.minimum(modes.term_size, self.ordinary)
        self.rest_noise = self.rest_rounding + noise_length * xp.minimum(modes.scale, self.ordinary)
        self.floor = xp.maximum(scales.resolution * modes.term_size, tiny(x) / eps(x))
        self.sizes = xp.maximum(xp.abs(modes.values), xp.maximum(modes.errors, self.floor))
        self.rest_size = self.sizes[xp.minimum(modes.count, len(self.sizes) - 1)]
        parts, self.rest = self.of(here.force)
        # Noise over noise would be a long step along a zero mode.
        null = self.sizes <= xp.maximum(self.floor, eps(x) ** 0.75 * modes.term_size)
        self.idle = null & (xp.abs(parts) <= self.noise)
        if state := modes.quasi_newton:
            # Among the new modes of a check, some would exceed the first limit by chance.
            limit = _IGNORED * state.noise * (1 + state.checked)
            self.idle = self.idle | ignore_noise & (xp.abs(parts) <= limit)
            self.noise = self.noise + state.faint + SIGMAS * state.scatter * state.checked
        self.parts = xp.where(self.idle, 0, parts)
        # Beside the stiffest mode's noise, a weaker force is too faint to lead anywhere for long.
        faint = xp.maximum(
            self.noise, eps(x) * scales.length * xp.minimum(modes.scale, self.ordinary)
        )
        self.quiet = xp.all(xp.abs(parts) <= faint) & (self.rest <= self.rest_noise)

    def of(self, force: Array) -> tuple[Array, Array]:
        """Any force's coordinates in the valid modes, and the length of what those leave."""
        parts = xp.where(self.modes.valid, dot(self.modes.basis, force), 0)
        return parts, norm(self.jacobian.outside(self.modes, force))

    def distance(self, stiffest: Array | float = xp.inf) -> Array:
        """Roughly the length of the Newton step beyond rounding, were nothing stiffer than this."""
        rounding = eps(self.parts) * dot(xp.abs(self.modes.basis), xp.abs(self.here.x))
        parts = xp.maximum(xp.abs(self.parts) - self.sizes * rounding, 0)
        rest = xp.maximum(self.rest - self.rest_rounding, 0) / xp.fmin(self.rest_size, stiffest)
        return norm(parts / xp.minimum(self.sizes, stiffest)) + rest

    def solve(self, parts: Array, signs: Array, curvatures: Array) -> Array:
        """Solve A d = parts in the modes, each eigenvalue replaced by sign × curvature."""
        modes = self.modes
        if self.here.problem.system.is_gradient:
            return signs * parts / curvatures
        # A complex pair keeps its rotation; only the real parts move.
        shift = curvatures - xp.abs(modes.values) + 2 * xp.maximum(-signs * modes.values.real, 0)
        inside = modes.valid[:, None] & modes.valid
        matrix = xp.where(inside, modes.matrix + xp.diag(signs * shift), xp.diag(curvatures))
        return xp.nan_to_num(xp.linalg.solve(matrix / curvatures[:, None], parts / curvatures))

    def step(self, within: Callable[[Array], Array], radius: Array) -> Newton:
        """`within(parts)` in the modes, and Newton's step on the rest up to `radius`."""

        def in_modes(force: Array) -> Array:
            return within(xp.where(self.idle, 0, self.of(force)[0]))

        return self.jacobian.solve(self.here, self.modes, self.here.force, in_modes, radius)

    def change(self, dx: Array) -> tuple[Array, int]:
        """The change in the force that dx should bring, and the products spent."""
        image, products = self.jacobian.times(self.here, self.modes, dx)
        return -image, products
