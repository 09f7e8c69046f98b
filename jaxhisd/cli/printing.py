"""Results as text: tables for people, strict JSON for programs."""

import itertools
import json
import math
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxhisd.cli.advice import in_flags
from jaxhisd.continuation.curves.curve import Curve
from jaxhisd.continuation.cycles.branch import CycleBranch
from jaxhisd.continuation.diagram import Branch, Diagram
from jaxhisd.landscape.graph import Landscape
from jaxhisd.paths.action.result import ActionPath
from jaxhisd.paths.transition import Transition
from jaxhisd.search.results import Saddle
from jaxhisd.search.status import Status

_MOST_ROWS, _MOST_STRETCHES = 100, 5
_FEWEST_COORDINATES = 3
_STATES = 11  # that are shown of a path of least action
_WIDTH = 80  # coordinates are added while a row stays within this


def one_line(text: str) -> str:
    """Names come from files and arguments, and must not steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


def say(text: str) -> None:
    print(f"jaxhisd: {one_line(text)}", file=sys.stderr)


def strict_json(data: Any) -> str:
    return json.dumps(_plain(data), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    return _plain(jax.tree.leaves(value))  # a pytree of the user's own class


def aligned(rows: Sequence[Sequence[str]], pad: Callable[[str, int], str] = str.rjust) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(pad, row, widths)).rstrip() for row in rows)


def _table(columns: dict[str, Sequence[Any]], states: Sequence[Any], everything: bool) -> str:
    """The columns that say something, then the coordinates."""
    cells = {name: [str(value) for value in values] for name, values in columns.items()}
    cells["energy"] = [f"{energy + 0.0:.10g}" for energy in _tidy(columns["energy"])]
    for name, idle in (("energy", "nan"), ("nullity", "0")):
        if set(cells.get(name, ())) == {idle}:
            del cells[name]
    x = np.array([np.concatenate([np.ravel(a) for a in jax.tree.leaves(s)]) for s in states])
    size = x.shape[1]
    for i, column in enumerate(_tidy(x).T, 1):
        texts = [f"{value + 0.0:.6g}" for value in column]
        used = sum(2 + max(map(len, [name, *values])) for name, values in cells.items())
        if not everything and i > _FEWEST_COORDINATES and used + max(map(len, texts)) > _WIDTH:
            cells[f"(of {size})"] = ["..."] * len(x)
            break
        cells[f"x{i}"] = texts
    return aligned([list(cells), *zip(*cells.values(), strict=True)])


def _tidy(values: Any) -> np.ndarray:
    """Zero in place of rounding errors, judged against the largest value."""
    if np.iscomplexobj(values):
        real, imag = _tidy([np.real(values), np.imag(values)])
        return real + 1j * imag
    values = np.array(values, float)
    scale = np.abs(values[np.isfinite(values)]).max(initial=0)
    return np.where(np.abs(values) < 1e-13 * min(scale, 1e3), 0.0, values)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def landscape(land: Landscape, everything: bool) -> str:
    counts = land.counts()
    layers = ", ".join(f"{count} of index {index}" for index, count in counts.items())
    parts = [
        f"{one_line(land.name)[:200]}: {_counted(len(land.points), 'point')}"
        f"{f' ({layers})' if layers else ''}, {_counted(len(land.edges), 'edge')}"
    ]
    points = sorted(land.points, key=lambda p: (p.index, np.nan_to_num(p.energy), p.id))
    quota = len(points)
    if not everything and len(points) > _MOST_ROWS:
        quota = max(_MOST_ROWS // 2 // len(counts), 1)
        points = [
            p for i, p in enumerate(points) if i < quota or points[i - quota].index != p.index
        ]
    if points:
        names = ("id", "index", "nullity", "energy")
        columns: dict[str, Any] = {name: [getattr(p, name) for p in points] for name in names}
        parts.append(_table(columns, [p.x for p in points], everything))
    if len(points) < len(land.points):
        left = len(land.points) - len(points)
        parts.append(f"These are the first {quota} of each index; --all prints the other {left}.")
    return "\n\n".join([*parts, str(land.evidence)])


def route(found: Transition, everything: bool) -> str:
    points, title = found.points, f"{one_line(found.landscape.name)[:200]}: "
    title += _counted(len(points), "point")
    parts = [title + ("" if math.isnan(found.barrier) else f", barrier {found.barrier:.10g}")]
    if points:
        names = ("id", "index", "nullity", "energy")
        columns: dict[str, Any] = {name: [getattr(p, name) for p in points] for name in names}
        parts.append(_table(columns, [p.x for p in points], everything))
    return "\n\n".join([*parts, in_flags(found.message)])


def action(path: ActionPath) -> str:
    """With some states, at even steps along the way."""
    rows = np.unique(np.searchsorted(path.arclength, np.linspace(0, path.arclength[-1], _STATES)))
    rows = np.minimum(rows, len(path.arclength) - 1)
    columns: dict[str, Any] = {
        "arclength": [f"{way:.4g}" for way in path.arclength[rows]],
        "action": [f"{cost:.6g}" for cost in path.accumulated[rows]],
        "energy": [math.nan] * len(rows),
    }
    states = [jax.tree.map(operator.itemgetter(row), path.x) for row in rows]
    title = f"{one_line(path.name)[:200]}: action {path.action:.6g}"
    return "\n\n".join([title, _table(columns, states, False), in_flags(path.message)])


def diagram(found: Diagram, everything: bool) -> str:
    name, branches, events = one_line(found.parameter), found.branches, found.events
    counts = (
        f"{len(branches)} branch{'es' * (len(branches) != 1)}, {_counted(len(events), 'event')}"
    )
    parts = [f"{one_line(found.name)[:200]}: {counts}"]
    if branches:
        heads = ["branch", f"least {name}", f"most {name}", "index", "ends"]
        parts.append(aligned([heads, *map(_branch_row, branches)]))
    if found.cycles:
        heads = ["cycles", f"least {name}", f"most {name}", "index", "ends", "period"]
        rows = [[*_branch_row(one), _extent(one.period)] for one in found.cycles]
        parts.append(aligned([heads, *rows]))
    if events:
        columns: dict[str, Any] = {
            "event": [event.kind for event in events],
            "at": [f"{p + 0.0:.10g}" for p in _tidy([event.parameter for event in events])],
            **{key: [getattr(event, key) for event in events] for key in ("branch", "energy")},
        }
        parts.append(_table(columns, [event.x for event in events], everything))
    if found.proved:
        parts.append("It is proved that the bounds hold no other branch or event of steady states.")
    elif found.undecided:
        stretches = ", ".join(map(_extent, found.undecided[:_MOST_STRETCHES]))
        more = ", ..." * (len(found.undecided) > _MOST_STRETCHES)
        parts.append(f"The proof is undecided for {name} from {stretches}{more}.")
    return "\n\n".join(filter(None, [*parts, one_line(in_flags(found.message))]))


def curve(found: Curve) -> str:
    """Its two ends, and the events between them."""
    names, last = list(found.over), len(found.frequency) - 1
    rows = {0: found.ends[0], **{event.row: event.kind for event in found.events}}
    rows[last] = found.ends[1]
    cells = [
        [word, *(f"{found.parameters[name][i] + 0.0:.10g}" for name in names)]
        for i, word in rows.items()
    ]
    table = aligned([[f"{found.kind} curve", *map(one_line, names)], *cells])
    return f"{table}\n{found.message}".rstrip()


def _extent(values: Any) -> str:
    return f"{min(values):.6g} to {max(values):.6g}"


def _branch_row(branch: Branch | CycleBranch) -> list[str]:
    indices = [str(index) for index, _ in itertools.groupby(branch.index[branch.nullity == 0])]
    extremes = [f"{p + 0.0:.6g}" for p in _tidy([branch.parameter.min(), branch.parameter.max()])]
    return [str(branch.id), *extremes, ",".join(indices), ", ".join(branch.ends)]


def _outcome(code: Any) -> str:
    return Status(int(code)).name.lower()


def _state(found: Saddle, i: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[i], found.x)


def _parts(x: Any) -> dict[str, Any]:
    """JSON has no complex numbers, so the two parts are apart, as in an export."""
    if not any(map(np.iscomplexobj, jax.tree.leaves(x))):
        return {"x": x}
    return {"x": jax.tree.map(np.real, x), "x_imag": jax.tree.map(np.imag, x)}


def searches(found: Saddle, everything: bool) -> str:
    codes = np.asarray(found.status)
    count = len(codes) if everything else min(len(codes), _MOST_ROWS)
    columns: dict[str, Any] = {
        "start": range(1, count + 1),
        "status": [_outcome(code) for code in codes[:count]],
        **{name: getattr(found, name)[:count] for name in ("index", "nullity", "energy", "steps")},
        "residual": [f"{residual:.1e}" for residual in found.residual[:count]],
    }
    parts = [_table(columns, [_state(found, i) for i in range(count)], everything)]
    if count < len(codes):
        parts.append(f"These are the first {count}; --all prints the other {len(codes) - count}.")
    messages = found.message
    summary = [
        f"{_outcome(code)} ({n} of {len(codes)}): {in_flags(messages[first])}"
        for code, first, n in zip(*np.unique(codes, True, return_counts=True), strict=True)
    ]
    return "\n\n".join([*parts, "\n".join(summary)])


def search_records(found: Saddle, is_gradient: bool) -> list[dict[str, Any]]:
    records, messages = [], found.message
    for i, code in enumerate(np.asarray(found.status)):
        spectrum = np.asarray(found.eigenvalues[i])
        spectrum = spectrum[~np.isnan(spectrum)]
        names = ("success", "index", "nullity", "energy", "residual", "steps", "conserved")
        records.append(
            {
                "status": _outcome(code),
                "message": in_flags(messages[i]),
                **{name: getattr(found, name)[i] for name in names},
                **_parts(_state(found, i)),
                "eigenvalues": spectrum.real,
                **({} if is_gradient else {"eigenvalues_imag": spectrum.imag}),
            }
        )
    return records
