"""float64 sine and cosine as polynomials. XLA's CPU backend calls libm once for each element."""

import math

import jax.numpy as jnp
from jax import Array

# π/2 in parts of at most 24 bits, so that their multiples by a whole number below 2²⁹ are exact.
_QUARTER_TURN = (1.570796251296997, 7.549789415861596e-08, 5.390302858158119e-15)
LARGEST = 8e8
_SIN = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 8)]
_COS = [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]


def _horner(coefficients: list[float], z: Array) -> Array:
    total = coefficients[-1] * z
    for coefficient in reversed(coefficients[:-1]):
        total = (total + coefficient) * z
    return total


def sin_and_cos(x: Array) -> tuple[Array, Array]:
    """Right to rounding up to `LARGEST`, and meaningless beyond."""
    turns = jnp.floor(x * (2 / math.pi) + 0.5)
    for part in _QUARTER_TURN:
        x = x - turns * part
    z = x * x
    sin, cos = x + x * _horner(_SIN, z), 1 + _horner(_COS, z)
    quadrant = turns - 4 * jnp.floor(turns * 0.25)
    odd = (quadrant == 1) | (quadrant == 3)
    sin, cos = jnp.where(odd, cos, sin), jnp.where(odd, -sin, cos)
    sign = jnp.where(quadrant >= 2, -1.0, 1.0)
    return sign * sin, sign * cos
