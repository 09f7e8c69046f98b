"""A nematic liquid crystal in a square well."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.models.parameters import finite
from jaxhisd.problem.symmetries.mirrors import Mirror, Turn
from jaxhisd.problem.system import Energy


def _landau_de_gennes(lambda2: float, q: Array) -> Array:
    if q.ndim != 3 or q.shape != (len(q), len(q), 2) or jnp.iscomplexobj(q):
        raise ValueError(
            f"The nematic needs a real x of shape (n, n, 2), not {q.dtype} of shape {q.shape}; "
            "np.zeros((n, n, 2)) is a good start."
        )
    cell = (2 / (len(q) + 1)) ** 2
    energy = lambda2 * cell / 4 * jnp.sum((1 - jnp.sum(q**2, axis=-1)) ** 2)
    # The director lies along each wall: upright at the ends of axis 0, level at those of axis 1.
    for rows, q11 in (q, -1), (q.swapaxes(0, 1), 1):
        wall = np.array([[q11, 0]], q.dtype)
        links = rows[0] - wall, rows[1:] - rows[:-1], rows[-1] - wall
        energy += sum(jnp.sum(link**2) for link in links) / 2
    return energy


def landau_de_gennes(lambda2: float = 30.0) -> Energy:
    """∫ ½|∇q|² + λ²/4 (1 - |q|²)² over the square [-1, 1]², with the director tangent to its walls.

    x has shape (n, n, 2), and holds q = (Q11, Q12) at the inner nodes of an even grid. A larger λ²
    means a wider well, with more states. Each has up to 16 copies.

    >>> float(hs.models.landau_de_gennes(9).fn(np.zeros((2, 2, 2))))  # 4 at the walls, 4 inside
    8.0
    """
    # The walls have Q12 = 0, so its sign may change without moving the square.
    symmetry = Mirror(0, components=[1, -1]), Turn(components=-1), Mirror(components=[1, -1])
    return Energy(eqx.Partial(_landau_de_gennes, finite(lambda2, "lambda2")), symmetry=symmetry)
