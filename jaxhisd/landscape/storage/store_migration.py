"""Older formats: reading their tables as the current ones, and bringing a file up to date.

Formats 1 and 2 lack the table `proof`, and format 1 also the column `copies`. NULL adds nothing to
a checksum, so its rows stay valid.
"""

import sqlite3

from jaxhisd.landscape.storage.store_schema import TABLES, VERSION

_POINT_COLUMNS_1 = (
    "id, morse_index, nullity, family, parent, hits, sweeps, energy, residual, uncertainty, "
    "radius, x_type, x, eigenvalue_type, eigenvalues"
)
_POINTS_1 = (
    "CREATE TABLE points (id INTEGER PRIMARY KEY, "
    "morse_index INTEGER, nullity INTEGER, family INTEGER, parent INTEGER, hits INTEGER, "
    "sweeps INTEGER, energy, residual, uncertainty, radius, "
    "x_type TEXT, x BLOB, eigenvalue_type TEXT, eigenvalues BLOB, checksum INTEGER)"
)

_TABLES_2 = {name: statement for name, statement in TABLES.items() if name != "proof"}
TABLES_BY_VERSION = {1: _TABLES_2 | {"points": _POINTS_1}, 2: _TABLES_2, VERSION: TABLES}


def current_columns(table: str, version: int) -> str:
    """What to select from a table of that format to get rows of the current one."""
    return f"{_POINT_COLUMNS_1}, NULL, checksum" if (table, version) == ("points", 1) else "*"


def migrate(db: sqlite3.Connection) -> None:
    """Inside the caller's transaction, so that a failure leaves the old format whole."""
    [version] = db.execute("PRAGMA user_version").fetchone()
    if version == VERSION:
        return
    if version == 1:
        db.execute("ALTER TABLE points RENAME TO old_points")
        db.execute(TABLES["points"])
        db.execute(f"INSERT INTO points SELECT {current_columns('points', 1)} FROM old_points")
        db.execute("DROP TABLE old_points")
    db.execute(TABLES["proof"])
    db.execute(f"PRAGMA user_version = {VERSION}")
