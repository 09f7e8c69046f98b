"""A landscape in one SQLite file: read whole, written whole, or kept up to date during a run."""

import itertools
import secrets
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from jaxhisd.landscape.storage import store_schema as schema
from jaxhisd.landscape.storage.records import Contents, Edge
from jaxhisd.landscape.storage.store_file import (
    File,
    connect,
    explained,
    in_use,
    is_blank,
    is_store,
    journal,
    locate,
    replacing,
    require_writable,
)
from jaxhisd.landscape.storage.store_layout import Invalid, require
from jaxhisd.landscape.storage.store_migration import TABLES_BY_VERSION, current_columns, migrate
from jaxhisd.landscape.storage.store_schema import Row

_PATIENCE = 60.0  # seconds that a reader waits for a commit, or a commit for readers
_KNOCK = 0.05  # seconds in which a running writer takes its lock back after a commit
_UNKNOWN = object()


def read(file: File) -> Contents:
    """The last committed state of a store."""
    path = locate(file)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the name and the working folder.")
    with explained(path):
        _refuse_foreign(path)
        # Read-write, to roll back what a killed writer left; SQLite falls back to read-only.
        with closing(connect(path, "mode=rw", _PATIENCE)) as db:
            _distrust(db)
            db.execute("BEGIN")
            contents = _load(db, path)
    if contents is None:
        raise ValueError(
            f"{path} is empty: it was truncated, or its run has stored nothing yet. "
            "Wait for the run, start it again, or restore the file from a copy."
        )
    return contents


def write(contents: Contents, file: File) -> None:
    """Make `file` a store of `contents`, all at once. Only a healthy, idle store is replaced."""
    path = locate(file)
    with replacing(path, "store") as draft:
        with explained(path), closing(connect(draft, "mode=rw")) as db:
            db.execute("BEGIN")
            _create(db)
            with _storing(path):
                ids = range(len(contents.records))
                _put(db, contents, size=None, ids=ids, first_edge=0, writer="")
                _put_proof(db, contents)
            db.execute("COMMIT")
        # Checked last, which leaves a writer the least time to turn up before the swap.
        if path.exists():
            with explained(path), closing(_open_locked(path)) as db:
                _load(db, path)
        # The journal of a store since deleted would be played into the new one.
        journal(path).unlink(missing_ok=True)


class Writer:
    """The one writer of a store. `contents` is what the file held when opened, or None.

    Its lock is a write transaction left open between commits. That admits readers, needs no
    second file and ends with the process.
    """

    def __init__(self, file: File):
        self._path = path = locate(file)
        require_writable(path)
        with explained(path):
            self._db = db = _open_locked(path)
            try:
                self.contents = stored = _load(db, path)
                if not db.execute("PRAGMA application_id").fetchone()[0]:
                    # A commit of its own, so that the mark is the first thing to reach the disk.
                    _create(db)
                    db.execute("COMMIT")
                    db.execute("BEGIN IMMEDIATE")
                self._token, self._predecessor = secrets.token_hex(8), self._last_writer()
            except BaseException:
                db.close()
                raise
        # What is certainly on disk. After a commit of unknown fate the rest is written again.
        self._size = stored.header.layout.size if stored else None
        self._points = len(stored.records) if stored else 0
        self._edges: list[Edge] = list(stored.edges) if stored else []
        self._proof: object = stored.proof if stored else None
        self._pending: set[int] = set()
        self._closed = False

    def commit(self, contents: Contents, changed: Iterable[int]) -> None:
        """Store new records and those in `changed`, the edges and the progress: all or nothing.

        If a commit fails or is interrupted, the next one makes up for it. An older format becomes
        the current one.
        """
        if self._closed:
            raise ValueError(f"The writer of {self._path} is closed; open a new one.")
        self._pending.update(changed)
        count = len(contents.records)
        if count < self._points:  # what remains might refer to a point that is gone
            self._points, self._edges = 0, []
        ids = sorted({i for i in self._pending if 0 <= i < count}.union(range(self._points, count)))
        del self._edges[_common_prefix(self._edges, contents.edges) :]
        kept, same_proof = len(self._edges), contents.proof is self._proof
        self._proof = _UNKNOWN
        with explained(self._path):
            try:
                self._relock()
                migrate(self._db)
                with _storing(self._path):
                    _put(self._db, contents, self._size, ids, kept, self._token)
                    if not same_proof:
                        _put_proof(self._db, contents)
                self._db.execute("COMMIT")
                self._db.execute("BEGIN IMMEDIATE")
            except BaseException:
                with suppress(sqlite3.Error, OSError):
                    self._relock()
                raise
        self._size, self._points = contents.header.layout.size, count
        self._proof = contents.proof
        self._edges.extend(contents.edges[kept:])
        self._pending.clear()

    def close(self) -> None:
        self._closed = True
        self._db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _relock(self) -> None:
        # Taken afresh, because POSIX drops the lock silently if this process copies the file.
        self._db.rollback()
        self._db.execute("BEGIN IMMEDIATE")
        if self._last_writer() not in (self._token, self._predecessor):
            self._db.rollback()
            raise OSError(f"Another writer has changed {self._path}; save to another file.")

    def _last_writer(self) -> str | None:
        rows = self._db.execute("SELECT writer FROM progress").fetchall()
        return rows[0][0] if rows else None


