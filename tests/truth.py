"""Right answers computed apart from jaxhisd, by brute-force Newton and eigenvector following."""

import itertools
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist

# The model, the start and the frame of each of the paper's tables.
PAPER_EXAMPLES = {
    1: ("minyaev_quapp", [1, 1], [[0, 1]]),
    2: ("minyaev_quapp", [1, 1], [[0, 1], [1, 0]]),
    3: ("eckhardt", [-2, 1], [[-1, 1]]),
    4: ("eckhardt", [-2, 1], [[-1, 3], [3, 1]]),
}
# Err(x) and Err(v1). Tables 1 and 2 round to the paper's digits; 3 and 4 are recomputed.
PAPER_TABLES = {
    1: ([2.1933e-2, 1.0274e-2, 4.9498e-3, 2.4000e-3], [1.7222e-2, 8.2908e-3, 4.0517e-3, 1.9778e-3]),
    2: ([1.5014e-2, 7.4055e-3, 3.6554e-3, 1.7946e-3], [1.3131e-2, 6.5202e-3, 3.2301e-3, 1.5883e-3]),
    3: ([1.3725e-2, 6.8265e-3, 3.3839e-3, 1.6645e-3], [1.6149e-3, 7.8677e-4, 3.8612e-4, 1.8895e-4]),
    4: ([4.0724e-2, 2.0573e-2, 1.0279e-2, 5.0762e-3], [7.6799e-3, 3.8608e-3, 1.9240e-3, 9.4886e-4]),
}


def reference(name):
    """The rows of tests/reference/<name>.csv as a structured array."""
    file = Path(__file__).parent / "reference" / f"{name}.csv"
    return np.genfromtxt(file, delimiter=",", names=True, dtype=None, encoding="utf-8")


def positions(rows):
    return np.column_stack([rows[name] for name in rows.dtype.names if name.startswith("x")])


def cluster(n, seed=0):
    """An ordinary start: noisy corners of a cube."""
    corners = np.array(list(itertools.product([0, 1.1], repeat=3)))[:n]
    return corners + 0.1 * np.random.default_rng(seed).normal(size=(n, 3))


def assert_same_points(land, expected, indices, atol=1e-7):
    """None missing and none twice."""
    found = np.array([np.ravel(point.x) for point in land.points])
    gaps = np.abs(found[:, None] - np.reshape(expected, (len(expected), -1))).max(axis=2)
    assert len(found) == len(expected)
    assert gaps.min(axis=0).max() < atol
    assert [land.points[i].index for i in gaps.argmin(axis=0)] == list(indices)


def assert_same_levels(land, rows):
    found = sorted((point.index, point.energy) for point in land.points)
    np.testing.assert_allclose(
        found, sorted(zip(rows["index"], rows["energy"], strict=True)), 0, 2e-9
    )


def lj_gradient(x):
    gaps = x[:, None] - x
    squares = np.sum(gaps**2, axis=2) + np.diag(np.full(len(x), np.inf))
    return np.sum((24 * (squares**-4 - 2 * squares**-7))[..., None] * gaps, axis=1)


def lj_energy(x):
    u = pdist(x) ** -6
    return 4 * np.sum(u * u - u)


def jacobian(fn, x, h=1e-6):
    shifts = h * np.eye(x.size).reshape(-1, *x.shape)
    return np.array([np.ravel(fn(x + s) - fn(x - s)) for s in shifts]).T / (2 * h)


def python(script, *arguments, **environment):
    """Start a script in a new process that can import the checkout."""
    root = str(Path(__file__).parents[1])
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": root, "JAX_ENABLE_X64": "1", **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output(process):
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
