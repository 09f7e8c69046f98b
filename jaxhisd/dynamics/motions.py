"""Moving a state along the declared zero modes, so that it stays on its orbit."""

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import dot, norm
from jaxhisd.problem.problem import Problem

_STEPS = 4  # of Runge-Kutta's scheme, and then twice as many
_WEIGHTS, _AHEAD = (1 / 6, 1 / 3, 1 / 3, 1 / 6), (1 / 2, 1 / 2, 1, 0)


def slide(problem: Problem, x: Array, step: Array) -> tuple[Array, Array, Array]:
    """Follow the part of `step` that lies along the zero modes, for one unit of time.

    Returns the end, its zero modes, and how far from it half as many steps lead.
    """

    def zero_modes(y: Array) -> Array:
        modes = problem.zero_modes(y)
        return y[None][:0] if modes is None else modes

    def end(count: Array) -> Array:
        def advance(_: Array, y: Array) -> Array:
            def stage(shift: Array, ahead: Array) -> tuple[Array, Array]:
                modes = zero_modes(y + shift)
                change = dot(dot(modes, step), modes) / count.astype(x.dtype)
                return ahead * change, change

            changes = xp.scan(stage, 0 * y, xp.array(_AHEAD, x.dtype))[1]
            return y + dot(xp.array(_WEIGHTS, x.dtype), changes)

        return problem.retract(xp.fori_loop(0, count, advance, x))

    coarse, fine = xp.map(end, xp.array([_STEPS, 2 * _STEPS]))
    return fine, zero_modes(fine), norm(fine - coarse)
