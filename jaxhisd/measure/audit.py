"""Testing that a start fits the declared space, and a system its declared symmetry."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import central_difference, eps, has_float64, norm
from jaxhisd.measure.sampling import sample
from jaxhisd.measure.survey import Measured, measure_on_host
from jaxhisd.parallel.launch import launch
from jaxhisd.problem.evaluation.transfer import on_host
from jaxhisd.problem.layout import is_traced
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.group import SLIGHT, Group, SmoothSample, Symmetry
from jaxhisd.problem.system import flat_like

_SLACK = 100  # times its noise, the force may differ between two images of a point
_LEAST_MISFIT = 1e-6, 1e-3  # that is refused: constants are rounded, and a black box has grids
_SINGLE_MISFIT = 0.03  # more is allowed where the user's maps may have computed in float32
_OFFSETS = 1, -1, 0.1, -0.1, 0.01, -0.01  # of the length, until the force is defined there


def audit(problem: Problem, x: Any, name: str = "x0", measured: Measured | None = None) -> None:
    """The checks that need numbers. They are skipped under `jit`, where there are none."""
    system = problem.system
    if is_traced((problem, x)) or not (system.symmetry or system.space.curved):
        return
    with jax.core.eval_context():
        if measured is None or is_traced(measured):
            measured = measure_on_host(problem, x)
        if not np.isfinite(measured.x).all():
            raise ValueError(
                f"{name} cannot be moved onto the space {system.space}. Start nearer to it, with "
                "no zero vector, and give constraints whose gradients are independent."
            )
        if system.symmetry and not system.has_model:  # which has audited itself when it was bound
            problem = problem.using(measured.scales)
            if fault := fault_of_symmetry(problem, system.symmetry, np.asarray(measured.x)):
                raise ValueError(fault)


def fault_of_symmetry(problem: Problem, groups: Sequence[Group], x0: np.ndarray) -> str:
    """Empty if the force commutes with sample transformations, at a generic point near x0."""
    layout, rng = problem.layout, np.random.default_rng(0)
    length, noise = float(problem.scales.length), float(problem.scales.noise)
    problem = problem.using(on_host(problem.scales)).with_scales(invariants=None)

    def force_at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, _, forces = sample(problem, x[None].astype(x0.dtype))
        return points[0].astype(float), forces[0].astype(float)

    def moved(transform: Callable, x: np.ndarray, name: str) -> np.ndarray:
        image = flat_like(layout, transform(layout.state(problem.to_user(x))), name)
        return problem.from_user(np.asarray(image, dtype=float))

    offset = length / len(x0) ** 0.5 * rng.normal(size=x0.shape)
    for part in _OFFSETS:
        x, force = force_at(x0 + part * offset)
        if 0 < (size := float(np.linalg.norm(force))) < np.inf:
            break
    else:
        return ""  # the search itself reports a bad start
    allowed = max(
        _LEAST_MISFIT[problem.system.on_host], _SLACK * eps(x0) ** 0.75, _SLACK * noise / size
    )
    # The maps keep distances in the user's units, where they turn a force as they do a step.
    push = problem.from_user(problem.force_to_user(force))
    nudge = 1e-5 * max(float(np.linalg.norm(x)), length) / np.linalg.norm(push)
    for group in groups:
        for name, transform in group.samples(layout.state(problem.to_user(x)), rng):
            mapping = functools.partial(moved, transform, name=name)
            image, change = mapping(x), central_difference(mapping, x, push, nudge)
            turned = problem.force_from_user(problem.to_user(change))
            misfit = float(np.linalg.norm(force_at(image)[1] - turned)) / size
            if not misfit <= allowed + (not has_float64()) * _SINGLE_MISFIT:
                return _lacking(group, name, misfit)
        for smooth in group.smooth_samples(layout.state(problem.to_user(x0)), rng):
            if (misfit := _smooth_misfit(problem, smooth, x0.dtype)) > max(allowed, SLIGHT):
                return _lacking(group, smooth.name, misfit)
        if isinstance(group, Symmetry) and group.zero_modes:
            misfit = misfit_of_motions(problem, (group,), x.astype(x0.dtype))
            if not misfit <= max(allowed, SLIGHT * group.approximate):
                slight = not group.approximate and misfit <= SLIGHT and problem.system.is_gradient
                return (
                    "The system does not have the symmetry Symmetry(zero_modes=...): moving along "
                    f"a mode changes the force by {misfit:.2g} of its scale. Correct or remove the "
                    f"mode{', or pass approximate=True if a grid is the cause' * slight}."
                )
    return ""


def _lacking(group: Group, name: str, misfit: float) -> str:
    return (
        f"The system does not have the symmetry {group}: {name} changes the force by "
        f"{misfit:.2g} of its size. Remove the symmetry, or correct the system."
    )


def _smooth_misfit(problem: Problem, smooth: SmoothSample, dtype: np.dtype) -> float:
    """NaN where the system is undefined at the sample's state, which then shows nothing."""

    def force_at(state: np.ndarray) -> np.ndarray:
        x = problem.from_user(problem.layout.flatten(state)).astype(dtype)
        force = problem.force_to_user(sample(problem.probing(), x[None])[2][0])
        return smooth.window * problem.layout.unflatten(force.astype(float))

    turned = smooth.transform(force_at(smooth.state))
    found = force_at(smooth.transform(smooth.state))
    size = float(np.linalg.norm(turned))
    return float(np.linalg.norm(found - turned)) / size if size > 0 else np.nan


def misfit_of_motions(problem: Problem, groups: tuple, x: np.ndarray) -> float:
    """How far the motions of these groups are from commuting with the force at a generic x."""
    problem = eqx.tree_at(lambda p: p.system.symmetry, problem, groups)
    return float(launch(_commutators, problem.with_scales(motions=None, invariants=None), x))


def _commutators(problem: Problem, x: Array) -> Array:
    here = Local(problem, x)
    force, product = here.whole_force, here.jvp
    modes, turned = jax.jvp(lambda y: jnp.stack(problem.generators(y)), (x,), (force,))
    if problem.system.is_gradient:  # an energy need only be level along the mode
        misfits = jnp.abs(jnp.sum(modes * force, axis=1)) / norm(force)
    else:
        scale = norm(product(force)) / norm(force) + norm(force) / problem.scales.length
        misfits = norm(jax.vmap(product)(modes) - turned) / scale
    return jnp.max(misfits) / jnp.max(norm(modes))
