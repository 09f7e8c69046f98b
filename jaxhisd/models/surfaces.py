"""Energy surfaces in a few or many plain coordinates."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.problem.spaces.torus import Torus
from jaxhisd.problem.system import Energy


def _pair(x: Array) -> tuple[Array, Array]:
    if x.shape != (2,):
        raise ValueError(f"This surface needs x of shape (2,), not {x.shape}.")
    return x[0], x[1]


def _minyaev_quapp(point: Array) -> Array:
    x, y = _pair(point)
    return jnp.cos(2 * x) + jnp.cos(2 * y) + 0.57 * jnp.cos(2 * x - 2 * y)


def minyaev_quapp() -> Energy:
    """cos 2x + cos 2y + 0.57 cos(2x - 2y), on the torus of period π.

    >>> int(hs.classify(hs.models.minyaev_quapp(), [0, 0]).index)
    2
    """
    return Energy(_minyaev_quapp, space=Torus(np.pi))


def _eckhardt(point: Array) -> Array:
    x, y = _pair(point)
    sides = jnp.exp(-(x**2) - (y + 1) ** 2) + jnp.exp(-(x**2) - (y - 1) ** 2)
    return sides + 4 * jnp.exp(-1.5 * (x**2 + y**2)) + y**2 / 2


def eckhardt() -> Energy:
    """Three Gaussian hills in a channel: a maximum, two saddles and no minimum.

    >>> int(hs.classify(hs.models.eckhardt(), [0, 0]).index)
    2
    """
    return Energy(_eckhardt)


# Each Gaussian's height, coefficients of dx², dx dy and dy², and centre.
_GAUSSIANS = (
    (-200, -1, 0, -10, 1, 0),
    (-100, -1, 0, -10, 0, 0.5),
    (-170, -6.5, 11, -6.5, -0.5, 1.5),
    (15, 0.7, 0.6, 0.7, -1, 1),
)


def _muller_brown(point: Array) -> Array:
    x, y = _pair(point)
    height, a, b, c, x0, y0 = np.array(_GAUSSIANS, point.dtype).T
    dx, dy = x - x0, y - y0
    return jnp.sum(height * jnp.exp(a * dx**2 + b * dx * dy + c * dy**2))


def muller_brown() -> Energy:
    """The four-Gaussian surface of Müller and Brown: three minima and two saddles.

    >>> round(float(hs.find_saddle(hs.models.muller_brown(), [-0.5, 1.5], 0).energy), 1)
    -146.7
    """
    return Energy(_muller_brown)


def _butterfly(point: Array) -> Array:
    x, y = _pair(point)
    return x**4 - 1.5 * x**2 * y**2 + y**4 - 2 * y**3 + y**2 + x**2 * y - 2 * x**2


def butterfly() -> Energy:
    """x⁴ - 1.5x²y² + y⁴ - 2y³ + y² + x²y - 2x²: four minima, four saddles and a maximum.

    >>> int(hs.classify(hs.models.butterfly(), [0, 0.5]).index)
    2
    """
    return Energy(_butterfly)


def _hypercube(x: Array) -> Array:
    return jnp.sum(np.arange(1, x.size + 1, dtype=x.dtype) * (x.ravel() ** 2 - 1) ** 2)


def hypercube() -> Energy:
    """Σ i (xᵢ² - 1)² in any dimension: the 3ᴺ points of {-1, 0, 1}ᴺ, of index the count of zeros.

    >>> int(hs.classify(hs.models.hypercube(), [0, 1, 0, 0]).index)
    3
    """
    return Energy(_hypercube)


def _stiff_rosenbrock(x: Array) -> Array:
    weights = np.where(np.arange(len(x)) < 5, -50000, 1).astype(x.dtype)
    valley = 100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2
    return jnp.sum(valley) + jnp.sum(weights * jnp.arctan(x - 1) ** 2)


def stiff_rosenbrock() -> Energy:
    """Rosenbrock's chain, with five coordinates made steeply unstable: x = 1 has index 5.

    >>> int(hs.classify(hs.models.stiff_rosenbrock(), np.ones(20)).index)
    5
    """
    return Energy(_stiff_rosenbrock)
