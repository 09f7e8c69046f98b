"""Right answers computed apart from jaxhisd, by brute-force Newton and eigenvector following."""

from pathlib import Path

import numpy as np


def reference(name):
    """The rows of tests/reference/<name>.csv as a structured array."""
    file = Path(__file__).parent / "reference" / f"{name}.csv"
    return np.genfromtxt(file, delimiter=",", names=True, dtype=None, encoding="utf-8")


def positions(rows):
    return np.column_stack([rows[name] for name in rows.dtype.names if name.startswith("x")])
