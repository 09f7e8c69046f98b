"""A Bose-Einstein condensate in a round trap."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.models.parameters import finite, positive
from jaxhisd.problem.spaces.spheres import Spheres
from jaxhisd.problem.symmetries.mirrors import Mirror
from jaxhisd.problem.symmetries.phase import Phase
from jaxhisd.problem.symmetries.rotations import Rotations
from jaxhisd.problem.system import Energy


def _squared(z: Array) -> Array:
    return z.real**2 + z.imag**2  # abs has no derivative at the core of a vortex


def _gross_pitaevskii(beta: float, half_width: float, z: Array) -> Array:
    if z.ndim != 2 or z.shape[0] != z.shape[1]:
        raise ValueError(f"The condensate needs a complex x of shape (n, n), not {z.shape}.")
    n, mass = len(z), _squared(z)
    spacing = 2 * half_width / n
    # Squared distances from the centre in cells, and squared wavenumbers in radians per cell.
    places, waves = np.arange(n) - (n - 1) / 2, 2 * np.pi * np.fft.fftfreq(n)
    r2, k2 = (np.add.outer(a**2, a**2).astype(mass.dtype) for a in (places, waves))
    kinetic = jnp.sum(k2 * _squared(jnp.fft.fft2(z, norm="ortho"))) / spacing**2
    return (kinetic + spacing**2 * jnp.sum(r2 * mass) + beta / spacing**2 * jnp.sum(mass**2)) / 2


def gross_pitaevskii(beta: float = 50.0, *, half_width: float = 6.0) -> Energy:
    """∫ ½|∇ψ|² + ½r²|ψ|² + β/2 |ψ|⁴ in the plane, with ∫|ψ|² = 1 and spectral derivatives.

    x is complex, of shape (n, n) and length 1: it is ψ times the side of a cell, at the centres of
    the cells of [-half_width, half_width]². Keep the cloud, of radius (4β/π)^¼, well inside.

    >>> x, y = (np.mgrid[:24, :24] - 11.5) / 2
    >>> z = (x + 1j * y) * np.exp(-(x**2 + y**2) / 2)  # the vortex of an ideal gas
    >>> round(float(hs.models.gross_pitaevskii(0).fn(z / np.linalg.norm(z))), 6)
    2.0
    """
    energy = eqx.Partial(
        _gross_pitaevskii, finite(beta, "beta"), positive(half_width, "half_width")
    )
    symmetry = Phase(), Rotations(), Mirror(0), Mirror(conjugate=True)
    return Energy(energy, space=Spheres(axis=None), symmetry=symmetry)
