"""From the things users pass to flat NumPy states, refusing what cannot be drawn."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxhisd.dynamics.simulate import Path
from jaxhisd.landscape.graph import Landscape, Point
from jaxhisd.landscape.running.connections import Connection
from jaxhisd.landscape.storage.store_layout import describe
from jaxhisd.paths.action.result import ActionPath
from jaxhisd.paths.transition import Transition
from jaxhisd.problem.arguments import whole_number
from jaxhisd.problem.layout import Layout, as_arrays, is_numbers
from jaxhisd.problem.system import System
from jaxhisd.search.results import Saddle


def checked_landscape(landscape: Any) -> Landscape:
    if not isinstance(landscape, Landscape):
        raise TypeError(
            "landscape must be a Landscape, from hs.explore or hs.load(file), "
            f"not {type(landscape).__name__}."
        )
    return landscape


def states_of(landscape: Landscape) -> np.ndarray:
    contents = landscape._contents
    rows = [record.x for record in contents.records]
    return np.array(rows, float).reshape(len(rows), contents.header.layout.size)


def chosen_points(landscape: Landscape, points: Any) -> list[Point]:
    """From points or their ids, or None for all."""
    if points is None:
        return landscape.points
    if not np.iterable(points) or isinstance(points, str):
        raise TypeError(f"points must be a list of points or of their ids, not {points!r}.")
    ids = [point.id if isinstance(point, Point) else point for point in points]
    known = range(len(landscape.points))
    unknown = [i for i in ids if not isinstance(i, int | np.integer) or i not in known]
    if unknown or not ids:
        found = f"holds {unknown[0]!r}" if unknown else "is empty"
        raise ValueError(
            f"points {found}; give points of this landscape, or ids below {len(known)}."
        )
    return [landscape.points[i] for i in sorted(set(ids))]


def lowest_of_each_index(points: list[Point], max_points: int) -> list[Point]:
    """At most `max_points`, taken from each index in turn, in order of index and energy."""
    most = whole_number(max_points, "max_points", 1)
    ranked = sorted(points, key=lambda point: (point.index, np.nan_to_num(point.energy)))
    indices = [point.index for point in ranked]
    rank_in_index = np.arange(len(ranked)) - np.searchsorted(indices, indices)
    return [ranked[i] for i in sorted(np.argsort(rank_in_index, kind="stable")[:most])]


def state_kind(system: System) -> str:
    """Whether a state is a "vector", "particles" or a "grid"."""
    kinds = (getattr(group, "state", "vector") for group in system.symmetry)
    return next((kind for kind in kinds if kind != "vector"), "vector")


def coordinate_names(layout: Layout) -> list[str]:
    """Such as x[0], x.weights[2, 1] in a pytree, or Re x[0] and Im x[0]."""

    def names(node: Any, prefix: str) -> list[str]:
        if node is None:
            return []
        [(kind, items)] = node.items()
        if kind == "array":
            return [prefix + (str(list(at)) if at else "") for at in np.ndindex(*items)]
        pairs = enumerate(items) if kind in ("list", "tuple") else items
        steps = ((f"[{key}]" if isinstance(key, int) else f".{key}", item) for key, item in pairs)
        return [name for step, item in steps for name in names(item, prefix + step)]

    entries = names(describe(dataclasses.replace(layout, complex_leaves=())), "x")
    paired = np.repeat(layout.complex_leaves, [math.prod(shape) for shape in layout.shapes])
    return [
        part + name
        for name, is_complex in zip(entries, paired, strict=True)
        for part in (("Re ", "Im ") if is_complex else ("",))
    ]


def read_paths(paths: Any, layout: Layout | None) -> tuple[Layout | None, list[np.ndarray]]:
    """One path or several, each as finite flat states in rows, and the layout that they share."""
    tracks: list[np.ndarray] = []
    for path in listed(paths):
        found, rows = read_path(path, layout)
        layout = layout or found
        tracks.extend([rows[0][p] for p in path.pieces] if isinstance(path, Transition) else rows)
    return layout, tracks


def listed(paths: Any) -> list:
    several = isinstance(paths, list | tuple)
    if several and len(paths) and is_numbers(paths) and not is_numbers(_first(paths[0])):
        several = False  # a list of states, not of paths
    return list(paths) if several else [paths]


def _first(item: Any) -> Any:
    return item[0] if is_numbers(item) and len(item) else item


def read_path(path: Any, layout: Layout | None) -> tuple[Layout, list[np.ndarray]]:
    """The layout of a state, and the flat states of each path: a batch holds several."""
    x, leading = path, 1
    if isinstance(path, Path):
        x, leading = path.x, 1 + np.ndim(path.finite)
    elif isinstance(path, Saddle):
        if path.path is None:
            raise ValueError("This search kept no path; call it again with record=True.")
        x, leading = path.path, 1 + np.ndim(path.success)
    elif isinstance(path, Connection | Transition | ActionPath):
        x = path.x
    try:
        x = jax.tree.map(np.asarray, as_arrays(x, "A path"))
    except TypeError:
        raise TypeError(
            "A path must be a Path, a Saddle, a Connection, a Transition or an array with one "
            f"state in each row, not {type(path).__name__}."
        ) from None
    fronts = {leaf.shape[:leading] for leaf in jax.tree.leaves(x)}
    if len(fronts) != 1 or fronts & {(), (0,)}:
        raise ValueError("A path needs a leading axis with one entry for each state.")
    found = Layout.of(x, leading)
    if layout is not None and found.shapes != layout.shapes and (found.size, layout.size) != (1, 1):
        raise ValueError(
            f"A path has states of shape {_shape(found)} where {_shape(layout)} is expected; "
            "give states of the same system, along a leading axis."
        )
    if layout is not None and found.shapes == layout.shapes:
        layout.require_types(x, "A path")
        found = dataclasses.replace(found, complex_leaves=layout.complex_leaves)
    flat = found.flatten(x).astype(float)
    return found, [_while_finite(rows) for rows in flat.reshape(-1, *flat.shape[-2:])]


def _shape(layout: Layout) -> Any:
    return layout.shapes[0] if layout.is_array else layout.shapes


def _while_finite(rows: np.ndarray) -> np.ndarray:
    """Drop padding, and what follows a blow-up. The bound keeps squares finite."""
    return rows[np.logical_and.accumulate((np.abs(rows) < 1e100).all(axis=1))]
