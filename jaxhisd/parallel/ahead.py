"""Computing sequences ahead of their turn, on the cores that would stand idle.

They are still read one after another, so the number of cores changes no result.
"""

import contextlib
import queue
import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxhisd.parallel.lapack import one_blas_thread
from jaxhisd.problem.evaluation.settings import carrying_settings

_LEAD = 128  # items that may wait for the reader, since a sequence need not end
_END = object()


class Feed:
    """A generator that runs in a thread. Its exception is raised to the reader, in its turn."""

    def __init__(self, items: Generator, pool: ThreadPoolExecutor):
        self._ready: queue.SimpleQueue = queue.SimpleQueue()
        self._room, self._closed = threading.Semaphore(_LEAD), False
        self._task = pool.submit(carrying_settings(self._fill), items)

    def _fill(self, items: Generator) -> None:
        try:
            for item in items:
                self._ready.put(item)
                self._room.acquire()
                if self._closed:
                    return
        finally:
            self._ready.put(_END)

    def __iter__(self) -> Iterator[Any]:
        while (item := self._ready.get()) is not _END:
            self._room.release()
            yield item
        self._task.result()

    def close(self) -> None:
        self._closed, self._ready = True, queue.SimpleQueue()
        self._task.cancel()
        self._room.release()


@contextlib.contextmanager
def ahead(sequences: Sequence[Generator], threads: int) -> Iterator[Sequence[Feed | Generator]]:
    """Close each before reading the next, or it may hold the thread that the next one needs."""
    if threads == 1:
        yield sequences
        return
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool, contextlib.ExitStack() as stack:
        yield [stack.enter_context(contextlib.closing(Feed(one, pool))) for one in sequences]
