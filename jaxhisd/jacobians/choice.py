"""Which way of knowing the Jacobian suits a problem."""

from jaxhisd.jacobians.dense import Dense
from jaxhisd.jacobians.products import DENSE_SHARE, FIELD_SPARES, Products
from jaxhisd.jacobians.protocol import Jacobian
from jaxhisd.linalg.tracking import GUARDS
from jaxhisd.systems.problem import Problem

# The unknowns up to which the matrix is formed. A field's spectrum is harder to iterate for.
_DENSE_ENERGY, _DENSE_DEAR_ENERGY, _DENSE_FIELD = 300, 16, 500
_TRACED_SPARES = 10  # under jit, a verdict cannot ask for more modes afterwards
_MOST_BYTES = 2**28  # for one block of modes
_AFFORDABLE = 100, 4096  # one point may have its matrix formed at 100 unknowns a mode, to this size


def holding(problem: Problem, modes: int, dense: bool | None = None) -> Jacobian:
    """One that holds at least this many modes; `dense` is the user's own choice."""
    if dense is None:
        energy = _DENSE_DEAR_ENERGY if problem.scales.cost else _DENSE_ENERGY
        dense = problem.layout.size <= (energy if problem.system.is_gradient else _DENSE_FIELD)
    return Dense() if dense else Products(modes)


def for_search(
    problem: Problem, index: int, dense: bool | None, traced: bool
) -> tuple[Jacobian, Jacobian]:
    """One for the steps towards a point of this index, and one for its verdict."""
    if dense is None and DENSE_SHARE * index > problem.layout.size:
        dense = True
    block = index + GUARDS + 2  # the first stable mode, and one that shows where they end
    spares = traced * _TRACED_SPARES + (0 if problem.system.is_gradient else 2 * FIELD_SPARES)
    return holding(problem, block, dense), holding(problem, block + spares, dense)


def for_one_more_verdict(last: Jacobian, size: int, itemsize: int) -> Jacobian | None:
    """What to try when `last` held too few modes; None if that would not fit."""
    if 2 * last.tracked * size * itemsize > _MOST_BYTES:
        return None
    affordable = size <= min(_AFFORDABLE[0] * last.tracked, _AFFORDABLE[1])
    return Dense() if affordable else last.wider(size)
