"""Warning of a time step beyond the scheme's stability limit."""

import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.dynamics.integrate import Plan
from jaxhisd.linalg.backend import mapped
from jaxhisd.linalg.vectors import inner, norm, scatter, unit
from jaxhisd.parallel.launch import execute
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.warning import warn


def spectral_range(here: Local, iterations: int = 20) -> tuple[Array, Array]:
    """The spectral radius of J and the width of its spectrum, both from below."""
    start = unit(here.project(scatter(here.x.shape, here.x.dtype)))

    def farthest(centre: Array, _: None) -> tuple[Array, Array]:
        def power(_: Array, carry: tuple) -> tuple:
            v, _, growth = carry
            image = here.relaxation(v) - centre * v
            # Averaging evens out the swings that a complex pair causes.
            mean = xp.where(growth > 0, growth**0.75 * norm(image) ** 0.25, norm(image))
            return unit(here.project(image)), inner(v, image), mean

        zero = xp.zeros_like(centre)
        _, quotient, growth = xp.fori_loop(0, iterations, power, (start, zero, zero))
        return xp.where(quotient < 0, -growth, growth), growth

    radius, width = xp.scan(farthest, xp.zeros((), start.dtype), length=2)[1]
    return radius, width


def _ranges(problem: Problem, xs: Array) -> tuple[Array, Array]:
    return mapped(lambda x: spectral_range(Local(problem, x)), xs)


def warn_if_unstable(problem: Problem, plan: Plan, xs: np.ndarray) -> None:
    """Check a few of the saved positions `xs`, whose first is the start."""
    limit = plan.scheme.stability
    if limit is None:
        return
    rows = np.linspace(0, len(xs) - 1, 2 if problem.scales.cost else 4).round().astype(int)
    radius, width = map(np.asarray, execute(_ranges, problem, np.asarray(xs)[rows]))
    # The frame relaxes at the differences between eigenvalues.
    turns = plan.index > 0 and problem.dimension > 1 and problem.system.is_gradient
    rates = np.maximum(plan.dynamics.beta * radius, turns * plan.dynamics.gamma * width)
    dt = float(min(plan.clock.dt, plan.clock.t_end))
    beyond = rates[np.isfinite(rates) & (rates * dt > limit)]
    if beyond.size:
        warn(
            f"dt = {dt:.3g} is beyond the stability limit of {type(plan.scheme).__name__}, about "
            f"{limit / beyond[0]:.3g} on this path. Reduce dt, or use scheme=hs.SemiImplicit() or "
            "hs.Adaptive().",
            RuntimeWarning,
        )
