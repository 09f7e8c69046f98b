"""Naming the undeclared symmetry behind a continuum of stationary points."""

import itertools

import jax.numpy as jnp
import numpy as np

from jaxhisd.systems.grids import Translations
from jaxhisd.systems.layout import Layout
from jaxhisd.systems.particles import Particles


def _suspects(layout: Layout, flat: np.ndarray) -> list[tuple[str, str, list]]:
    """Each is a description, the declaration that fits, and its motions at x."""
    custom, x = "hs.Symmetry(zero_modes=...)", layout.unflatten(flat)
    suspects: list[tuple[str, str, list]] = []
    if layout.is_array and x.ndim == 2 and x.shape[1] in (2, 3):
        for moves, name in (True, "translation and rotation"), (False, "rotation"):
            group = Particles(translations=moves)
            motions = list(group.generators(jnp.asarray(x)))
            suspects.append((f"{name} of particles", f"hs.{group}", motions))
    if layout.is_array and x.ndim and min(x.shape) >= 8:
        motions = list(Translations().generators(jnp.asarray(x)))
        suspects.append(("translation on a periodic grid", "hs.Translations()", motions))
    ones = "hs.Symmetry(zero_modes=lambda x: [jnp.ones_like(x)])"
    suspects.append(("a common shift of all coordinates", ones, [np.ones_like(flat)]))
    if len(flat) <= 12:
        axes = np.eye(len(flat))
        suspects += [(f"a shift of coordinate {i}", custom, [axis]) for i, axis in enumerate(axes)]
        for i, j in itertools.combinations(range(len(flat)), 2):
            turn = flat[i] * axes[j] - flat[j] * axes[i]
            suspects.append((f"rotation in the plane of coordinates {i} and {j}", custom, [turn]))
    return suspects


def describe(layout: Layout, x: np.ndarray, null: np.ndarray) -> str:
    """The warning for a family through x, whose zero modes are the rows of `null`."""
    name, remedy = "none of the usual kinds", "hs.Symmetry(zero_modes=...)"
    for description, declaration, motions in _suspects(layout, x):
        rows = np.array([np.ravel(motion) for motion in motions])
        size = np.linalg.norm(rows)
        if (
            size > 1e-6 * np.linalg.norm(x)
            and np.linalg.norm(rows - rows @ null.T @ null) < 0.02 * size
        ):
            name, remedy = description, declaration
            break
    return (
        f"The stationary points come in continuous families, so the system has an undeclared "
        f"symmetry: {name}. Points that agree in energy and spectrum are counted as one, which "
        f"may merge distinct families. Declare it with symmetry={remedy}."
    )
