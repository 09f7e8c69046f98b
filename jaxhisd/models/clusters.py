"""Particles that interact in pairs. x has shape (n, d)."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import dot
from jaxhisd.problem.spaces.spheres import Spheres
from jaxhisd.problem.symmetries.particles import Particles
from jaxhisd.problem.system import Energy

# Particles, up to which a product with a matrix of ±1 is quicker than indexing. The derivative of
# indexing is a scatter, which is not vectorised.
_FEW = 64


def _pair_sum(pair: Callable[[Array], Array], x: Array) -> Array:
    """The sum over pairs of a function of the squared distance."""
    i, j = np.triu_indices(len(x), 1)
    if len(x) <= _FEW:
        identity = np.eye(len(x), dtype=x.dtype)
        gaps = dot(x.T, identity[:, i] - identity[:, j])
    else:
        gaps = (x[i] - x[j]).T
    squares = functools.reduce(jnp.add, gaps**2)  # a sum along so short an axis is slower
    return jnp.sum(pair(squares))


def _lennard_jones(x: Array) -> Array:
    return _pair_sum(lambda r2: 4 * r2**-3 * (r2**-3 - 1), x)


def lennard_jones() -> Energy:
    """4 Σ (r⁻¹² - r⁻⁶) for identical particles.

    >>> round(float(hs.find_saddle(hs.models.lennard_jones(), np.eye(3), 0).energy), 4)
    -3.0
    """
    return Energy(_lennard_jones, symmetry=Particles())


def _morse(rho: float, x: Array) -> Array:
    return _pair_sum(lambda r2: (jnp.exp(rho * (1 - jnp.sqrt(r2))) - 1) ** 2 - 1, x)


def morse(rho: float = 6.0) -> Energy:
    """Σ e^(ρ(1-r)) (e^(ρ(1-r)) - 2) for identical particles. A larger ρ means a shorter range.

    >>> round(float(hs.find_saddle(hs.models.morse(), 0.8 * np.eye(3), 0).energy), 4)
    -3.0
    """
    return Energy(eqx.Partial(_morse, float(rho)), symmetry=Particles())


def _thomson(x: Array) -> Array:
    return _pair_sum(lambda r2: 1 / jnp.sqrt(r2), x)


def thomson() -> Energy:
    """Σ 1/r for charges on the unit sphere.

    >>> round(float(hs.find_saddle(hs.models.thomson(), np.eye(3), 0).energy), 3)
    1.732
    """
    return Energy(_thomson, space=Spheres(), symmetry=Particles(translations=False))
