"""Bringing a black box's calls from XLA's threads back to the thread that asked for the work.

Signals, SQLite connections and some calculators work only on the thread that set them up.
Ctrl-C can land between any two lines here. It can leave a `Future` half set and its reader
asleep for ever, so the threads share only `SimpleQueue` and `deque`, whose methods are atomic.
"""

import collections
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, NamedTuple


class _Answer(NamedTuple):
    value: Any = None
    error: BaseException | None = None

    @classmethod
    def of(cls, fn: Callable[[], Any], catching: type[BaseException]) -> "_Answer":
        try:
            return cls(value=fn())
        except catching as error:
            return cls(error=error)

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


class _Requests:
    """A request stays listed until it has its answer, so that Ctrl-C cannot lose one."""

    def __init__(self) -> None:
        self._waiting: collections.deque[tuple[Callable, SimpleQueue]] = collections.deque()
        self._bell: SimpleQueue[None] = SimpleQueue()
        self.ending: _Answer | None = None

    def ask(self, fn: Callable[[], Any]) -> Any:
        reply: SimpleQueue[_Answer] = SimpleQueue()
        self._waiting.append((fn, reply))
        self._bell.put(None)
        return reply.get().result()

    def work(self, run: Callable[[], Any]) -> None:
        self.ending = _Answer.of(run, BaseException)
        self._bell.put(None)

    def answer_all(self) -> None:
        while self.ending is None:
            if not self._waiting:
                self._bell.get()
                continue
            fn, reply = self._waiting[0]
            reply.put(_Answer.of(fn, Exception))
            self._waiting.popleft()


class Relay:
    def __init__(self) -> None:
        self._requests: _Requests | None = None

    @property
    def serving(self) -> object:
        """Stands for the innermost `serve` that is running; None if there is none."""
        return self._requests

    def call(self, fn: Callable, *inputs: Any) -> Any:
        """`fn(*inputs)` on the thread that is in `serve`, or here if there is none."""
        requests = self._requests
        return fn(*inputs) if requests is None else requests.ask(lambda: fn(*inputs))

    def serve(self, run: Callable[[], Any], interrupted: Callable[[BaseException], None]) -> Any:
        """`run()` on another thread, while this one makes its calls.

        Compiled code cannot be stopped, so Ctrl-C goes to `interrupted`, and the calls go on.
        """
        outer, requests = self._requests, _Requests()
        try:
            self._requests = requests
            threading.Thread(target=requests.work, args=(run,), daemon=True).start()
            while requests.ending is None:
                try:
                    requests.answer_all()
                except BaseException as error:
                    interrupted(error)
        finally:
            self._requests = outer
        return requests.ending.result()
