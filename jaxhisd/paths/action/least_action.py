"""The likeliest path between two states under weak noise."""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.run import Timer
from jaxhisd.parallel.lapack import one_blas_thread
from jaxhisd.parallel.progress import progress_bar
from jaxhisd.paths.action import starts
from jaxhisd.paths.action.drift import Drift
from jaxhisd.paths.action.functional import Trial
from jaxhisd.paths.action.noise import whitening
from jaxhisd.paths.action.result import ActionPath
from jaxhisd.paths.action.search import Search
from jaxhisd.paths.ends import bind_states
from jaxhisd.paths.transition import Transition
from jaxhisd.problem.arguments import positive, whole_number
from jaxhisd.problem.binding import as_system, bind, stacked_starts
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import require_concrete

_MOST_UNKNOWNS = 5000  # the preconditioner diagonalises a matrix of this size
_TOL, _ROUNDINGS, _LOOSEST = 1e-5, 1000, 0.01
_PARTS, _FEWEST_STATES = 8, 400  # of each element in the result, and in all
_APART = 1e-4  # of the path's length: nearer states of the result are merged
INTERRUPTED = "The search was interrupted."
_LATE = "The time ran out; raise max_seconds."
_UNDEFINED = "The system is undefined on the first path. In Python, give a guess that goes around."
_UNCONVERGED = (
    "The action has not converged. The system may be rough, undefined beside the path, or too "
    "stiff for its diffusion. Try a larger tol, or another seed."
)


@own_settings()
def least_action(
    field: Any,
    a: PyTree,
    b: PyTree,
    diffusion: Any = None,
    args: PyTree = None,
    *,
    guess: PyTree = None,
    tol: float | None = None,
    max_seconds: float | None = None,
    seed: int = 0,
    name: str | None = None,
    progress: bool | None = None,
) -> ActionPath:
    """Find the likeliest path from a to b for dx = F dt + sqrt(eps) s dW, as eps goes to 0.

    A failure raises nothing: check `success`, and read `message`. Ctrl-C returns what there is.

    Args:
        field: A `Field`, or an energy, which stands for its gradient flow.
        a, b: The two ends, each an x, a point of a landscape or a `Saddle`. They are not relaxed.
        diffusion: The constant matrix s sᵀ: a number, its diagonal shaped like x, or a dense or
            sparse matrix. By default the identity, or the inverse of the system's metric.
        args: Parameters, passed on as `fn(x, args)`.
        guess: The only path to start from: states along a leading axis, an earlier result, or a
            `Transition`. By default the straight line and some random bends of it are tried.
        tol: The relative error of the action; 1e-5 by default, or 1.2e-4 in float32.
        max_seconds: Stop after about this time.
        seed: For the random bends.
        name: A title for figures and files; by default the function's name.
        progress: Forces the progress bar on or off.

    >>> def maier_stein(z):
    ...     x, y = z
    ...     return jnp.array([x - x**3 - 10 * x * y**2, -(1 + x**2) * y])
    >>> path = hs.least_action(hs.Field(maier_stein), [-1.0, 0.0], [1.0, 0.0])
    >>> path.success, round(path.action, 3)
    (True, 0.34)
    """
    timer, seed = Timer.started(max_seconds), whole_number(seed, "seed", 0)
    problem, ends = _bound(field, a, b, args)
    name = problem.system.name if name is None else str(name)
    with np.errstate(all="ignore"), one_blas_thread():  # a trial step may overflow
        drift = Drift(problem, whitening(problem, diffusion), *ends)
        tol = _checked_tol(tol, drift.eps)
        for which, f in zip("ab", drift(drift.whitened(ends)), strict=True):
            if not np.isfinite(f).all():
                raise ValueError(f"{which} is no usable state. The system is undefined there.")
        inner = ends[:0] if guess is None else _guessed(field, guess, args, problem)
        if not drift.end.any():
            x, zeros, same = problem.layout.state(ends), np.zeros(2), "The two ends are the same."
            return ActionPath(x, 0.0, 0.0, True, same, zeros, zeros, name, problem.layout)

        first = starts.polygon(drift, drift.whitened(np.vstack([ends[0], inner, ends[1]])))
        search = Search(first, tol, seed)
        failure = _UNDEFINED
        if np.isfinite(first.action):
            failure = _run(search, guess is not None, timer, progress)
        y, arclength, accumulated = _sampled(search.best.trial)

    x = drift.states(y).astype(problem.dtype)
    x[[0, -1]] = ends
    unit = drift.length * drift.speed
    action, error = float(unit * accumulated[-1]), float(unit * search.best.error)
    if not (failure or np.isfinite(action)):  # the states of the result are the finest sample
        failure = _UNCONVERGED
    if not failure:
        error = min(error, action)  # the least action lies between this one and 0
    return ActionPath(
        x=problem.layout.state(x),
        action=action,
        error=error,
        success=not failure,
        message=failure or f"The action has converged, to within about {error:.0e}.",
        arclength=drift.length * arclength,
        accumulated=unit * accumulated,
        name=name,
        _layout=problem.layout,
    )


