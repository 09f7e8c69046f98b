"""From the states that a user names to a measured problem, and to the minima below them."""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.run import Timer
from jaxhisd.landscape.running.departures import Departure
from jaxhisd.landscape.running.flows import released
from jaxhisd.landscape.running.kernels import Kernels
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.running.thrift import search_ahead
from jaxhisd.landscape.storage.records import Record
from jaxhisd.measure.audit import audit
from jaxhisd.measure.structure import with_structure
from jaxhisd.measure.survey import Measured, first_radius, measure_before
from jaxhisd.paths import band
from jaxhisd.paths.allowance import Allowance
from jaxhisd.problem.binding import Located, as_system, bind
from jaxhisd.problem.black_box.budget import raise_failure
from jaxhisd.problem.layout import Layout, as_arrays
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import require_concrete
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status

_SAVES = 64, 2048  # states that are kept of a descent: of an energy's, and at most of a spiral
_SPIRAL_NUMBERS = 2**16


def saves_for(problem: Problem) -> int:
    spiral = np.clip(2 * (_SPIRAL_NUMBERS // 2 // problem.layout.size), *_SAVES)
    return _SAVES[0] if problem.system.is_gradient else int(spiral)


def bind_states(system: Any, args: PyTree, **given: Any) -> tuple[Problem, np.ndarray]:
    """The problem, and as flat rows the states, which may be given as points or as ASE atoms."""
    system = as_system(system)
    states: dict[str, Any] = {}
    for name, state in given.items():
        x = state.x if isinstance(state, Located) else state
        require_concrete(system, x, args)
        states[name] = system.state_of(x, name, next(iter(states.values()), None))
    (first, x), *others = states.items()
    problem, row = bind(system, x, args, first)
    rows = [row]
    for name, x in others:
        other = Layout.of(as_arrays(x, name))
        if (other.treedef, other.shapes) != (problem.layout.treedef, problem.layout.shapes):
            raise ValueError(
                f"{name} has shape {other.shapes} but {first} has {problem.layout.shapes}; "
                "give two states of the same system."
            )
        rows.append(bind(system, x, args, name, like=problem.layout)[1].astype(row.dtype))
    return problem, np.array(rows)


def measured_at(
    problem: Problem, x: np.ndarray, name: str, timer: Timer, compiled: bool = True
) -> tuple[Problem, np.ndarray]:
    """The measured problem with its kernels compiled, and x in its units."""
    problem = with_structure(problem, x)

    def jobs(measured: Measured) -> list:
        kernels = Kernels(
            problem.using(measured.scales), x.dtype, timer.deadline(), saves_for(problem)
        )
        if problem.system.on_host:
            return []
        string = band.preparation(kernels.problem, Allowance.of(kernels).images, x.dtype)
        return [*kernels.preparations(trials=False), string]

    measured = measure_before(problem, x, jobs if compiled else lambda _: [])
    audit(problem, x, name, measured)
    return problem.using(measured.scales), np.asarray(measured.x)


def _goal(x: np.ndarray, index: int, radius: float) -> Goal:
    return Goal(x, index, x[None][:0], radius, True)


def relax_ahead(ledger: Ledger, xs: list[np.ndarray]) -> None:
    """Where calls can overlap, make those now with which `reach` will relax these states."""
    problem = ledger.problem
    if problem.system.on_host:
        search_ahead(ledger.kernels, [_goal(x, 0, float(first_radius(problem, x))) for x in xs])


def reach(ledger: Ledger, x: np.ndarray, index: int, name: str) -> tuple[Record, np.ndarray] | str:
    """The point of this index that x leads to, and its copy beside x; or else why there is none."""
    problem, kernels = ledger.problem, ledger.kernels
    radius = float(first_radius(problem, x))

    def search(x: np.ndarray) -> tuple[Record | None, np.ndarray, Any]:
        [end], arrivals = ledger.run([Departure(_goal(x, index, radius))])
        return (
            end if end and end.index == index else None,
            x + arrivals.end.displacement[0],
            arrivals,
        )

    end, place, arrivals = search(x)
    status = Status(arrivals.status[0])
    if status == Status.UNDEFINED and arrivals.counts.steps[0] == 0 and not kernels.is_late:
        raise_failure(problem.system)
        raise ValueError(f"{name} is no usable state. {_explained(status)}")
    # A long search may have left the basin, and in a field it does not follow the flow at all.
    flows = not problem.system.is_gradient or not (
        kernels.jacobian.tracked or kernels.is_quasi_newton
    )
    if index == 0 and flows and (end is None or np.linalg.norm(place - x) > radius):
        rest = released(ledger, x, radius)
        if rest is not None:
            end, place, _ = search(rest)
        elif not problem.system.is_gradient:
            return "The flow from it comes to no rest, as on a cycle. Give a stable point."
    if end is not None:
        return end, place
    status = Status.WRONG_INDEX if status == Status.SUCCESS else status
    return _explained(status)


def _explained(status: Status) -> str:
    """The reason alone, since the remedies for a search name arguments that only it has."""
    return str(status).partition(". ")[0].rstrip(".") + ". Give a state nearer to the point."
