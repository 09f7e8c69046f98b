"""Which start of a batch leads where."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxhisd.dynamics.simulate import Path
from jaxhisd.plot import canvas, style
from jaxhisd.plot.plane import Plane, enclosing
from jaxhisd.problem.binding import stacked_starts
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.networks import unknowns_of
from jaxhisd.search.results import Saddle
from jaxhisd.search.status import Status

_FAILURES = ("x", "+", "1", "2", "3", "4", "|", "_", ".")


def basins(
    x0s: Any, result: Saddle | Path, *, project: Callable | None = None, ax: Axes | None = None
) -> Axes:
    """The starts of `find_saddles` or `simulate_batch`, tinted by where they ended.

    The eight commonest ends get a letter and a tint; the rest are pale grey. Failures are dark
    crosses, by cause. Where searches end in copies of one state, as under a symmetry, they are
    grouped by energy. `project` is as for `surface`.

    >>> starts = [[1.5, 1.2], [1.0, -1.0]]
    >>> paths = hs.simulate_batch(hs.models.eckhardt(), starts, 1, dt=0.1, t_end=1, save_every=None)
    >>> hs.plot.basins(starts, paths).get_title()
    '2 starts, 0 failed'
    """
    layout, starts, ends, failures = _read(x0s, result)
    plane = Plane(layout, starts, project)
    xy, labels = plane(starts), plane.labels
    good = ~np.any([np.zeros(len(starts), bool), *failures.values()], axis=0)
    if len(labels) == 1:
        xy, labels = np.column_stack([xy, np.where(good, ends[:, 0], np.nan)]), [*labels, "end"]
        xy[~good, 1] = enclosing(xy[good, 1:], 0.15)[0, 0]

    # A search has converged, whereas a path in time has only come close.
    scale = np.linalg.norm(np.ptp(starts, axis=0)) or 1.0
    groups = _groups(ends, good, scale * (1e-3 if isinstance(result, Saddle) else 1e-2))
    energy = np.asarray(getattr(result, "energy", np.full(len(starts), np.nan)), float)
    by_energy = 2 * sum(map(len, groups)) < good.sum() and np.isfinite(energy[good]).all()
    if by_energy:
        groups = _groups(energy[:, None], good, 1e-6 * np.abs(energy[good]).max() + 1e-12)

    ax = canvas.prepare(ax, (7.6, 5.0))
    size = float(np.clip(290 / np.sqrt(len(starts)), 1, 8))
    dots: dict[str, Any] = {"s": size**2, "rasterized": len(starts) > 5000}
    rest, letters = good.copy(), "ABCDEFGH"[: len(groups)]
    for letter, tint, group in zip(letters, style.TINTS, groups, strict=False):
        level = f", E = {energy[group[0]]:.6g}" if np.isfinite(energy[group[0]]) else ""
        label = f"{letter}{level} ({len(group)})"
        ax.scatter(*xy[group].T, color=tint, linewidths=0, label=label, **dots)
        rest[group] = False
    if rest.any():
        label = f"other ends ({rest.sum()})"
        ax.scatter(*xy[rest].T, color="#d4d4d4", linewidths=0, label=label, **dots)
    for marker, (cause, failed) in zip(_FAILURES, failures.items(), strict=False):
        label = f"failed: {cause} ({failed.sum()})"
        dots.update(s=(0.6 * size) ** 2, linewidths=size / 9)
        ax.scatter(*xy[failed].T, color="#555555", marker=marker, label=label, **dots)

    if groups and not by_energy:
        first = [group[0] for group in groups]
        at = plane(ends[first]) * np.ones(2)  # with one unknown, an end lies on the diagonal
        near = enclosing(xy, 1.0)
        seen = ((near[:, 0] <= at) & (at <= near[:, 1])).all(axis=1)
        if isinstance(result, Saddle):
            canvas.mark(ax, at[seen], np.asarray(result.index)[first][seen].tolist())
        else:
            x, y = at[seen].T
            ax.scatter(x, y, s=40, c="white", edgecolors=style.INK, label="end", zorder=4)
        canvas.name_points(ax, at[seen], np.array(list(letters))[seen].tolist())
    canvas.annotate(ax, f"{len(starts)} starts, {(~good).sum()} failed", *labels)
    ax.locator_params(nbins=6)
    canvas.legend(ax, "grouped by energy" if by_energy else None)
    key = ax.get_legend()
    for handle in key.legend_handles if key else ():
        handle.set(sizes=[45], linewidth=0.7)  # type: ignore[union-attr]
    return ax


def _read(x0s: Any, result: Any) -> tuple[Layout, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The layout, the flat starts and ends, and a mask for each cause of failure."""
    if not isinstance(result, Saddle | Path):
        raise TypeError(
            "result must come from hs.find_saddles or hs.simulate_batch, "
            f"not be {type(result).__name__}."
        )
    fine = np.asarray(result.success if isinstance(result, Saddle) else result.finite)
    if fine.ndim != 1:
        raise ValueError("result is not a batch; use hs.find_saddles or hs.simulate_batch.")
    if isinstance(result, Saddle):
        x, status = jax.tree.map(np.asarray, unknowns_of(result.x)), np.asarray(result.status)
        names = {code: Status(code).name.lower().replace("_", " ") for code in set(status[~fine])}
        failures = {names[code]: status == code for code in sorted(names)}
    else:
        x = jax.tree.map(lambda leaf: np.asarray(leaf)[:, -1], unknowns_of(result.x))
        failures = {} if fine.all() else {"blew up": ~fine}
    x0s = stacked_starts(x0s, "x0s")
    layout, of_ends = Layout.of(x0s, leading=1), Layout.of(x, leading=1)
    if of_ends.is_complex and of_ends.fits(x0s, leading=1):
        layout = of_ends
    starts, ends = layout.flatten(x0s), of_ends.flatten(x)
    if starts.shape != ends.shape:
        raise ValueError(
            f"x0s has {len(starts)} starts of size {layout.size}, but result has {len(ends)} of "
            f"size {ends.shape[1]}; pass the starts that gave this result."
        )
    return layout, starts.astype(float), ends.astype(float), failures


def _groups(values: np.ndarray, among: np.ndarray, tol: float) -> list[np.ndarray]:
    """The row numbers of the largest groups of near rows, largest first."""
    left = np.flatnonzero(among)
    cells = np.unique(np.round(values[left] / tol) + 0.0, axis=0, return_inverse=True)[1].ravel()
    groups: list[np.ndarray] = []
    while len(left) and len(groups) < len(style.TINTS):
        centre = values[left[np.argmax(cells == np.bincount(cells).argmax())]]
        near = np.abs(values[left] - centre).max(axis=1) <= 2 * tol
        groups.append(left[near])
        left, cells = left[~near], cells[~near]
    return sorted(groups, key=len, reverse=True)
