"""How a search ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of a search. Printing one gives the reason, and what to try.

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

    def __str__(self) -> str:
        return _MESSAGES[self]

    def __format__(self, spec: str) -> str:
        return format(int(self) if spec.endswith("d") else str(self), spec)


_MESSAGES = {
    Status.SUCCESS: "Found a stationary point of the requested index.",
    Status.WRONG_INDEX: (
        "The point is stationary but has another index; see .index and .nullity. Try another "
        "start or v0, and declare any symmetry that the system has."
    ),
    Status.MAX_STEPS: (
        "No stationary point was reached within the step limit. There may be none of this index "
        "nearby: try another start or v0, a larger max_steps, or hs.explore."
    ),
    Status.STALLED: (
        "The force stopped falling before it met the tolerance. It is noisy or not smooth here, or "
        "tol is below rounding: pass a larger tol, or use float64."
    ),
    Status.DIVERGED: (
        "The search ran off to infinity. Try another start or v0, or a smaller step if you chose "
        "one."
    ),
    Status.FLAT: (
        "The force is tiny all over a flat region, which is not a stationary point. Start nearer "
        "to where the system varies."
    ),
    Status.UNDEFINED: (
        "The system is NaN or infinite at the start, or the search was pushed to the edge of where "
        "it is defined. Check the function there, or try another start."
    ),
    Status.NAN_GRADIENT: (
        "The value is finite but its gradient or Hessian is NaN. The usual cause is sqrt or norm "
        "at 0, as on a distance matrix's diagonal, or a NaN in the unused branch of jnp.where. "
        "Keep the argument safe: sum over pairs i < j, or add jnp.eye(n) before the sqrt."
    ),
    Status.SPECTRUM: (
        "The spectrum did not converge up to the first stable eigenvalue, so .index is only a "
        "lower bound. Give a preconditioner, declare any symmetry, or call hs.classify outside jit."
    ),
    Status.NOT_SYMMETRIC: (
        "A force remains along a motion of the declared symmetry: the pattern travels, or the grid "
        "is coarse enough to pin it. Refine the grid, or drop the symmetry."
    ),
}
