"""How a search ended."""

import enum

from jaxhisd.problem.advice import REASONS


class Status(enum.IntEnum):
    """The outcome of a search. Printing one gives the reason, and what to try on any system.

    `Saddle.message` adds the remedies that suit the system at hand.

    >>> print(hs.Status.SUCCESS)
    Found a stationary point of the requested index.
    """

    SUCCESS = 0
    WRONG_INDEX = 1
    MAX_STEPS = 2
    STALLED = 3
    DIVERGED = 4
    FLAT = 5
    UNDEFINED = 6
    NAN_GRADIENT = 7
    SPECTRUM = 8
    NOT_SYMMETRIC = 9
    POLE = 10
    CUSP = 11
    NOISY = 12
    MAX_CALLS = 13
    OUT_OF_BOUNDS = 14
    ILL_CONDITIONED = 15

    def __str__(self) -> str:
        return REASONS[self.name]

    def __format__(self, spec: str) -> str:
        return format(int(self) if spec.endswith("d") else str(self), spec)


# The point is stationary, but its index is unknown. Another way to its modes may tell.
UNRESOLVED = Status.SPECTRUM, Status.ILL_CONDITIONED
