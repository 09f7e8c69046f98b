"""The calls of a black box that has workers or takes batches, of which several are under way."""

import collections
import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxhisd.problem.black_box.calls import Calls
from jaxhisd.problem.black_box.dispatch import Dispatcher, Request, WorkerDied
from jaxhisd.problem.black_box.overlap import Scheduler
from jaxhisd.problem.warning import warn

_MOST_SEARCHES = 64  # at once, since each holds matrices of its own
_FEW_CALLS = 4  # that one item of `map` takes at most
_RESERVE = 10, 100  # of a budget for each search: calls for each unknown, and further ones


@dataclass
class _Tally:
    """What one coroutine has met, with the coroutines that it has begun."""

    calls: int = 0
    undefined: list[np.ndarray] = field(default_factory=list)


_tally: contextvars.ContextVar[_Tally | None] = contextvars.ContextVar("tally", default=None)


class ConcurrentCalls(Calls):
    """All counting stays on the caller's thread, and a call is counted before it is sent."""

    def __init__(self, failures: tuple[type[BaseException], ...], dispatcher: Dispatcher):
        super().__init__((*failures, WorkerDied))
        self.dispatcher = dispatcher
        self._scheduler = Scheduler(dispatcher.advance, self.relay)
        self._under_way: set[tuple] = set()  # the keys of forces
        self._is_held = False
        self._longest = 0  # the calls of any one search
        self._repeated: collections.Counter[str] = collections.Counter()  # by cause

    def call(self, which: int, state: Any, args: Any = None, kind: Any = None) -> Any:
        """Function number `which`, of which 0 is the force. Other coroutines run meanwhile."""
        request = self._outcome(Request(which, state, args, kind))
        if request.blameless and self._affords_one():
            self.count += which == 0
            self._repeated[f"{type(request.error).__name__}: {request.error}"] += 1
            request = self._outcome(Request(which, state, args, kind=object()))  # in no batch
            if isinstance(request.error, WorkerDied) and not self._answered:
                self.dispatcher.failed = request.error  # or each probe would cost two more
        if request.error is not None:
            raise request.error
        return request.value

    def _outcome(self, request: Request) -> Request:
        if not (self._is_held or self.dispatcher.open):
            self.dispatcher.forget()
        if self.dispatcher.failed:
            raise self.dispatcher.failed
        if tally := _tally.get():
            tally.calls += 1
        try:
            self.dispatcher.add(request)
            self._scheduler.wait_until(lambda: request.done)
        finally:
            self.dispatcher.withdraw(request)
        return request

    def _has_room(self) -> bool:
        # The first answer is awaited alone, since until then a failure means a wrong setup.
        if not self._answered:
            return not (self.dispatcher.open or self._under_way)
        return self.dispatcher.open < self.dispatcher.capacity

    def force(self, compute: Callable[[], np.ndarray], key: Any, size: int) -> np.ndarray:
        """The budget and the deadline are consulted only when a worker is free."""
        # A compiled loop cannot wait for a coroutine outside it, which gets no turn meanwhile.
        claim = key, self.relay.serving
        if self._scheduler.can_give_way:
            self._scheduler.wait_until(lambda: claim not in self._under_way and self._has_room())
        self._under_way.add(claim)
        try:
            return super().force(compute, key, size)
        finally:
            self._under_way.discard(claim)

    def energy(self, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if self._scheduler.can_give_way:
            self._scheduler.wait_until(self._has_room)
        return super().energy(compute)

    def note_undefined(self, x: np.ndarray) -> None:
        """In the order of a serial run, whichever call ends first."""
        tally = _tally.get()
        (tally.undefined if tally else self.undefined).append(x)

    def map(self, fn: Callable, items: Sequence) -> list:
        """Near the end of a budget they run in turn, so that it buys what a serial run gets."""

        def has_room(running: int) -> bool:
            return running < self.dispatcher.capacity and _FEW_CALLS * (running + 1) <= self.left

        return [result for result, _ in self._overlapped(fn, items, has_room)]

    def affords_searches(self, count: int, size: int) -> bool:
        """A search's calls are not known beforehand, so the budget must leave each plenty."""
        reserve = max(_RESERVE[0] * size + _RESERVE[1], 2 * self._longest)
        room = min(self.dispatcher.capacity, _MOST_SEARCHES)
        return count <= room and count * reserve <= self.left

    def searches(self, fn: Callable, items: Sequence, size: int) -> Iterator:
        def has_room(running: int) -> bool:
            return self.affords_searches(running + 1, size)

        for result, tally in self._overlapped(fn, items, has_room):
            self._longest = max(self._longest, tally.calls)
            yield result

    def _overlapped(
        self, fn: Callable, items: Sequence, has_room: Callable[[int], bool]
    ) -> Iterator[tuple[Any, _Tally]]:
        def tallied(item: Any) -> tuple[Any, _Tally]:
            _tally.set(tally := _Tally())
            return fn(item), tally

        for result, tally in self._scheduler.map(tallied, items, has_room):
            if outer := _tally.get():
                outer.calls += tally.calls
            for x in tally.undefined:
                self.note_undefined(x)
            yield result, tally

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        outer, self._is_held = self._is_held, True
        if not outer:
            self.dispatcher.forget()
        try:
            yield
        finally:
            self._is_held = outer
        if self.dispatcher.failed:  # a probe has taken it for an undefined point
            raise self.dispatcher.failed

    @contextlib.contextmanager
    def task(self, most: float) -> Iterator[None]:
        self._longest = 0
        self._repeated.clear()
        with super().task(most), self.held():
            yield
        if count := self._repeated.total():
            warn(
                f"{count} call{'s were' if count > 1 else ' was'} lost and made again. The "
                f"commonest cause was {self._repeated.most_common(1)[0][0]}"
            )
