"""Calling the user's own program: counting, a budget, and what its exceptions mean."""

import collections
import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxhisd.problem.black_box.relay import Relay
from jaxhisd.problem.warning import warn

_KEPT_NUMBERS = 2**20  # of recent forces, so that no point is computed twice
_KEPT_FAILURES = 64  # points with no force, past which a path is not taken unchecked


class Calls:
    """The state that one black box shares among all its callbacks."""

    def __init__(self, failures: tuple[type[BaseException], ...]):
        self.count = 0  # of the force
        self.relay = Relay()
        self.catching = False  # whether a caller waits to raise `error`
        self.error: BaseException | None = None
        self.left = np.inf
        self.refused = False  # whether a call was wanted beyond the budget
        self.is_late: Callable[[], bool] | None = None  # if so, calls are refused meanwhile
        self.failures = failures
        self.failure: BaseException | None = None  # the last of them
        self._failed = 0
        self._raised: Exception | None = None  # the last exception that was none of them
        self._answered = False
        self.last_x: Any = None  # the last state at which the force was computed
        self.undefined: collections.deque[np.ndarray] = collections.deque(maxlen=_KEPT_FAILURES)
        self._recent: collections.OrderedDict[Any, np.ndarray] | None = None

    def force(self, compute: Callable[[], np.ndarray], key: Any, size: int) -> np.ndarray:
        """NaN beyond the budget, and where the program has no answer."""
        recent = self._recent
        if recent is not None and key in recent:
            return recent[key]
        if not self._affords_one():
            return np.full(size, np.nan)
        self.count += 1
        value = self._or_nan(compute, (size,))
        if recent is not None:
            recent[key] = value
            if len(recent) * size > _KEPT_NUMBERS:
                recent.popitem(last=False)
        return value

    def energy(self, compute: Callable[[], np.ndarray]) -> np.ndarray:
        return self._or_nan(compute, ()) if self._affords_one() else np.array(np.nan)

    def note_undefined(self, x: np.ndarray) -> None:
        self.undefined.append(x)

    def map(self, fn: Callable, items: Sequence) -> list:
        """fn of each item, for an fn that takes a few calls and depends on no other item."""
        return [fn(item) for item in items]

    def searches(self, fn: Callable, items: Sequence, size: int) -> Iterator:
        """The same for an fn that takes any number of calls, with `size` unknowns."""
        return map(fn, items)

    def affords_searches(self, count: int, size: int) -> bool:
        """Whether so many may run at once."""
        return count <= 1

    def held(self) -> contextlib.AbstractContextManager:
        """Within the block the program is taken not to change, so workers keep their copies."""
        return contextlib.nullcontext()

    def _affords_one(self) -> bool:
        if self.is_late and self.is_late():
            return False
        self.refused |= self.left == 0
        self.left = max(self.left - 1, 0)
        return not self.refused

    def _or_nan(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        try:
            value = compute()
        except Exception as error:
            # A program that has never worked is more likely set up wrongly than at a bad point.
            if not (self._answered and self._is_failure(error)):
                self._raised = error
                raise
            self.failure, self._failed = error, self._failed + 1
            return np.full(shape, np.nan)
        self._answered = True
        return value

    def _is_failure(self, error: Exception) -> bool:
        # Only a program that has imported ASE can raise its exception.
        ase = sys.modules.get("ase.calculators.calculator")
        if ase and isinstance(error, ase.CalculatorSetupError):
            return False
        listed = isinstance(error, self.failures + ((ase.CalculationFailed,) if ase else ()))
        return listed and not isinstance(error, NotImplementedError | RecursionError)

    @contextlib.contextmanager
    def task(self, most: float) -> Iterator[None]:
        """One call of the library, within which the program is taken not to change."""
        self.left, self.refused, self._answered = most, False, False
        self._recent, self.failure, self._failed = collections.OrderedDict(), None, 0
        self.last_x = None
        self.undefined.clear()
        try:
            yield
        except Exception as error:
            if self.last_x is not None and error is self._raised:
                error.last_x = self.last_x  # type: ignore[attr-defined]
                error.add_note("The last state that had a force is in this exception's .last_x.")
            raise
        finally:
            self.left, self.refused, self._recent = np.inf, False, None
        if self._failed:
            count, last = self._failed, self.failure
            warn(
                f"The force could not be computed at {count} trial point{'s' * (count > 1)}, so "
                f"the search stepped back. The last failure was {type(last).__name__}: {last}"
            )
