"""Independent computations as coroutines, which take turns on one thread.

Each runs until it has to wait for a call, so the calls of several are under way at once. Greenlets
let the solver stay ordinary code. JAX's settings belong to the thread, so they must be the same
wherever a coroutine waits.
"""

import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from greenlet import getcurrent, greenlet

from jaxhisd.problem.black_box.relay import Relay


class _Coroutine(greenlet):
    def __init__(self, run: Callable[[], Any], owner: tuple):
        super().__init__(run)
        self.gr_context, self.owner = contextvars.copy_context(), owner
        self.is_ready: Callable[[], bool] = lambda: True
        self.result: Any = None

    def take_turn(self) -> None:
        value = self.switch()
        if self.dead:
            self.result = value
        else:
            self.is_ready = value


class Scheduler:
    """`advance` is called when all are waiting. It returns once some call has its answer."""

    def __init__(self, advance: Callable[[], None], relay: Relay):
        self._advance, self._relay = advance, relay

    @property
    def _owner(self) -> tuple:
        # A relay serves one compiled loop at a time, so no coroutine may give way within one.
        return self, self._relay.serving

    @property
    def can_give_way(self) -> bool:
        return getattr(getcurrent(), "owner", None) == self._owner

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        while not is_ready():
            if self.can_give_way:
                getcurrent().parent.switch(is_ready)
            else:
                self._advance()

    def map(self, fn: Callable, items: Sequence, has_room: Callable[[int], bool]) -> Iterator:
        """fn of each item, in order. `has_room` says whether one may join so many running ones."""
        begun: list[_Coroutine] = []
        running: list[_Coroutine] = []
        given = 0
        try:
            while given < len(items):
                for coroutine in running:
                    if coroutine.is_ready():
                        coroutine.take_turn()
                running = [coroutine for coroutine in running if not coroutine.dead]
                while len(begun) < len(items) and (not running or has_room(len(running))):
                    new = _Coroutine(functools.partial(fn, items[len(begun)]), self._owner)
                    begun.append(new)
                    new.take_turn()
                    if not new.dead:
                        running.append(new)
                while given < len(begun) and begun[given].dead:
                    yield begun[given].result
                    given += 1
                if running:
                    self.wait_until(functools.partial(_any_ready, running))
        finally:
            for coroutine in begun[given:]:
                coroutine.throw()  # unwinds it, which withdraws its call


def _any_ready(coroutines: list[_Coroutine]) -> bool:
    return any(coroutine.is_ready() for coroutine in coroutines)
