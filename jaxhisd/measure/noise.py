"""The noise of the force, from a few close samples (after Moré and Wild, 2011).

Over a short enough line the force is a cubic. What no cubic fits is noise, whether it comes from
rounding, from cancellation, from a float32 potential or from an unconverged inner iteration.
"""

import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import dot, eps, jitter, norm, unit
from jaxhisd.problem.problem import Problem

# Uneven, since the rounding errors at even steps can lie on a straight line.
_PLACES = np.array([0.0, 0.1447, 0.3234, 0.4822, 0.6778, 0.8314, 1.0])
_MISFITS = np.linalg.svd(np.vander(_PLACES, 4))[0][:, 4:].T  # orthonormal rows, zero on cubics
_APART = 16  # widths of the line from x, where a cubic fits even a pole at x to 1e-7
_LEAST_ULPS = 512  # so that the samples differ in x, however far away the origin is
_LOPSIDED = 10  # a side this much rougher than the other holds a kink or a pole, not noise

SAMPLES = 2 * len(_PLACES)


def measure_noise(problem: Problem, x: Array) -> Array:
    """The standard deviation of each component of the force near x.

    The samples keep away from x itself, so a singularity at x does not pass for noise.
    """
    heading = unit(problem.tangent(x, jitter(x.shape, x.dtype, 5)))
    # The cubic's own error, the fourth power of this, is below rounding.
    width = eps(x) ** 0.25 / 2 * problem.scales.length * xp.abs(heading)
    line = xp.sign(heading) * xp.maximum(width, _LEAST_ULPS * eps(x) * xp.abs(x))
    offsets = np.outer([1, -1], _APART + _PLACES).astype(x.dtype).ravel()
    forces = problem.forces(x + offsets[:, None] * line)
    sides = forces.reshape(2, len(_PLACES), len(x))
    misfits = xp.abs(dot(_MISFITS.astype(x.dtype), sides - sides[:, :1]))
    ahead, behind = (np.pi / 2) ** 0.5 * xp.mean(misfits, axis=1)
    noise = xp.fmin((ahead + behind) / 2, _LOPSIDED * xp.fmin(ahead, behind))
    noise = xp.nan_to_num(noise, nan=0, posinf=0)
    if problem.system.noise is None:
        return noise
    given = xp.asarray(problem.layout.broadcast(problem.system.noise), x.dtype)
    return xp.maximum(noise, problem.force_from_user(given))


def repeat_error(problem: Problem, x: Array) -> Array:
    """The length of the force's error, from one more call at all but the same point."""
    nudge = xp.maximum(eps(x) ** (2 / 3) * problem.scales.length, 2 * eps(x) * xp.abs(x))
    force = problem.force(x)
    beside = problem.probing().force(x + nudge * xp.sign(jitter(x.shape, x.dtype, 5)))
    error = xp.nan_to_num(norm(beside - force) / 2**0.5, posinf=0)
    if problem.system.noise is None:
        return error
    return xp.maximum(error, norm(xp.asarray(problem.layout.broadcast(problem.system.noise))))
