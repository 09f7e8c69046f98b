"""What speaks for and against a landscape being complete."""

import math
from dataclasses import dataclass, field

from jaxhisd.landscape.storage.records import Contents

_REASONS = {
    "exhausted": "further searches found nothing new",
    "max_seconds": "the time budget ran out",
    "max_points": "the budget of points was reached",
    "interrupted": "it was interrupted",
    "running": "the run is still going, or was killed",
}


@dataclass(frozen=True)
class Evidence:
    """Signs of completeness. None of them is a proof."""

    stopped: str
    searches: int
    searches_since_new: int
    alternating_sum: int
    euler_characteristic: int | None
    unseen: float
    _open_space: bool = field(default=False, repr=False)  # flat space, all of it searched

    @classmethod
    def of(cls, contents: Contents) -> "Evidence":
        records, progress = contents.records, contents.progress
        # Chao's estimate, which means nothing until points have begun to recur.
        once, twice = (sum(record.hits == n for record in records) for n in (1, 2))
        partial = any(record.nullity for record in records) or progress.settings.get("limited")
        return cls(
            stopped=progress.stopped,
            searches=progress.searches,
            searches_since_new=progress.searches - progress.last_discovery,
            alternating_sum=sum((-1) ** record.index for record in records),
            euler_characteristic=None if partial else contents.header.euler,
            unseen=once * (once - 1) / (2 * (twice + 1)) if twice or once < 10 else math.inf,
            _open_space=not (partial or contents.header.space or contents.header.symmetry),
        )

    def __str__(self) -> str:
        total = f"Alternating sum of the counts: {self.alternating_sum}"
        if self.euler_characteristic is None and not self._open_space:
            total += " (no Euler characteristic is known to compare with)."
        elif self.euler_characteristic is None:
            total += " (1 if the list is whole and the force points inward far away)."
        elif self.euler_characteristic == self.alternating_sum:
            total += ", equal to the Euler characteristic."
        else:
            total += (
                f", but the Euler characteristic is {self.euler_characteristic}: "
                "points are missing."
            )
        unseen = "too early to say" if math.isinf(self.unseen) else f"{self.unseen:.1f}"
        return (
            f"Stopped because {_REASONS.get(self.stopped, self.stopped)} "
            f"({self.searches} searches, {self.searches_since_new} since the last new point).\n"
            f"{total}\n"
            f"Unseen points, estimated from rediscoveries: {unseen}. "
            "This is evidence, not proof."
        )
