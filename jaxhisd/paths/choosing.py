"""Which links make the lowest route, and which gaps are most worth closing."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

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


def lowest_route(nodes: list[Node], links: list[Link], a: Node, b: Node) -> list[Step] | None:
    """Of the chains whose highest saddle is lowest, one with the fewest saddles."""
    sets, ranked = DisjointSet(nodes), sorted(links, key=lambda link: link.height)
    for link in ranked:
        sets.merge(*link.ends)
        if sets.connected(a, b):
            low = [one for one in ranked if one.height <= link.height]
            return _shortest(
                [(one, 1 + rank / len(low) ** 2) for rank, one in enumerate(low)], a, b
            )
    return None


def likeliest_route(links: list[Link], gaps: list[Gap], a: Node, b: Node) -> list[Step]:
    """The chain whose gaps have the least squared widths, so that many short ones beat a long one.

    This is the rule of Carr, Trygubenko and Wales (2005).
    """
    weighted: list[tuple[Link | Gap, float]] = [(gap, gap.weight) for gap in gaps]
    free = min((gap.weight for gap in gaps), default=1.0) / (1 + len(links)) ** 2
    return _shortest(weighted + [(link, free) for link in links], a, b)


def _shortest(weighted: list[tuple], a: Node, b: Node) -> list[Step]:
    import networkx

    graph = networkx.Graph()
    for way, weight in sorted(weighted, key=lambda pair: -pair[1]):  # the lightest overwrites
        graph.add_edge(*(node.id for node in way.ends), way=way, weight=weight)
    ids = networkx.shortest_path(graph, a.id, b.id, weight="weight")
    ways = [graph.edges[pair]["way"] for pair in itertools.pairwise(ids)]
    return [(way, way.ends[0].id != start) for way, start in zip(ways, ids, strict=False)]
