"""The minima and saddles that are known, as a graph whose links the descents have confirmed."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxhisd.landscape.running.branches import branches, descend
from jaxhisd.landscape.running.flows import Leg
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.storage.records import Record
from jaxhisd.paths.images import CheckedAligner
from jaxhisd.problem.symmetries.group import Freedom

_KEPT_BYTES = 2**26  # of paths; the rest are followed again if a route needs them


@dataclass(eq=False)
class Node:
    """A minimum. x is in the measured units."""

    id: int
    record: Record
    x: np.ndarray
    features: np.ndarray
    sweeps: int = 0


@dataclass(eq=False)
class Link:
    """An index-1 saddle, and the minima on its two sides. It has none if a descent failed."""

    record: Record
    x: np.ndarray
    features: np.ndarray
    ends: tuple[Node, ...]
    shores: tuple[np.ndarray, ...] = ()  # where the descents ended, in the pose of x

    @property
    def height(self) -> float:
        return float(np.nan_to_num(self.record.energy))


def _ends_of(legs: tuple[Leg, Leg]) -> tuple[Leg, Leg]:
    first, second = (leg._replace(path=leg.path[[0, -1]]) for leg in legs)
    return first, second


class Network:
    """Copies of a point are one node if a motion within `freedom` takes one to the other."""

    def __init__(self, ledger: Ledger, aligner: CheckedAligner, freedom: Freedom, extent: float):
        self.ledger, self.aligner, self.freedom, self._extent = ledger, aligner, freedom, extent
        self.nodes: list[Node] = []
        self.links: list[Link] = []
        self._copies: dict[int, list] = {}  # the nodes or links of each record
        self._legs: dict[int, tuple[Leg, Leg]] = {}
        self._bytes = 0

    def near(self, record: Record, x: np.ndarray, other: np.ndarray) -> bool:
        return self.aligner.distance(x, other) <= self.ledger.vicinity(record)

    def coincide(self, record: Record, x: np.ndarray, other: np.ndarray, freedom: Freedom) -> bool:
        """Whether two copies of a point are one."""
        if freedom == Freedom.ANY:
            return True
        return self.near(record, self.aligner.nearest(x, other, freedom), other)

    def _features(self, x: np.ndarray) -> np.ndarray:
        return self.aligner.features(x, self.freedom)

    def _known(self, record: Record, x: np.ndarray) -> Node | Link | None:
        copies = self._copies.setdefault(record.id, [])
        # n labelled particles have n! copies, which are too many to align one by one.
        if copies and self.freedom == Freedom.RIGID and not self.aligner.slides:
            gaps = np.array([copy.features for copy in copies]) - self._features(x)
            close = np.linalg.norm(gaps, axis=1) <= self.ledger.vicinity(record)
            copies = list(itertools.compress(copies, close))
        return next((c for c in copies if self.coincide(record, x, c.x, self.freedom)), None)

    def node(self, record: Record, x: np.ndarray) -> Node:
        if isinstance(known := self._known(record, x), Node):
            return known
        self.nodes.append(Node(len(self.nodes), record, x, self._features(x)))
        self._copies[record.id].append(self.nodes[-1])
        return self.nodes[-1]

    def enter(self, saddles: Iterable[tuple[Record, np.ndarray]]) -> list[Link]:
        """The link for each saddle at its x. New ones are followed down."""
        links, new = [], []
        for record, x in saddles:
            if not isinstance(link := self._known(record, x), Link):
                new.append(link := Link(record, x, self._features(x), ()))
                self._copies[record.id].append(link)
            links.append(link)
        self.follow(new, whole=False)
        self.links += new
        return links

    def recall(self) -> None:
        """Enter a stored landscape's edges. Their paths are followed when a route needs them."""
        contents, place = self.ledger.contents, self.ledger.place
        edges = sorted(e for e in contents.edges if contents.records[e.source].index == 1)
        for source, group in itertools.groupby(edges, lambda edge: edge.source):
            saddle, targets = contents.records[source], [contents.records[e.target] for e in group]
            if [target.index for target in targets] == [0, 0]:
                ends = tuple(self.node(target, place(target)[0]) for target in targets)
                x = place(saddle)[0]
                self.links.append(Link(saddle, x, self._features(x), ends))
                self._copies[source] = self.links[-1:]

    def follow(self, links: list[Link], whole: bool = True) -> list[tuple[Leg, Leg]]:
        """The descents from each link's own x, which also decide its ends.

        Unless `whole`, only the first and last state of each are brought to that pose.
        """
        records = {link.record.id: link.record for link in links}
        lacking = [record for record in records.values() if record.id not in self._legs]
        found = descend(self.ledger, lacking, self._extent) if lacking else []
        legs = self._legs | {record.id: pair for record, pair in zip(lacking, found, strict=True)}
        for record, pair in zip(lacking, found, strict=True):
            self._bytes += sum(leg.path.nbytes for leg in pair)
            if self._bytes <= _KEPT_BYTES:
                self._legs[record.id] = pair
        if not whole:
            legs = {key: _ends_of(legs[key]) for key in records}
        pairs = [self._from_copy(link, legs[link.record.id]) for link in links]
        for link, pair in zip(links, pairs, strict=True):
            ends = [(leg.end, leg.path[-1]) for leg in pair if leg.end and self._has_arrived(leg)]
            link.ends = tuple(self.node(*end) for end in ends) if len(ends) == 2 else ()
            link.shores = tuple(x.copy() for _, x in ends)
        return pairs

    def _has_arrived(self, leg: Leg) -> bool:
        """An energy's descent may be finished by a search, which goes on downhill."""
        at_rest = leg.reached or self.ledger.problem.system.is_gradient
        return leg.end is not None and leg.end.index == 0 and at_rest

    def _from_copy(self, link: Link, legs: tuple[Leg, Leg]) -> tuple[Leg, Leg]:
        record, aligner, own = link.record, self.aligner, legs[0].path[0]
        if self.near(record, own, link.x):
            return legs
        pose = aligner.pose(own, link.x, Freedom.ANY)
        if not self.near(record, aligner.moved(pose, own), link.x):  # no known motion leads there
            return branches(self.ledger, [self.ledger.site_at(record, link.x)], self._extent)[0]
        first, second = (
            leg._replace(path=np.array([aligner.moved(pose, x) for x in leg.path])) for leg in legs
        )
        return first, second