def _refuse_foreign(path: Path) -> None:
    if not is_blank(path) and not is_store(path):
        raise ValueError(
            f"{path} is not a jaxhisd store, or its first bytes are truncated or damaged. "
            "It was left as it is; check the name, or choose another file."
        )


def _distrust(db: sqlite3.Connection) -> None:
    db.setlimit(sqlite3.SQLITE_LIMIT_SQL_LENGTH, 2000)
    db.execute("PRAGMA trusted_schema = OFF")
    db.execute("PRAGMA cell_size_check = ON")


def _open_locked(path: Path) -> sqlite3.Connection:
    """A connection that holds the write lock; an error at once if another does."""
    _refuse_foreign(path)
    db = connect(path, "mode=rwc")
    try:
        _distrust(db)
        db.execute("BEGIN IMMEDIATE")
        if not is_blank(path):
            # A running writer lets go for an instant at each commit, so knock twice.
            before = db.execute("PRAGMA data_version").fetchall()
            db.rollback()
            time.sleep(_KNOCK)
            db.execute("BEGIN IMMEDIATE")
            if db.execute("PRAGMA data_version").fetchall() != before:
                raise in_use(path)
        db.execute(f"PRAGMA busy_timeout = {round(1000 * _PATIENCE)}")
    except BaseException:
        db.close()
        raise
    return db


def _create(db: sqlite3.Connection) -> None:
    db.execute(f"PRAGMA application_id = {schema.APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {schema.VERSION}")
    for statement in schema.TABLES.values():
        db.execute(statement)


