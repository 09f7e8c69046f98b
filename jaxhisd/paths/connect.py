"""The lowest chain of saddles between two given states."""

import os
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.identity.fingerprint import differ_in_invariants
from jaxhisd.landscape.run import Timer, commit, drive, in_stored_precision, opened
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.running.limits import Limits
from jaxhisd.landscape.storage.records import Header, Record
from jaxhisd.parallel import hosts
from jaxhisd.paths.choosing import Gap, Step
from jaxhisd.paths.ends import bind_states, measured_at, reach, relax_ahead, saves_for
from jaxhisd.paths.images import CheckedAligner
from jaxhisd.paths.linker import Linker
from jaxhisd.paths.network import Network
from jaxhisd.paths.transition import Chain, Transition
from jaxhisd.problem.arguments import whole_number
from jaxhisd.problem.black_box.budget import budgeted, over_budget
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.group import Freedom, Symmetry

_ROUNDING = 0.01  # of the way between two ends: totals that differ less were typed in few digits
_CUT_SHORT = {
    "max_seconds": "The time ran out; raise max_seconds.",
    "max_calls": "The calls ran out; raise max_calls.",
    "interrupted": "The search was interrupted.",
}
_NAMED = 10  # saddles, at most, in a message
_FRUITLESS = (
    "Try another seed, give max_seconds to search for longer, or connect each of them to a state "
    "that you expect on the way."
)


@hosts.together()
@own_settings()
@budgeted
def connect(
    system: Any,
    a: PyTree,
    b: PyTree,
    *,
    max_seconds: float | None = None,
    seed: int = 0,
    args: PyTree = None,
    max_calls: int | None = None,
    labelled: bool = False,
    store: str | os.PathLike | None = None,
    name: str | None = None,
    progress: bool | None = None,
) -> Transition:
    """Find an unbroken chain of minima and index-1 saddles from a to b, and the path along it.

    A failure raises nothing: check `success`, and read `message`. Ctrl-C returns what there is.

    Args:
        system: An energy function, `Energy`, `Field`, `BlackBox` or `Atomistic`.
        a, b: The two states, which are first relaxed: each an x, a point of a landscape, a
            `Saddle` or ASE atoms. Under a symmetry, the path may end at a copy of b.
        max_seconds: Stop after this time, and spend what is left on looking for a lower route.
            Compiling counts, but is not interrupted. Without a budget, a large system or a black
            box stops at its first route.
        seed: For the random directions.
        args: Parameters, passed on as `fn(x, args)`.
        max_calls: The same as `max_seconds`, for the calls of a black box's functions.
        labelled: True to end at b itself, with particle i of a at the place of particle i of b.
        store: A landscape's file, whose points are used and to which the new ones are added.
        name: A title for figures and files; by default the function's name.
        progress: Forces the progress bar on or off.

    >>> route = hs.connect(hs.models.muller_brown(), [-0.5, 1.5], [0.6, 0.0])
    >>> [point.index for point in route.points], round(route.barrier, 2)
    ([0, 1, 0, 1, 0], 106.03)
    """
    timer, seed = Timer.started(max_seconds), whole_number(seed, "seed", 0)
    problem, ends = in_stored_precision(*bind_states(system, args, a=a, b=b), store)
    problem, first = measured_at(problem, ends[0], "a", timer)
    last = _with_invariants_of(problem, first, problem.from_user(ends[1]))
    with opened(problem, first, name, store) as (writer, contents):
        contents.progress.settings.setdefault("limited", True)
        ledger = Ledger(
            problem, contents, Limits(max_index=1, deadline=timer.deadline()), saves_for(problem)
        )
        ledger.recheck(str(store))
        quest = _Quest(ledger, bool(labelled), seed, (max_seconds, max_calls) != (None, None))
        stopped = drive(ledger, quest.rounds(first, last), writer, timer, progress)
        contents.progress.stopped = stopped or "route"
        commit(writer, ledger)
        return quest.result(_CUT_SHORT.get(stopped, ""))


