"""Which way of knowing the Jacobian suits a problem."""

from jaxhisd.curvature.dense import Dense
from jaxhisd.curvature.limited_memory import LimitedMemory
from jaxhisd.curvature.products import DENSE_SHARE, FIELD_SPARES, Products
from jaxhisd.curvature.protocol import Jacobian
from jaxhisd.curvature.quasi_newton import QuasiNewton
from jaxhisd.curvature.sparse import SPARE_MODES, Sparse
from jaxhisd.curvature.sparse_field import SparseField
from jaxhisd.linalg.tracking import GUARDS
from jaxhisd.problem.problem import Problem

_LARGEST_MODEL = 1000  # unknowns, beyond which the secant model takes seconds for each step
_LARGEST_GUESS = 3000  # the same for steps from a system's own guess, which are few enough
_MOST_MODEL_NUMBERS = 2**24  # in a limited-memory Hessian, of which a step makes several copies
_TRACED_SPARES = 10  # under jit, a verdict cannot ask for more modes afterwards
# Room for modes up to here costs less than compiling again for a wider block.
_FREE_NUMBERS, _MOST_FREE_MODES = 2**15, 32
_MOST_BYTES = 2**28  # for one block of modes
_LAST_RESORT = 2048  # unknowns, up to which modes that did not converge are found from the matrix
_AFFORDABLE = 100, 4096  # one point may have its matrix formed at 100 unknowns a mode, to this size


def _free_modes(problem: Problem) -> int:
    return min(_FREE_NUMBERS // problem.layout.size, _MOST_FREE_MODES)


def holding(problem: Problem, modes: int, dense: bool | None = None) -> Jacobian:
    """One that holds at least this many modes; `dense` is the user's own choice."""
    if dense is None and problem.scales.pattern is not None:
        kind = Sparse if problem.system.is_gradient else SparseField
        return kind(max(modes + SPARE_MODES, _free_modes(problem)), problem.scales.pattern)
    return Dense() if (problem.is_small if dense is None else dense) else Products(modes)


def with_fewest_calls(problem: Problem, modes: int, dense: bool | None = None) -> Jacobian:
    """The same for Newton's steps or a verdict, which can do with a model of a black box."""
    system = problem.system
    suited = system.on_host and (problem.is_small or system.preconditioner is None)
    if dense is None and suited and problem.layout.size <= _LARGEST_MODEL:
        return QuasiNewton()
    return holding(problem, modes, dense)


def for_search(
    problem: Problem, index: int, dense: bool | None, traced: bool, solves: bool
) -> tuple[Jacobian, Jacobian]:
    """One for the steps towards a point of this index, and one for its verdict.

    A factor is repaid only by steps that solve with it.
    """
    block = index + GUARDS + 2  # the first stable mode, and one that shows where they end
    spares = traced * _TRACED_SPARES + (0 if problem.system.is_gradient else 2 * FIELD_SPARES)
    if solves and isinstance(with_fewest_calls(problem, block, dense), QuasiNewton):
        model = QuasiNewton(lowest_only=problem.system.has_model)
        return model, model
    if dense is None and DENSE_SHARE * index > problem.layout.size:
        dense = True
    stepping = problem if solves else problem.with_scales(pattern=None)
    return holding(stepping, block, dense), with_fewest_calls(problem, block + spares, dense)


def room_to_climb(problem: Problem, stepping: Jacobian, index: int) -> int:
    """The rows of a search's frame. With spare ones, the same kernel serves other indices."""
    if isinstance(stepping, Products):  # its block changes with the index anyway
        return index
    return max(index, min(problem.dimension, _free_modes(problem)))


def for_approach(problem: Problem, stepping: Jacobian, index: int) -> Jacobian | None:
    """A model that takes a black box to the point, for `stepping` to finish; None if none pays."""
    system, size = problem.system, problem.layout.size
    suited = system.on_host and system.is_gradient and system.preconditioner is None
    if not (suited and isinstance(stepping, Products)):
        return None
    if system.has_model:
        return QuasiNewton() if size <= _LARGEST_GUESS else None
    model = LimitedMemory(index + GUARDS)
    return model if model.rows * size <= _MOST_MODEL_NUMBERS else None


def for_one_more_verdict(
    last: Jacobian, too_few: bool, size: int, itemsize: int
) -> Jacobian | None:
    """What to try when `last` held too few modes or did not converge; None if nothing is left."""
    if not too_few:
        return last.fallback() or (Dense() if last.tracked and size <= _LAST_RESORT else None)
    if 2 * last.tracked * size * itemsize > _MOST_BYTES:
        return None
    affordable = size <= min(_AFFORDABLE[0] * last.tracked, _AFFORDABLE[1])
    return Dense() if affordable else last.wider(size)


def is_light(problem: Problem, jacobian: Jacobian) -> bool:
    """Whether a step takes few operations. Without help, an iteration for modes takes thousands."""
    system = problem.system
    helped = system.is_gradient and problem.is_aided and problem.scales.pattern is None
    return system.on_host or helped or not isinstance(jacobian, Products)
