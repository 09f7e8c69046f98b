"""Deciding which strings and searches come next, until two minima are linked as low as can be."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxhisd.landscape.running import departures
from jaxhisd.landscape.running.departures import Departure
from jaxhisd.landscape.running.profiles import profile
from jaxhisd.landscape.running.thrift import sane
from jaxhisd.landscape.storage.records import Record
from jaxhisd.parallel.deadline import OutOfTime
from jaxhisd.paths import band, geodesic
from jaxhisd.paths.allowance import Allowance
from jaxhisd.paths.choosing import Gap, Step, likeliest_route, lowest_route, parts
from jaxhisd.paths.network import Link, Network, Node
from jaxhisd.paths.spacing import pair_forces
from jaxhisd.problem.symmetries.group import Freedom
from jaxhisd.search.method import Goal

_NUDGE, _DETOUR = 0.02, 0.5  # of a gap: the first string's bow breaks a symmetry; later ones vary
_ROUGH = 0.1  # the part of a bow that is along no known mode
_SPACING_STEPS = 100
_SAMPLED = 3  # rows of a geodesic, for each image that takes calls
_PEAK_STEPS = 300
_NEIGHBOURS = 2  # in other parts of the graph, with which a new minimum may be linked
_RESTLESS = 4  # sweeps of one minimum that count as much as the whole barrier's height
_MOST_TRIES = 4  # of a gap, beyond which its strings are relaxed no further
_BUDGETED = 4  # where a budget is there to be spent: times the patience, and rounds of refining


class Linker:
    """Every choice depends on the seed and on counts. A deadline only ends the run.

    Attributes:
        route: The lowest chain of links so far, with the descents of each; None before the first.
    """

    def __init__(self, network: Network, a: Node, b: Node, seed: int, budgeted: bool):
        self.network, self.ledger, self.a, self.b = network, network.ledger, a, b
        self.allowance, self._budgeted = Allowance.of(self.ledger.kernels), budgeted
        self.route: list[tuple[Step, tuple]] | None = [] if a is b else None
        self._rng = np.random.default_rng(seed)
        self._ceiling = np.inf  # the height of the route's highest saddle
        self._gaps: dict[frozenset[Node], Gap] = {}
        self._welcomed = 0
        self._add_gap(a, a.x, b, b.x)

    @property
    def _links(self) -> list[Link]:
        """Those that a lower route may use."""
        links = self.network.links
        return [link for link in links if len(set(link.ends)) == 2 and link.height < self._ceiling]

    def rounds(self) -> Iterator[None]:
        """Search, pausing after each round, until progress has ceased."""
        narrowest, last_progress = np.inf, 0
        if self.route is None:  # a stored landscape may hold one
            self._choose_route()
        for number in itertools.count(1):
            # A long way here suggests a long way on, but lowering a route has no natural end.
            earned = last_progress * (self.route is None or self._budgeted)
            if self._is_final or number - last_progress > max(self._patience, earned):
                return
            known = len(self._links)
            self._close([way for way, _ in self.likeliest() if isinstance(way, Gap)])
            lowered = self._choose_route()
            if not lowered and (self.route or self._open_width() >= narrowest):
                self._spread()
                lowered = self._choose_route()
            width = self._open_width() if self.route is None else np.inf
            if lowered or width < narrowest or self._budgeted and len(self._links) > known:
                last_progress = number
            narrowest = min(narrowest, width)
            yield

    @property
    def _patience(self) -> int:
        if self.route is None:
            return self.allowance.patience * (_BUDGETED if self._budgeted else 1)
        return max(self.allowance.refining, _BUDGETED * self._budgeted)

    @property
    def _is_final(self) -> bool:
        can_lower = self._patience and self.route and self.ledger.problem.system.has_energy
        return self.route is not None and not can_lower

    def likeliest(self) -> list[Step]:
        """The best chain below the present route, gaps included."""
        links = self._links
        sets = parts(self.network.nodes, links)
        gaps = [gap for gap in self._gaps.values() if not sets.connected(*gap.ends)]
        low = [gap for gap in gaps if not any(n.record.energy >= self._ceiling for n in gap.ends)]
        return likeliest_route(links, low, self.a, self.b)

    def pieces(self) -> list[tuple[Step, tuple]]:
        """The likeliest chain, with the descents of each link."""
        while True:
            steps = self.likeliest()
            links = [way for way, _ in steps if isinstance(way, Link)]
            try:
                legs = self._confirmed(links)
            except OutOfTime:
                legs = None
                for link in links:
                    self._unlink_if_late(link)
            if legs is not None:
                return [(step, legs.get(step[0], ())) for step in steps]

    def _unlink_if_late(self, link: Link) -> None:
        """A link whose descents need a verdict after the deadline joins nothing."""
        try:
            self.network.follow([link])
        except OutOfTime:
            link.ends = ()

    def _confirmed(self, links: list[Link]) -> dict | None:
        """Their descents; None if those lead elsewhere than a stored landscape said."""
        ends = [link.ends for link in links]
        legs = dict(zip(links, self.network.follow(links), strict=True))
        return legs if ends == [link.ends for link in links] else None

    def _open_width(self) -> float:
        return sum(way.width**2 for way, _ in self.likeliest() if isinstance(way, Gap))

    def _choose_route(self) -> bool:
        """Whether there is a lower route. Its paths are fetched at once, while there is time."""
        while steps := lowest_route(self._links, self.a, self.b):
            links = [way for way, _ in steps if isinstance(way, Link)]
            if legs := self._confirmed(links):
                self.route = [(step, legs[step[0]]) for step in steps]
                self._ceiling = max(link.height for link in links)
                for link in links:  # there may be a lower way between the same two minima
                    self._add_gap(link.ends[0], link.shores[0], link.ends[1], link.shores[1], 1)
                return True
        return False

    def _add_gap(self, u: Node, x: np.ndarray, v: Node, y: np.ndarray, tries: int = 0) -> None:
        aligner, key = self.network.aligner, frozenset((u, v))
        if u is v or key in self._gaps:
            return
        y = aligner.nearest_copy(v.record, y, x, self.network.freedom)
        self._gaps[key] = Gap((u, v), (x, y), aligner.distance(x, y), tries)

    def _close(self, gaps: list[Gap]) -> None:
        """Search from the peaks of a string across each gap."""
        sets = [self._from_string(gap) for gap in gaps]
        found = self._search([search for searches in sets for search in searches])
        bounds = np.cumsum([0, *map(len, sets)])
        for gap, (start, stop) in zip(gaps, itertools.pairwise(bounds), strict=True):
            links = self.network.enter(filter(None, found[start:stop]))
            places = dict(zip(gap.ends, gap.shores, strict=True))
            for link in links:
                places = dict(zip(link.ends, link.shores, strict=False)) | places
            joined = parts(self.network.nodes, self._links)
            for (u, x), (v, y) in itertools.combinations(places.items(), 2):
                if not joined.connected(u, v) and self._is_worth(gap, x, y):
                    self._add_gap(u, x, v, y)
        self._welcome()

    def _is_worth(self, gap: Gap, x: np.ndarray, y: np.ndarray) -> bool:
        """Aligning takes time, so among many minima only those nearer than the ends pair up."""
        few = len(self._gaps) < self.allowance.peaks**2
        return few or self.network.aligner.distance(x, y) < gap.width

    def _peaks(self, gap: Gap) -> list[band.Peak]:
        """Those of a new string across the gap, which counts as a try."""
        problem, kernels, allowance = self.ledger.problem, self.ledger.kernels, self.allowance
        first, last = gap.shores
        size = _NUDGE if gap.tries < 2 else departures.log_uniform(self._rng, _NUDGE, _DETOUR)
        bend = size * gap.width * self._bow(gap)
        gap.tries += 1
        if problem.system.is_molecule:
            path = geodesic.shortened(problem, band.straight(first, last, bend, geodesic.NODES))
            rows = path[::_SAMPLED]
            if gap.tries == 1:  # a geodesic is so good a guess that it is first tried as it is
                before, after = (end.record.energy for end in gap.ends)
                return band.summits(path, np.r_[before, profile(problem, rows[1:-1]).energy, after])
        else:
            rows = band.straight(first, last, bend, allowance.images)
            if problem.system.on_host and (
                apart := pair_forces(problem, first, last, allowance.images)
            ):
                rows = band.relaxed(rows, apart, _SPACING_STEPS)[0]
        steps = allowance.steps * min(gap.tries, _MOST_TRIES) ** (1 + problem.system.on_host)
        if problem.system.has_model and gap.tries == 1:  # a search is cheaper than a second look
            steps = 0
        string = band.relaxed(rows, band.forces_of(problem), steps, lambda: not kernels.is_late)
        return band.peaks(*string)

    def _from_string(self, gap: Gap) -> list[Departure]:
        problem = self.ledger.problem
        searches = []
        for peak in self._peaks(gap)[: self.allowance.peaks]:
            radius = min(peak.spacing, float(problem.scales.length)) / 2
            # Where the string is a poor guide, the lowest mode may be a better one.
            frame = peak.tangent[None][: gap.tries % 2]
            searches.append(Departure(Goal(peak.x, 1, frame, radius, True, max_steps=_PEAK_STEPS)))
        return searches

    def _bow(self, gap: Gap) -> np.ndarray:
        """A random unit vector, mostly along the soft modes of one end."""
        [site] = self.ledger.sites([gap.ends[gap.tries % 2].record])
        sizes = np.abs(site.values)
        weights = self._rng.normal(size=len(sizes)) / np.sqrt(sizes + np.median(sizes) * _ROUGH)
        vectors = weights @ site.basis, self._rng.normal(size=len(site.x))
        soft, rough = (part / (np.linalg.norm(part) or 1) for part in vectors)
        return self.ledger.problem.held(soft + _ROUGH * rough)

    def _search(self, searches: list[Departure]) -> list[tuple[Record, np.ndarray] | None]:
        """The saddle, if a route could use it, at which each search ends."""
        if not searches:
            return []
        ends, arrivals = self.ledger.run(searches)
        found: list = []
        for search, end, way in zip(searches, ends, arrivals.end.displacement, strict=True):
            usable = end is not None and end.index == 1 and not end.energy >= self._ceiling
            found.append((end, (search.goal.x0 + way).astype(way.dtype)) if usable else None)
        return found

    def _spread(self) -> None:
        """Climb from the minima on both sides, the low and the little tried ones first."""
        network = self.network
        searches: list[Departure] = []
        origins: list[Node] = []
        sets = parts(network.nodes, self._links)
        sides = [sorted(sets.subset(end), key=lambda node: node.id) for end in (self.a, self.b)]
        levels = np.nan_to_num([node.record.energy for side in sides for node in side])
        height = (self._ceiling if self.route else levels.max()) - levels.min() or 1.0

        def turn(node: Node) -> float:
            return np.nan_to_num(node.record.energy) / height + node.sweeps / _RESTLESS

        for side in itertools.cycle(sides):
            if len(searches) >= self.allowance.searches:
                break
            node = min(side, key=turn)
            sweep = self._sweep(node)[: max(self.allowance.searches // 2, 1)]
            if not sweep:
                break
            searches, origins = searches + sweep, origins + [node] * len(sweep)
        found = self._search(searches)
        pairs = zip(origins, found, strict=True)
        network.enter((end[0], self._beside(node, end[1])) for node, end in pairs if end)
        self._welcome()

    def _sweep(self, node: Node) -> list[Departure]:
        [site] = self.ledger.sites([node.record])
        scope = departures.Scope(True, 1, self._gaps[frozenset((self.a, self.b))].width)
        node.sweeps += 1
        searches = departures.later_sweep(site, scope, self._rng)
        return [sane(self.ledger.kernels, site, one) for one in searches if one.goal.index == 1]

    def _beside(self, node: Node, x: np.ndarray) -> np.ndarray:
        """Searches leave the landscape's own copy, so their ends are carried to the node."""
        aligner = self.network.aligner
        if self.network.freedom == Freedom.ANY:
            return x
        own = self.ledger.place(node.record)[0]
        return aligner.moved(aligner.pose(own, node.x, Freedom.ANY), x)

    def _welcome(self) -> None:
        """Pair each new minimum with those that resemble it most and are not yet linked with it."""
        nodes = self.network.nodes
        new, self._welcomed = nodes[self._welcomed :], len(nodes)
        sets, features = parts(nodes, self._links), np.array([node.features for node in nodes])
        for node in new:
            order = np.argsort(np.linalg.norm(features - features[node.id], axis=1), kind="stable")
            others = (nodes[i] for i in order if not sets.connected(node, nodes[i]))
            for other in itertools.islice(others, _NEIGHBOURS):
                self._add_gap(node, node.x, other, other.x)
