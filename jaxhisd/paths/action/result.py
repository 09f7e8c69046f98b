"""A path of least action as users see it, and in the formats that other programs read."""

import csv
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.storage.export import chosen_writer, columns, plain, states_as_json
from jaxhisd.landscape.storage.store_file import locate, replacing
from jaxhisd.parallel import hosts
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.networks import unknowns_of


@dataclass(frozen=True, eq=False, repr=False)
class ActionPath:
    """The likeliest path under weak noise. Its probability goes as exp(-action / eps).

    Attributes:
        x: The states from a to b, along a leading axis.
        action: ½ ∫ |x' - F|² dt in the metric of the inverse diffusion, at the best timing.
        error: An estimate of the error in `action`.
        success: Whether the action has converged. `message` says more.
        arclength, accumulated: The length in that metric, and the action, up to each state.

    >>> path = hs.least_action(lambda x: (x[0] ** 2 - 1) ** 2, [-1.0], [1.0])
    >>> path.success, round(path.action, 3)
    (True, 2.0)
    """

    x: PyTree
    action: float
    error: float
    success: bool
    message: str
    arclength: np.ndarray
    accumulated: np.ndarray
    name: str
    _layout: Layout

    def save(self, file: str | os.PathLike, format: str | None = None) -> None:
        """Write the path as CSV, JSON or NPZ, as the suffix says."""
        writer = chosen_writer(_WRITERS, file, format)
        if hosts.is_leader():
            with replacing(locate(file)) as draft:
                writer(self, draft)

    def __repr__(self) -> str:
        title = f"Path of {self.name}: {len(self.arclength)} states, action {self.action:.6g}"
        return f"{title}\n{self.message}"


def as_json(path: ActionPath) -> dict[str, Any]:
    rows = [
        {"arclength": plain(way), "accumulated": plain(cost), **states_as_json(path._layout, x)}
        for way, cost, x in zip(path.arclength, path.accumulated, _states(path), strict=True)
    ]
    keys = "name", "success", "message", "action", "error"
    return {key: plain(getattr(path, key)) for key in keys} | {"path": rows}


def _states(path: ActionPath) -> np.ndarray:
    return path._layout.flatten(unknowns_of(path.x))


def _write_json(path: ActionPath, file: Path) -> None:
    file.write_text(json.dumps(as_json(path), allow_nan=False) + "\n", encoding="ascii")


def _write_csv(path: ActionPath, file: Path) -> None:
    with open(file, "w", encoding="utf-8", newline="") as stream:
        table = csv.writer(stream)
        table.writerow(["arclength", "accumulated", *columns(path._layout)])
        table.writerows(np.column_stack([path.arclength, path.accumulated, _states(path)]).tolist())


def _write_npz(path: ActionPath, file: Path) -> None:
    x = path.x if path._layout.is_array else _states(path)
    keys = "arclength", "accumulated", "action", "error", "success"
    with open(file, "wb") as stream:
        np.savez_compressed(stream, x=x, **{key: getattr(path, key) for key in keys})


_WRITERS: dict[str, Callable[[ActionPath, Path], None]] = {
    "json": _write_json,
    "csv": _write_csv,
    "npz": _write_npz,
}
FORMATS = tuple(_WRITERS)
