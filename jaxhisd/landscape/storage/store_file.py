"""Files on disk: telling what they are, replacing them whole, and explaining what went wrong.

A store is only ever opened through SQLite. On POSIX, closing any other descriptor of the file
would drop the lock of a writer in this process.
"""

import errno
import os
import secrets
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from jaxhisd.landscape.storage.store_layout import Invalid
from jaxhisd.landscape.storage.store_schema import APPLICATION_ID

File = str | os.PathLike[str]
DIAGRAM_MARK = "jaxhisd_diagram"  # the name of a diagram's first entry


def locate(file: File) -> Path:
    """The absolute path behind any links, so that replacing the file keeps the link."""
    if not isinstance(file, str | os.PathLike):
        raise TypeError(f"file must be a str or a Path, not {type(file).__name__}.")
    path = Path(os.path.realpath(os.path.expanduser(file)))
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file.")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a device or a pipe; give the name of an ordinary file.")
    return path


def require_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist; create it first.")
    for place in (path.parent, path):
        if place.exists() and not os.access(place, os.W_OK):
            raise PermissionError(
                f"Cannot write {path}: {place} is read-only; "
                "change its permissions or choose another place."
            )


def is_blank(path: Path) -> bool:
    return not path.exists() or path.stat().st_size == 0


def connect(path: Path, options: str, timeout: float = 0.0) -> sqlite3.Connection:
    return sqlite3.connect(
        f"{path.as_uri()}?{options}",
        uri=True,
        timeout=timeout,
        isolation_level=None,
        check_same_thread=False,
    )


def is_store(path: Path) -> bool:
    """Whether the file bears our mark, whatever its version or health."""
    if is_blank(path):
        return False
    # Immutable: take no lock and replay no journal, since the database may be someone else's.
    with closing(connect(path, "mode=ro&immutable=1")) as db:
        db.execute("PRAGMA writable_schema = ON")  # lets a truncated file show its first page
        try:
            return db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                # A database too damaged to ask gets the benefit of the doubt.
                return error.sqlite_errorcode == sqlite3.SQLITE_CORRUPT
            raise


def saved_kind(path: Path) -> str | None:
    """Whether the file is a "store" or a "diagram", whatever its version or health."""
    if is_blank(path):
        return None
    with explained(path):
        if is_store(path):
            return "store"
    with open(path, "rb") as stream:
        start = stream.read(64)
    return "diagram" if start.startswith(b"PK") and DIAGRAM_MARK.encode() in start else None


def require_replaceable(path: Path, kind: str | None = None) -> None:
    """A saved result gives way only to one of its own kind."""
    require_writable(path)
    if (found := saved_kind(path)) not in (None, kind):
        raise ValueError(f"{path} is a jaxhisd {found}; write to another file.")


@contextmanager
def replacing(path: Path, kind: str | None = None) -> Iterator[Path]:
    """An empty file beside `path` that takes its place if the block ends well."""
    require_replaceable(path, kind)
    draft = path.with_name(f".jaxhisd-{secrets.token_hex(8)}.tmp")
    try:
        draft.touch(exist_ok=False)
        if path.exists():
            shutil.copymode(path, draft)
        yield draft
        with open(draft, "r+b") as stream:
            os.fsync(stream.fileno())
        os.replace(draft, path)
    except OSError as error:
        if error.errno is None:  # already one of our messages
            raise
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror}. Free some space or choose another place.",
        ) from error
    finally:
        for leftover in (draft, journal(draft)):
            with suppress(OSError):
                leftover.unlink()


def journal(path: Path) -> Path:
    return path.with_name(path.name + "-journal")


def in_use(path: Path) -> OSError:
    return BlockingIOError(
        f"{path} is in use by another writer, or locked by another program; "
        "wait for that to end, or choose another file."
    )


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn SQLite's errors and failed checks into ones that name file, cause and remedy."""
    try:
        yield
    except (Invalid, sqlite3.DatabaseError, UnicodeDecodeError) as error:
        raise _explain(error, path) from error


def _explain(error: Exception, path: Path) -> Exception:
    code = getattr(error, "sqlite_errorcode", 0)
    if code == sqlite3.SQLITE_READONLY_DBMOVED:
        return OSError(f"{path} was moved or replaced while open; save to another file.")
    if code == sqlite3.SQLITE_READONLY_ROLLBACK:
        return PermissionError(
            f"{path} is read-only but must recover from an interrupted write; "
            f"copy it and {journal(path).name} to a writable folder and open it there."
        )
    match code & 0xFF:
        case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_LOCKED:
            return in_use(path)
        case sqlite3.SQLITE_FULL:
            return OSError(
                errno.ENOSPC,
                f"Cannot write {path}: the disk is full. What was stored before is intact; "
                "free some space and try again.",
            )
        case sqlite3.SQLITE_IOERR:
            return OSError(
                errno.EIO,
                f"Cannot use {path}: the disk is full, over a quota or failing. What was stored "
                "before is intact; free some space or use another disk.",
            )
        case sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_PERM | sqlite3.SQLITE_READONLY:
            return OSError(
                f"Cannot use {path}: {error}. Check the permissions of the file and of its "
                "folder, and the free space."
            )
    cause = ascii(str(error)[:200])[1:-1]  # SQLite may quote the file's own bytes
    return ValueError(
        f"{path} is truncated or damaged: {cause}. "
        "Restore it from a copy, or explore again into another file."
    )
