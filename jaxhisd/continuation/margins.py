"""What a diagram can tell apart, given the error of its force."""

from typing import NamedTuple


class Margins(NamedTuple):
    """At a fold or a branch point an error ε in the force moves a zero by a root of ε."""

    # Lengths, in the units of a sample.
    step: float  # the shortest
    near: float  # of a sample to its branch; over this width interpolation errs as samples do
    bracket: float  # around an event; a wider one holds two branches that only come close
    same_p: float  # between two findings of one event
    same_x: float
    # Pure numbers.
    resting: float  # a slope of p, below which it no longer changes
    turning: float  # the least whose sign counts
    kink: float  # the least angle of a corner

    @classmethod
    def of(cls, exactness: float, size: float) -> "Margins":
        return cls(
            step=exactness ** (1 / 2) * size,
            near=exactness ** (1 / 3) * size,
            bracket=exactness ** (1 / 5) * size,
            same_p=exactness ** (2 / 5) * size,
            same_x=exactness ** (1 / 4) * size,
            resting=exactness ** (2 / 3),
            turning=exactness ** (1 / 2),
            kink=exactness ** (1 / 6),
        )
