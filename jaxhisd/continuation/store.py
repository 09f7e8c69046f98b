"""A diagram's file that is rewritten as a run goes, and from which a later run goes on."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxhisd.continuation import files
from jaxhisd.continuation.records import Sheet
from jaxhisd.landscape.storage.store_file import File, in_use, is_blank, locate, require_replaceable
from jaxhisd.parallel import hosts
from jaxhisd.parallel.deadline import now

_PAUSE = 1.0  # seconds between two writes, at least
_SHARE = 0.1  # of the time, at most, goes to writing


class Store:
    """Each write replaces the whole file at once, so a kill loses only the last moments.

    Attributes:
        sheet: What the file held at first, if anything.
    """

    def __init__(self, path: Path):
        self.path, self._due = path, 0.0
        self.sheet = None if is_blank(path) else files.read(path)

    def write(self, sheet: Sheet) -> None:
        if hosts.is_leader():
            files.write(sheet, self.path, checked=True)

    def write_if_due(self, sheet: Callable[[], Sheet]) -> None:
        if (began := now()) >= self._due:
            self.write(sheet())
            self._due = now() + max(_PAUSE, (now() - began) / _SHARE)


@contextlib.contextmanager
def opened(file: File | None) -> Iterator[Store | None]:
    if file is None:
        yield None
        return
    require_replaceable(path := locate(file), "diagram")
    if not (is_blank(path) or files.holds_diagram(path)):
        raise ValueError(f"{path} is not a jaxhisd diagram, and was left alone; use another file.")
    with _locked(path) if hosts.is_leader() else contextlib.nullcontext():
        yield Store(path)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """By a file beside it, since the store itself is replaced."""
    from filelock import FileLock, Timeout  # only a store needs it

    lock = FileLock(path.with_name(f".{path.name}.lock"), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise in_use(path) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()