def _bound(field: Any, a: PyTree, b: PyTree, args: PyTree) -> tuple[Problem, np.ndarray]:
    system = as_system(field)
    exact = (
        "least_action needs exact second derivatives at many states, which a black box or a "
        "function that calls out of JAX does not give. Write it with jax.numpy. For an energy, "
        "use connect: the action is twice the sum of the climbs along its route."
    )
    if system.on_host:
        raise TypeError(exact)
    problem, ends = bind_states(system, args, a=a, b=b)
    if not problem.system.mode.exact:
        raise TypeError(exact)
    if problem.system.space.curved:
        raise ValueError(
            "least_action takes no constraints, since the noise on a curved space depends on x. "
            "For an energy, use connect: the action is twice the sum of the climbs along its route."
        )
    if problem.system.space.periods(problem.layout).any():
        raise ValueError(
            "least_action does not choose among the ways around a torus. Leave out the space, and "
            "add periods to the second state for each way that you want to compare."
        )
    if problem.layout.size > _MOST_UNKNOWNS:
        raise ValueError(
            f"least_action takes at most {_MOST_UNKNOWNS:,} unknowns, not "
            f"{problem.layout.size:,}. Use a coarser grid."
        )
    return problem, ends


def _checked_tol(tol: Any, eps: float) -> float:
    least = _ROUNDINGS * eps
    if tol is None:
        return max(_TOL, least)
    tol = float(positive(tol, "tol", np.dtype(float)))
    if not least <= tol <= _LOOSEST:
        raise ValueError(
            f"tol must lie between {least:.2g}, which this precision allows, and {_LOOSEST}, "
            f"not {tol:g}."
        )
    return tol


def _guessed(field: Any, guess: Any, args: PyTree, problem: Problem) -> np.ndarray:
    states = guess.x if isinstance(guess, ActionPath | Transition) else guess
    require_concrete(states)
    layout = problem.layout
    if not layout.fits(stacked_starts(states, "guess"), leading=1):
        raise ValueError("guess must hold states that are shaped like a, along a leading axis.")
    return bind(field, states, args, "guess", batch=True, like=layout)[1]


def _run(search: Search, guessed: bool, timer: Timer, progress: bool | None) -> str:
    """Why the search has failed, or nothing."""
    try:
        with progress_bar(progress, desc="least action", unit=" steps") as bar:
            for _ in search.steps(guessed):
                bar.update()
                if timer.is_over:
                    return _LATE
    except KeyboardInterrupt:
        return INTERRUPTED
    return "" if search.best.converged else _UNCONVERGED


def _sampled(trial: Trial) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States along the path, with the length and the geometric action up to each."""
    fine = trial.subdivided(max(_PARTS, _FEWEST_STATES // trial.mesh.count))
    lengths, costs = (
        np.r_[0, np.cumsum(fine.mesh.by_element(shares))]
        for shares in (fine.mesh.weights * fine.speed, fine.geometric_shares)
    )
    kept = np.unique(np.round(lengths / (_APART * lengths[-1])), return_index=True)[1]
    kept[-1] = len(lengths) - 1
    return fine.path(fine.mesh.breaks[kept]), lengths[kept], costs[kept]