def _with_invariants_of(problem: Problem, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    if not problem.conserved:
        return last
    moved = first + problem.held(last - first)
    rounded = np.linalg.norm(moved - last) <= _ROUNDING * np.linalg.norm(last - first)
    if differ_in_invariants(problem, first, last) and not rounded:
        raise ValueError(
            "b has other conserved totals than a, so no path leads there. Give it those of a."
        )
    return moved


class _Quest:
    """One call's state, from which a result can be made whenever the rounds are cut short."""

    def __init__(self, ledger: Ledger, labelled: bool, seed: int, budgeted: bool):
        self._ledger, self._aligner = ledger, CheckedAligner(ledger.problem, ledger.catalogue)
        self._labelled, self._seed, self._budgeted = labelled, seed, budgeted
        self._ends: list[tuple[Record, np.ndarray]] = []
        self._failure = ""
        self._linker: Linker | None = None
        self._route: list | None = None  # the last that was laid
        self._best: tuple[Chain, int] | None = None  # with its number of saddles

    def rounds(self, first: np.ndarray, last: np.ndarray) -> Iterator[None]:
        relax_ahead(self._ledger, [first, last])
        for name, x in ("a", first), ("b", last):
            end = reach(self._ledger, x, 0, name)
            if isinstance(end, str):
                self._failure = f"{name} leads to no minimum. {end}"
                yield
                return
            self._ends.append(end)
        extent = self._aligner.distance(self._ends[0][1], self._ends[1][1])
        network = Network(self._ledger, self._aligner, Freedom.ANY, extent)
        network.freedom = self._freedom(network)
        if not (yield from self._link(network)):
            # Some exchange, mirror or shift is no true symmetry, so do without all of them.
            self._aligner.limit = Freedom.RIGID
            yield from self._link(Network(self._ledger, self._aligner, Freedom.RIGID, extent))

    def _link(self, network: Network) -> Generator[None, None, bool]:
        """Returns False as soon as a route proves to rest on a false copy."""
        a, b = (network.node(*end) for end in self._ends)
        if network.freedom == Freedom.ANY:
            network.recall()
        self._linker = linker = Linker(network, a, b, self._seed, self._budgeted)
        for _ in linker.rounds():
            if not self._holds(linker):
                return False
            yield
        return self._holds(linker)

    def _holds(self, linker: Linker) -> bool:
        """Lay each new route at once, while there are calls left for the energies of its copies."""
        if linker.route is None or linker.route is self._route:
            return True
        self._route, chain = linker.route, self._laid(linker.route, linker.network.freedom)
        if chain.exact:
            self._best = chain, len(linker.route)
        return chain.exact or over_budget(self._ledger.problem.system)

    def _freedom(self, network: Network) -> Freedom:
        """Copies count as one, unless the way between two of them is what is asked for."""
        (record, x), (other, y) = self._ends
        system = self._ledger.problem.system
        if self._labelled:
            return Freedom.RIGID
        # Without its maps, a symmetry cannot carry a stretch of path from one copy to another.
        opaque = any(isinstance(g, Symmetry) and not g.countable for g in system.symmetry)
        if record is not other and not opaque:
            return Freedom.ANY
        # In ASE the order of the atoms means something, so a rearrangement may only exchange them.
        exchanged = record is other and network.coincide(record, y, x, Freedom.RELABEL)
        return Freedom.RIGID if exchanged and system.masses is not None else Freedom.RELABEL

    def _laid(self, steps: list[tuple[Step, tuple]], freedom: Freedom) -> Chain:
        chain = Chain(self._ledger, self._aligner, freedom)
        if self._ends:
            chain.start(*self._ends[0])
        for (way, backward), legs in steps:
            if isinstance(way, Gap):
                chain.jump(way.ends[not backward].record, way.shores[not backward])
            else:
                chain.cross(way.record, *(legs[::-1] if backward else legs))
        return chain

    def result(self, cut_short: str) -> Transition:
        linker, header = self._linker, self._ledger.contents.header
        if linker is None:
            return self._laid([], Freedom.ANY).finished(False, cut_short or self._failure)
        if self._best is not None:
            chain, saddles = self._best
            return chain.finished(True, _found(saddles, header))
        steps = linker.pieces() if linker.route is None else linker.route
        chain = self._laid(steps, linker.network.freedom)
        gaps = [step for step, _ in steps if isinstance(step[0], Gap)]
        if gaps:
            reason = cut_short or f"{_loose_ends(linker.network)}{_FRUITLESS}"
            return chain.finished(False, f"{_missing(gaps)} {reason}")
        return chain.finished(True, _found(len(steps), header))


def _missing(gaps: list[Step]) -> str:
    pairs = [way.ends[:: -1 if backward else 1] for way, backward in gaps]
    names = ", nor ".join(f"{first.record.id} and {last.record.id}" for first, last in pairs)
    return f"No saddle is known to link the minima {names}."


def _loose_ends(network: Network) -> str:
    unlinked = sorted({link.record.id for link in network.links if not link.ends})
    loose = ", ".join(map(str, unlinked[:_NAMED]))
    return (
        f"A descent from the saddle(s) {loose} has reached no minimum: it may run off, or into a "
        "region where the system is undefined. "
    ) * bool(loose)


def _found(saddles: int, header: Header) -> str:
    if saddles:
        return f"Found an unbroken chain through {saddles} saddle{'s' * (saddles > 1)}."
    same = f"a and b lead to the same minimum{', up to the symmetry' * bool(header.symmetry)}."
    exchange = " To exchange particles, pass labelled=True."
    return same + exchange * (header.state == "particles")
