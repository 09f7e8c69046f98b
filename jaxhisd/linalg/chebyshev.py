"""A step of the second-order Runge-Kutta-Chebyshev scheme (Sommeijer, Shampine and Verwer, 1998).

Its s stages are stable up to a step of 0.65 s²/|λ|, so a stiff grid needs no linear solve.
"""

from collections.abc import Callable

from jax import Array

from jaxhisd.arrays import xp

MOST_STAGES = 200  # beyond this, rounding within a step grows


def longest_step(radius: Array) -> Array:
    """For a Jacobian of this spectral radius."""
    return 0.6 * MOST_STAGES**2 / radius


def stages_for(h: Array, radius: Array) -> Array:
    return xp.nan_to_num(1 + xp.floor(xp.sqrt(1 + 1.54 * h * radius)), nan=2)


def chebyshev_step(f: Callable, y: Array, slope: Array, h: Array, s: Array) -> tuple[Array, Array]:
    """The new y and its slope; or the first stage at which the slope is not finite."""
    excess = 2 / 13 / s**2
    w0, root = 1 + excess, xp.sqrt(excess * (2 + excess))
    angle = s * xp.log1p(excess + root)
    w1 = root**2 / (s * root / xp.tanh(angle) - w0)
    b = 1 / (2 * w0) ** 2

    def stage(carry: tuple) -> tuple:
        # t holds the Chebyshev polynomial and its two derivatives at w0, then the weight b.
        j, _, _, d, d_old, t, t_old = carry
        rate = f(y + d)
        t0 = 2 * w0 * t[0] - t_old[0]
        t1 = 2 * w0 * t[1] - t_old[1] + 2 * t[0]
        t2 = 2 * w0 * t[2] - t_old[2] + 4 * t[1]
        bj = t2 / t1**2
        push = h * w1 * (rate - (1 - t[3] * t[0]) * slope)
        new = 2 * bj / t[3] * (w0 * d + push) - bj / t_old[3] * d_old
        return j + 1, d, rate, new, d, xp.stack([t0, t1, t2, bj]), t

    zero, one = xp.zeros_like(h), xp.ones_like(h)
    first = xp.stack([w0, one, zero, b]), xp.stack([one, zero, zero, b])
    start = zero, y, slope, b * w1 * h * slope, xp.zeros_like(y), *first
    _, d, rate, *_ = xp.while_loop(
        lambda carry: (carry[0] < s) & xp.isfinite(carry[2]).all(), stage, start
    )
    return y + d, rate
