"""Which links make the lowest route, and which gaps are most worth closing."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from jaxhisd.landscape.minimax import Way, minimax_route, shortest_route
from jaxhisd.paths.network import Link, Node

_RETRY = 3  # a gap counts as this much longer, squared, for each string that failed to close it
_MOST_RETRIES = 100  # that count, so that a long run cannot overflow


@dataclass(eq=False)
class Gap:
    """Two minima that may be linked, each in the pose in which it is near the other."""

    ends: tuple[Node, ...]
    shores: tuple[np.ndarray, ...]
    width: float
    tries: int = 0

    @property
    def weight(self) -> float:
        return self.width**2 * _RETRY ** min(self.tries, _MOST_RETRIES)


Step = tuple[Link | Gap, bool]  # and whether it is taken from its second end to its first


def parts(nodes: list[Node], links: Iterable[Link]) -> DisjointSet:
    """The nodes, in sets that the links join."""
    sets = DisjointSet(nodes)
    for link in links:
        sets.merge(*link.ends)
    return sets


def lowest_route(links: list[Link], a: Node, b: Node) -> list[Step] | None:
    """Of the chains whose highest saddle is lowest, one with the fewest saddles."""
    return minimax_route([_way(link, link.height) for link in links], a.id, b.id)


def likeliest_route(links: list[Link], gaps: list[Gap], a: Node, b: Node) -> list[Step]:
    """The chain whose gaps have the least squared widths, so that many short ones beat a long one.

    This is the rule of Carr, Trygubenko and Wales (2005).
    """
    free = min((gap.weight for gap in gaps), default=1.0) / (1 + len(links)) ** 2
    ways = [_way(gap, gap.weight) for gap in gaps] + [_way(link, free) for link in links]
    return shortest_route(ways, a.id, b.id)


def _way(step: Link | Gap, weight: float) -> Way:
    return Way(tuple(node.id for node in step.ends), weight, step)