def _load(db: sqlite3.Connection, path: Path) -> Contents | None:
    """Check and decode everything, inside the caller's transaction."""
    [version] = db.execute("PRAGMA user_version").fetchone()  # this takes the read lock
    if is_blank(path):
        return None
    if version > schema.VERSION:
        raise ValueError(
            f"{path} has store format {version}, newer than format {schema.VERSION}, which this "
            "jaxhisd reads. Upgrade with `pip install -U jaxhisd`."
        )
    require(version in TABLES_BY_VERSION, f"there is no store format {version}")
    tables = TABLES_BY_VERSION[version]
    budget = path.stat().st_size
    require(budget % db.execute("PRAGMA page_size").fetchone()[0] == 0, "it ends inside a page")
    found = db.execute("SELECT sql FROM sqlite_master LIMIT ?", [len(tables) + 1]).fetchall()
    require(
        len(found) == len(tables) and {sql for [sql] in found} == {*tables.values()},
        "its tables are not those of a store",
    )

    def decoded(table: str, decode: Callable[[Row], Any] = tuple) -> list[Any]:
        nonlocal budget
        items: list[Any] = []
        if table not in tables:
            return items
        columns = current_columns(table, version)
        for cells in db.execute(f"SELECT {columns} FROM {table} ORDER BY id"):
            row, where = cells[:-1], f"row {len(items)} of {table}"
            require(row[0] == len(items), f"{where} is missing")
            # Damaged pages can be shared between rows, and so yield more than the file holds.
            budget -= 1 + sum(len(cell) for cell in row if isinstance(cell, bytes | str))
            require(budget >= 0, "its rows overlap")
            items.append(decode(row))
            require(cells[-1] == schema.checksum(row), f"{where} fails its checksum")
        return items

    probes = decoded("probes")
    headers = decoded("header", lambda row: schema.header_of(row, probes))
    states = decoded("progress", schema.progress_of)
    require(len(headers) == len(states) <= 1, "its header or its progress is missing or repeated")
    contents = None
    if headers:
        [header], [(progress, count, edge_count)] = headers, states
        size = header.layout.size
        records = decoded("points", lambda row: schema.point_of(row, size, count))
        edges = decoded("edges", lambda row: schema.edge_of(row, count))
        require((len(records), len(edges)) == (count, edge_count), "points or edges are missing")
        proof = schema.proof_of(decoded("proof"), header.layout, count)
        contents = Contents(header, records, edges, progress, proof)
    else:
        others = map(decoded, ("points", "edges", "proof"))
        require(not (probes or any(others)), "its header is missing")
    [verdict] = db.execute("PRAGMA quick_check(1)").fetchone()
    require(verdict == "ok", "its pages are inconsistent")
    return contents


@contextmanager
def _storing(path: Path) -> Iterator[None]:
    """While writing, a failed check is the fault of the landscape and not of the file."""
    try:
        yield
    except (Invalid, sqlite3.DataError) as error:
        raise ValueError(
            f"Cannot store this landscape in {path}: {error}. The file was left as it is."
        ) from None


def _put(
    db: sqlite3.Connection,
    contents: Contents,
    size: int | None,
    ids: Iterable[int],
    first_edge: int,
    writer: str,
) -> None:
    """Bring the tables up to date. `size` is that of the stored layout, or None without one."""
    records, edges, count = contents.records, contents.edges, len(contents.records)
    if size is None:
        header, probes = schema.header_rows(contents.header)
        _insert(db, "header", [header])
        _insert(db, "probes", probes)
        size = contents.header.layout.size
    require(contents.header.layout.size == size, "the store is for states of another size")
    db.execute("DELETE FROM points WHERE id >= ?", [count])
    for i in ids:
        require(records[i].id == i, f"record {i} has the id {records[i].id}")
        _insert(db, "points", [schema.point_row(records[i], size, count)])
    db.execute("DELETE FROM edges WHERE id >= ?", [first_edge])
    new = range(first_edge, len(edges))
    _insert(db, "edges", (schema.edge_row(i, edges[i], count) for i in new))
    _insert(db, "progress", [schema.progress_row(contents.progress, writer, count, len(edges))])


def _put_proof(db: sqlite3.Connection, contents: Contents) -> None:
    rows = schema.proof_rows(contents.proof, contents.header.layout, len(contents.records))
    db.execute("DELETE FROM proof")
    _insert(db, "proof", rows)


def _insert(db: sqlite3.Connection, table: str, rows: Iterable[Row]) -> None:
    for row in rows:
        marks = "?, " * len(row)
        db.execute(f"REPLACE INTO {table} VALUES ({marks}?)", (*row, schema.checksum(row)))


def _common_prefix(old: list[Edge], new: list[Edge]) -> int:
    if new[: len(old)] == old:  # the same objects as a rule, so this only compares pointers
        return len(old)
    return sum(itertools.takewhile(bool, (a == b for a, b in zip(old, new, strict=False))))
