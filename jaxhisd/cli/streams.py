"""Standard streams whose failure cannot end a run. This is used before JAX is imported."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TextIO


class Stream:
    """Passes text on until that fails, and then drops it. `error` is the first failure."""

    def __init__(self, stream: TextIO):
        self._stream = stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        encoding = self._stream.encoding or "utf-8"
        with self._forgiving():
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def flush(self) -> None:
        with self._forgiving():
            self._stream.flush()

    @contextlib.contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error
            # Python flushes once more as it exits, and would complain then.
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


class _Closed(Stream):
    def write(self, text: str) -> int:
        if text:
            self.error = OSError(errno.EBADF, "It is closed")
        return len(text)


@contextlib.contextmanager
def guarded_streams() -> Iterator[Stream]:
    """Replace stdout and stderr within the block, and give the former."""
    with contextlib.ExitStack() as stack:
        # The null device also takes a closed stream's descriptor, which a result must not get.
        out, err = (
            Stream(stream) if stream else _Closed(stack.enter_context(open(os.devnull, "w")))
            for stream in (sys.stdout, sys.stderr)
        )
        stack.enter_context(contextlib.redirect_stdout(out))
        stack.enter_context(contextlib.redirect_stderr(err))
        stack.callback(err.flush)
        yield out
