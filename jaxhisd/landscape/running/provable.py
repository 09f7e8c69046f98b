"""What a proof can be about: the force as a function of intervals, and a box."""

import contextlib
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxhisd.landscape.running.limits import Limits
from jaxhisd.landscape.storage.records import Contents
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.group import Symmetry
from jaxhisd.problem.warning import warn

if TYPE_CHECKING:
    from jaxhisd.intervals.function import IntervalFunction

_MOST_UNKNOWNS = 40


def interval_force(problem: Problem) -> "IntervalFunction":
    """In the user's units. Raises ValueError if no proof can be made for this system."""
    from jaxhisd.intervals.function import IntervalFunction  # SciPy's parts are slow to import

    system, size = problem.system, problem.layout.size
    x = jax.ShapeDtypeStruct((size,), problem.dtype)
    if system.on_host:
        raise _refusal("a black box, whose operations cannot be seen", "Write it in JAX")
    if size > _MOST_UNKNOWNS:
        raise _refusal(f"over {_MOST_UNKNOWNS} unknowns, and x has {size}", "Use fewer")
    if system.space.curved:
        raise _refusal(f"the curved space {system.space}", "Use angles on a Torus")
    for group in system.symmetry:
        if jax.eval_shape(lambda x, g=group: list(g.generators(problem.layout.unflatten(x))), x):
            cause = f"the continuous symmetry {group}, under which no point is isolated"
            raise _refusal(cause, "Remove its motions from x")
    return IntervalFunction(problem.with_scales(units=None).force, x)


def drop_stale_proof(problem: Problem, contents: Contents) -> None:
    """A change that leaves all the stored points alone may still add one."""
    if contents.proof is None:
        return
    if any(isinstance(group, Symmetry) and group.matches for group in problem.system.symmetry):
        reason = "A test of the same point cannot be compared with the earlier one"
    else:
        reason = "The function has changed"
        with contextlib.suppress(ValueError):
            if interval_force(problem).digest == contents.proof.digest:
                return
    warn(f"{reason}, so its proof is dropped. Explore with prove=True for a new one.")
    contents.proof = None


def require_isolated(problem: Problem) -> None:
    """For a problem that has been measured."""
    if problem.conserved:
        cause = "a field that conserves a total, so that its equilibria form lines"
        raise _refusal(cause, "Use each total to remove one unknown")


def domain(problem: Problem, limits: Limits) -> np.ndarray:
    """The two corners of the box."""
    if np.isfinite(limits.max_index) or limits.max_energy < np.inf:
        raise _refusal("max_index or max_energy, since it lists every point", "Leave them out")
    box = _explored(problem, limits)
    if not np.isfinite(box[1] - box[0]).all():
        raise ValueError("A proof needs a finite box; give bounds for each open coordinate.")
    return box


def exceeds(problem: Problem, limits: Limits, box: np.ndarray) -> bool:
    """Whether a run with these limits looks beyond the box."""
    lower, upper = _explored(problem, limits)
    return bool(np.any(lower < box[0]) or np.any(upper > box[1]))


def _explored(problem: Problem, limits: Limits) -> np.ndarray:
    """A periodic coordinate without bounds has one period."""
    size, periods = problem.layout.size, problem.system.space.periods(problem.layout)
    box = np.array([np.broadcast_to(corner, size) for corner in (limits.lower, limits.upper)])
    whole = (periods > 0) & np.isinf(box).any(axis=0)
    return np.where(whole, np.outer([0, 1], periods), box)


def _refusal(cause: str, remedy: str) -> ValueError:
    return ValueError(f"There is no proof for {cause}. {remedy}, or do without a proof.")
