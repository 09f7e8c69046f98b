"""Routes between minima, over a list of the ways that join two of them."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

from scipy.cluster.hierarchy import DisjointSet


class Way(NamedTuple):
    ends: tuple[int, ...]  # the numbers of two minima
    weight: float
    label: Any


Route = list[tuple[Any, bool]]  # labels, and whether each way is taken from its second end


def minimax_route(ways: Iterable[Way], start: int, end: int) -> Route | None:
    """Of the routes whose heaviest way is lightest, one with the fewest ways."""
    ranked = sorted(ways, key=lambda way: way.weight)
    sets = DisjointSet([start, end, *(node for way in ranked for node in way.ends)])
    for heaviest in ranked:
        sets.merge(*heaviest.ends)
        if sets.connected(start, end):
            low = [way for way in ranked if way.weight <= heaviest.weight]
            # Each counts as one step, and its rank only breaks a tie.
            steps = [way._replace(weight=1 + rank / len(low) ** 2) for rank, way in enumerate(low)]
            return shortest_route(steps, start, end)
    return None


def shortest_route(ways: Iterable[Way], start: int, end: int) -> Route:
    import networkx

    graph = networkx.Graph()
    graph.add_node(start)
    for way in sorted(ways, key=lambda way: -way.weight):  # the lightest overwrites
        graph.add_edge(*way.ends, way=way, weight=way.weight)
    nodes = networkx.shortest_path(graph, start, end, weight="weight")
    taken = [(graph.edges[pair]["way"], pair[0]) for pair in itertools.pairwise(nodes)]
    return [(way.label, way.ends[0] != first) for way, first in taken]
