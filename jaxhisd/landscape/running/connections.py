"""Confirming an edge by the path of the dynamics along it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.running.departures import directions
from jaxhisd.landscape.running.flows import Trip, arrive, travel, trip_from
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.running.profiles import is_broken, profile
from jaxhisd.landscape.storage.records import Edge
from jaxhisd.problem.problem import Problem

_SAVES = 256


@dataclass(frozen=True, eq=False)
class Connection:
    """The path of the dynamics along an edge.

    Attributes:
        edge: The edge as it now stands in the landscape. A descent from index 1 that is cut by a
            region where the system is undefined has been removed from it.
        confirmed: Whether the dynamics came to rest at the target that the edge had before.
        x: The states along the path, from the source on.
        energy, arclength: The profile along it.
    """

    edge: Edge
    confirmed: bool
    x: PyTree
    energy: np.ndarray
    arclength: np.ndarray


def arclength_of(problem: Problem, path: np.ndarray) -> np.ndarray:
    """Along states in the user's units, in the user's metric."""
    steps, metric = np.diff(path, axis=0), problem.system.metric
    squares = np.sum(steps * np.asarray(steps if metric is None else metric.times(steps)), axis=1)
    return np.r_[0, np.cumsum(np.sqrt(squares))]


def _trip_along(ledger: Ledger, edge: Edge) -> Trip:
    source, target = (ledger.contents.records[i] for i in edge[:2])
    if source.index == 0:
        raise ValueError(
            "edge joins two stable points, so no dynamics leaves its source; only a search that "
            "jumped led there. Confirm the edges of a saddle instead."
        )
    [site], way = ledger.sites([source]), ledger.problem.from_user(target.x - source.x)
    unstable = directions(site)[: source.index]
    if edge.branch:
        heading = np.sign(edge.branch) * unstable[abs(edge.branch) - 1]
        others = np.delete(unstable, abs(edge.branch) - 1, axis=0)
    else:
        toward = unstable @ way
        toward = toward if toward.any() else np.ones_like(toward)
        heading = toward @ unstable / np.linalg.norm(toward)
        others = np.linalg.svd(toward[None])[2][1:] @ unstable
    return trip_from(ledger, site, float(np.linalg.norm(way)), heading, others[: target.index])


def confirm(ledger: Ledger, edge: Edge) -> Connection:
    """Integrate the dynamics of the target's index from the source, and update the edge."""
    problem, trip, edges = ledger.problem, _trip_along(ledger, edge), ledger.contents.edges
    [flow] = travel(ledger, [trip], _SAVES)
    [(end, reached, *_)] = arrive(ledger, [trip], [flow])
    _, energy, defined = profile(problem, flow.path)
    broken = flow.blocked or not defined.all() or is_broken(problem, flow.path)
    new, confirmed = edge._replace(kind="search") if broken else edge, False
    if end is not None and reached and not broken:
        new, confirmed = Edge(edge.source, end.id, "flow", edge.branch), end.id == edge.target
    if edge in edges and broken and trip.source.record.index == 1:
        edges.remove(edge)  # routes take any edge of such a saddle for a descent
    elif edge in edges:
        edges[edges.index(edge)] = new
    elif new != edge:
        edges.append(new)
    path = problem.to_user(flow.path)
    return Connection(
        new, confirmed, problem.layout.state(path), energy, arclength_of(problem, path)
    )
