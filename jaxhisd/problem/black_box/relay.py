"""Bringing calls from XLA's threads back to the caller's.

Signals, SQLite connections and some calculators work only on the thread that set them up.
"""

import queue
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class Relay:
    def __init__(self) -> None:
        self._requests: queue.SimpleQueue | None = None

    def call(self, fn: Callable, *inputs: Any) -> Any:
        """`fn(*inputs)` on the thread that is in `serve`, or here if there is none."""
        requests, answer = self._requests, Future()  # type: ignore[var-annotated]
        if requests is None:
            return fn(*inputs)
        requests.put((answer, fn, inputs))
        return answer.result()

    def serve(self, run: Callable[[], Any], interrupted: Callable[[BaseException], None]) -> Any:
        """`run()` on another thread, while this one makes its calls.

        Compiled code cannot be stopped, so Ctrl-C goes to `interrupted`, and the calls go on.
        """
        outer, self._requests = self._requests, (requests := queue.SimpleQueue())  # type: ignore
        request = None
        with ThreadPoolExecutor(1) as pool:
            work = pool.submit(run)
            work.add_done_callback(lambda _: requests.put(None))
            while not work.done():
                try:
                    if request is None or request[0].done():
                        request = requests.get()
                    if request is not None:
                        _answer(*request)
                except BaseException as error:
                    interrupted(error)
        self._requests = outer
        return work.result()


def _answer(answer: Future, fn: Callable, inputs: tuple) -> None:
    try:
        answer.set_result(fn(*inputs))
    except Exception as error:
        answer.set_exception(error)
