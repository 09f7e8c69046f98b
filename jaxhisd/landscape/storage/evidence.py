"""What speaks for and against a landscape being complete."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaxhisd.landscape.storage.records import Contents, Region, hull

_REASONS = {
    "exhausted": "further searches found nothing new",
    "max_seconds": "the time budget ran out",
    "max_calls": "the budget of calls ran out",
    "max_points": "the budget of points was reached",
    "route": "only a route was sought",
    "interrupted": "it was interrupted",
    "running": "the run is still going, or was killed",
}
_RARE_POINTS = 10  # found once or twice: fewer give Chao's estimate nothing to go on
_SHOWN = 8  # undecided regions
_FRUITLESS = 1000  # searches: after fewer, a point with one search in 300 may well be unseen


@dataclass(frozen=True)
class Evidence:
    """Signs of completeness, and the outcome of a proof if one was asked for.

    `proved` says that the box holds no other stationary point. Otherwise `undecided` has a `Region`
    for each part of it that the proof left open. The other entries are no proof.

    `unseen` is infinite where the run supports no estimate; `doubt` then says why. `incomplete`
    says that points are known to be missing. Under a finite symmetry, `alternating_sum` counts
    each point with all its copies. `unchecked` counts the stored points whose index a resumed
    run has not measured again, for lack of calls or of time. `coarse` is the longest side of a
    coarser grid on which searches ran, or 0.
    """

    stopped: str
    searches: int
    searches_since_new: int
    alternating_sum: int
    euler_characteristic: int | None
    unseen: float
    incomplete: bool = False
    doubt: str = ""
    conserved: int = 0
    unchecked: int = 0
    proved: bool = False
    undecided: tuple[Region, ...] = ()
    coarse: int = 0
    _box: str = field(default="", repr=False)  # that of the proof, in words
    _open_space: bool = field(default=False, repr=False)  # flat space, all of it searched
    _over_copies: bool = field(default=False, repr=False)

    @classmethod
    def of(cls, contents: Contents) -> "Evidence":
        records, progress, header = contents.records, contents.progress, contents.header
        conserved = progress.noted("conserved")
        partial = any(r.nullity for r in records) or progress.settings.get("limited") or conserved
        whole = sum_over_copies(contents)
        partial = partial or whole is None
        total = contents.alternating_sum() if whole is None else whole
        euler, open_space = None if partial else header.euler, not (partial or header.space)
        once, twice = (sum(record.hits == n for record in records) for n in (1, 2))
        proof = contents.proof
        proved = proof is not None and not (proof.undecided or progress.noted("beyond_proof"))
        gap = "" if proved else _gap(contents, total, euler, open_space)
        doubt = "" if proved else gap or _doubt(contents, once + twice)
        unseen = math.inf if doubt else once * (once - 1) / (2 * (twice + 1))
        return cls(
            stopped=progress.stopped,
            searches=progress.searches,
            searches_since_new=progress.searches - progress.last_discovery,
            alternating_sum=total,
            euler_characteristic=euler,
            unseen=0.0 if proved else unseen,
            incomplete=bool(gap),
            doubt=doubt,
            conserved=conserved,
            unchecked=progress.noted("unchecked"),
            proved=proved,
            undecided=proof.undecided if proof else (),
            coarse=progress.noted("coarse"),
            _box=_in_words(proof.box[None]) if proof else "",
            _open_space=open_space,
            _over_copies=bool(header.symmetry) and whole is not None,
        )

    def __str__(self) -> str:
        counted = "over all copies" if self._over_copies else "of the counts"
        total = f"Alternating sum {counted}: {self.alternating_sum}"
        if self.euler_characteristic is None and not self._open_space:
            total += " (no Euler characteristic is known to compare with)."
        elif self.euler_characteristic is None:
            total += " (1 if the list is whole and the force points inward far away)."
        elif self.euler_characteristic == self.alternating_sum:
            total += ", equal to the Euler characteristic."
        else:
            total += f", but the Euler characteristic is {self.euler_characteristic}."
        if self.incomplete:
            unseen = f"The list is incomplete: {self.doubt}."
        elif self.doubt:
            unseen = f"It is too early to tell how many points are unseen: {self.doubt}."
        else:
            number = f"about {self.unseen:.0f}" if self.unseen >= 1 else "fewer than one"
            unseen = f"Unseen points that these searches can reach, from rediscoveries: {number}."
        plural = "totals were" if self.conserved > 1 else "total was"
        held = [f"{self.conserved} conserved {plural} held as at the start."] * bool(self.conserved)
        if self.unchecked:
            held.append(
                f"{self.unchecked} stored points were not checked again, and hold only if the "
                "system is unchanged."
            )
        if self.coarse:
            held.append(
                f"Searches ran on a grid of {self.coarse} cells a side; each point was polished "
                "and judged on the full one."
            )
        stopped = (
            f"Stopped because {_REASONS.get(self.stopped, self.stopped)} "
            f"({self.searches} searches, {self.searches_since_new} since the last new point)."
        )
        signs = [] if self.proved else [f"{unseen} This is evidence, not proof."]
        return "\n".join([stopped, *held, total, *signs, *self._of_proof()])

    def _of_proof(self) -> list[str]:
        if not self.undecided:
            start = "Proved" if self.proved else "Proved in a part of the bounds only"
            return [f"{start}: there is no other stationary point {self._box}."] * bool(self._box)
        lines = [
            f"Not proved: any other stationary point {self._box} lies in one of these regions."
        ]
        shown = [f"  {_in_words(one.boxes)}: {one.cause}" for one in self.undecided[:_SHOWN]]
        lines += dict.fromkeys(shown)  # two regions may agree in all printed digits
        hidden = len(self.undecided) - _SHOWN
        return lines + [f"  and {hidden} more"] * (hidden > 0)


def _in_words(boxes: np.ndarray) -> str:
    lower, upper = (", ".join(f"{value:.6g}" for value in corner) for corner in hull(boxes))
    return f"at ({lower})" if lower == upper else f"from ({lower}) to ({upper})"


def sum_over_copies(contents: Contents) -> int | None:
    """The alternating sum with every copy counted; None if a symmetry hides their number."""
    records = contents.records
    if contents.header.symmetry and not (records and all(record.copies for record in records)):
        return None
    return sum((-1) ** record.index * (record.copies or 1) for record in records)


def _gap(contents: Contents, total: int, euler: int | None, open_space: bool) -> str:
    """Why points are known to be missing; empty if nothing shows that."""
    if euler is not None and total != euler:
        return "the alternating sum shows that points are missing"
    inward = contents.progress.noted("inward") and not contents.progress.noted("blocked")
    if open_space and total != 1 and inward:
        return "the force points inward far away, so without a kink or pole the sum should be 1"
    if contents.progress.noted("left_out"):
        return "a stationary point was left out, since its spectrum did not converge"
    if contents.progress.noted("noisy"):
        return "a stationary point was left out, since noise hid the sign of an eigenvalue"
    if contents.progress.noted("pinned"):
        return "a state was left out, since the declared symmetry does not hold there"
    return ""


def _doubt(contents: Contents, rare: int) -> str:
    """Why rediscoveries say nothing of the unseen points; empty if they do."""
    progress, records = contents.progress, contents.records
    scope = progress.settings.get("scope")
    fruitless = progress.searches - progress.last_discovery
    if not records:
        return "none has been found"
    if waiting := sum(record.sweeps == 0 for record in records):
        return f"no search has yet left {waiting} of the known ones"
    if isinstance(scope, list) and scope[:1] == [False]:
        return "the searches only descended"
    if progress.noted("blocked"):
        return "a descent ended at a pole, a cusp or an edge, where a point may be out of reach"
    if rare < _RARE_POINTS and fruitless < max(_FRUITLESS, progress.last_discovery):
        return "too few searches have been fruitless"
    if rare >= _RARE_POINTS and not any(record.hits == 2 for record in records):
        return "the points have not begun to recur"
    return ""
