"""A phase field on a periodic grid, and a gene network that is not a gradient."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import dot
from jaxhisd.problem.symmetries.grids import Translations
from jaxhisd.problem.system import Energy, Field


def _allen_cahn(kappa: float, phi: Array) -> Array:
    slopes = sum((n * (jnp.roll(phi, -1, axis) - phi)) ** 2 for axis, n in enumerate(phi.shape))
    return jnp.mean(kappa / 2 * slopes + (1 - phi**2) ** 2 / 4)


def _sheared_allen_cahn(kappa: float, shear: float, phi: Array) -> Array:
    if phi.ndim != 2:
        raise ValueError(f"Shear needs a 2-D grid, not x of shape {phi.shape}.")
    ahead, behind = ([jnp.roll(phi, step, axis) for axis in (0, 1)] for step in (-1, 1))
    laplacian = sum(n**2 * (ahead[i] - 2 * phi + behind[i]) for i, n in enumerate(phi.shape))
    speed = shear * np.sin(2 * np.pi * np.arange(phi.shape[1]) / phi.shape[1])
    advection = speed.astype(phi.dtype) * len(phi) * (ahead[0] - behind[0]) / 2
    return kappa * laplacian + phi - phi**3 + advection


def allen_cahn(
    kappa: float = 0.02, *, shear: float = 0.0, preconditioner: Callable | None = None
) -> Energy | Field:
    """The mean of κ/2 |∇φ|² + (1 - φ²)²/4 on the periodic unit box, by forward differences.

    The grid is the shape of x. With `shear`, this is the field
    φ' = κΔφ + φ - φ³ + shear · sin(2πy) ∂φ/∂x, where x runs along axis 0.

    >>> int(hs.classify(hs.models.allen_cahn(0.02), np.zeros((16, 16))).index)
    5
    """
    if shear:
        field = eqx.Partial(_sheared_allen_cahn, float(kappa), float(shear))
        return Field(field, symmetry=Translations(axes=0), preconditioner=preconditioner)
    energy = eqx.Partial(_allen_cahn, float(kappa))
    return Energy(energy, symmetry=Translations(), preconditioner=preconditioner)


def _three_gene(x: Array) -> Array:
    if x.shape != (3,):
        raise ValueError(f"The three-gene field needs x of shape (3,), not {x.shape}.")
    decay = np.array([[0.6, 0.1, 0], [-0.1, 0.6, -0.05], [0, -0.1, 0.6]], x.dtype)
    return -dot(decay, x) + 5 / (1 + (x - 5) ** 2)


def three_gene() -> Field:
    """x' = -Ax + 5 / (1 + (x - 5)²) for three coupled genes, with 25 equilibria.

    >>> bool(hs.find_saddle(hs.models.three_gene(), [4.1, 3.4, 3.7], 3).success)
    True
    """
    return Field(_three_gene)
