"""Minimising the action on one mesh, by damped Newton steps from conjugate gradients."""

from collections.abc import Callable, Generator

import numpy as np

from jaxhisd.paths.action.functional import Trial
from jaxhisd.paths.action.preconditioner import Preconditioner, Solve

_MOST_STEPS, _MOST_PRODUCTS, _MOST_HALVINGS = 40, 60, 12
_FORCING = 0.05  # the relative residual at which conjugate gradients stop
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e6
_FLATTEST = 0.1  # of the preconditioner's curvature: the least by which a slope is divided


def minimise(
    trial: Trial, preconditioner: Preconditioner, tol: float, free_duration: bool = True
) -> Generator[None, None, tuple[Trial, bool]]:
    """The lower path, and whether its last steps gained less than `tol`. Yields at each step."""
    damping, idle = _FIRST_DAMPING, 0
    settled = Trial.at_best_duration if free_duration else lambda trial: trial
    trial = settled(trial)
    for _ in range(_MOST_STEPS):
        yield

        def product(v: np.ndarray, trial: Trial = trial, damping: float = damping) -> np.ndarray:
            return trial.hessian_times(v, free_duration) + damping * (trial.mesh.stiffness @ v)

        step = _newton_step(product, preconditioner(trial, damping), trial.gradient)
        slope = -np.vdot(trial.gradient, step)
        if not np.isfinite(slope):
            break
        for halvings in range(_MOST_HALVINGS):
            new = settled(trial.moved(step / 2**halvings))
            if trial.action - new.action >= 0.1 * slope / 2**halvings:
                break
        else:
            new = trial
        small = max(slope / 2 ** (halvings + 1), trial.action - new.action) <= tol * trial.scale
        trial, idle = new, idle + 1 if small else 0
        damping = min(damping * (4**halvings if halvings else 0.2), _MOST_DAMPING)
        if idle == 2:
            return trial, True
    return trial, False


def _newton_step(product: Callable, solve: Solve, gradient: np.ndarray) -> np.ndarray:
    """SciPy's `cg` cannot stop at negative curvature, along which a symmetric path is left."""
    step, residual = np.zeros_like(gradient), -gradient
    direction = solve(residual)
    first = size = np.vdot(residual, direction)
    length = size  # the direction's square, in the preconditioner's norm
    for _ in range(_MOST_PRODUCTS):
        if size <= _FORCING**2 * first:
            break
        image = product(direction)
        curvature = np.vdot(direction, image)
        if not curvature > 0:
            return step + size / np.fmax(-curvature, _FLATTEST * length) * direction
        step, residual = step + size / curvature * direction, residual - size / curvature * image
        smoothed = solve(residual)
        last, size = size, np.vdot(residual, smoothed)
        direction = smoothed + size / last * direction
        length = size + (size / last) ** 2 * length
    return step
