"""The curve of an event as users see it, and its exports."""

import collections
import csv
import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.continuation.arclength import is_beside
from jaxhisd.continuation.parameter import Parameter
from jaxhisd.landscape.storage.export import chosen_writer, columns, states_as_json
from jaxhisd.landscape.storage.store_file import File, locate, replacing
from jaxhisd.parallel import hosts
from jaxhisd.problem.layout import Layout


@dataclass(frozen=True, eq=False)
class CurveEvent:
    """A "cusp" or a "bogdanov-takens" point, which is the curve's sample with this `row`."""

    kind: str
    parameters: dict[Any, float]
    x: PyTree = field(repr=False)
    row: int = field(repr=False)


class Curve:
    """The places of one event in a plane of two parameters, as `follow_event` returns them.

    Attributes:
        kind: That of the event: "fold", "branch" or "hopf".
        parameters: For each of the two names, its values along the curve.
        x, frequency: The state at each sample, and the angular frequency of a Hopf point.
        events: Each with `kind`, `parameters` and `x`, in their order along the curve.
        ends: Why it stops at its first sample and at its last: "range", "closed",
            "bogdanov-takens", "infinity", "lost" or "unfinished".
        name, over: A title for figures, and the range of each parameter.
        message: What may be missing. It is empty if nothing is known to be.

    >>> cubic = hs.Field(lambda x, args: args["a"] + args["b"] * x - x**3)
    >>> args = {"a": 0.0, "b": 1.0}
    >>> fold = hs.follow(cubic, [0.0], over=(-1, 1), parameter="a", args=args).events[0]
    >>> hs.follow_event(cubic, fold, over={"a": (-1, 1), "b": (-1, 1)}, args=args).ends
    ('range', 'range')
    """

    def __init__(
        self,
        kind: str,
        name: str,
        over: dict[Any, tuple[float, float]],
        layout: Layout,
        rows: tuple[np.ndarray, np.ndarray, np.ndarray],
        marks: list[str],
        ends: tuple[str, ...],
    ):
        self.kind, self.name, self.over, self.ends, self._layout = kind, name, over, ends, layout
        values, self._flat, self.frequency = rows
        self.parameters = dict(zip(over, values.T, strict=True))
        self.x = layout.state(self._flat)
        self.events = [
            CurveEvent(mark, self._values(i), layout.state(self._flat[i]), i)
            for i, mark in enumerate(marks)
            if mark
        ]
        cut_short = {"lost", "unfinished"} & set(ends)
        self.message = "The curve could not be followed to its end." if cut_short else ""

    def _values(self, row: int) -> dict[Any, float]:
        return {key: float(values[row]) for key, values in self.parameters.items()}

    def _passes_through(self, values: dict[Any, float], x: PyTree) -> bool:
        """Whether this place lies on the curve, as far as the chords between samples can tell."""
        spans = np.ptp(list(self.over.values()), axis=1)
        extent = np.ptp(self._flat, axis=0).max() + np.abs(self._flat).max() or 1
        places = np.transpose(list(self.parameters.values())) / spans
        line = np.hstack([places, self._flat / extent])
        own = np.r_[[values[key] for key in self.over] / spans, self._layout.flatten(x) / extent]
        return bool(is_beside(own[None], line, 0.0)[0])

    def export(self, file: str | os.PathLike, format: str | None = None) -> None:
        """Write CSV or JSON, by default as the suffix says."""
        if hosts.is_leader():
            export([self], file, format)

    def __repr__(self) -> str:
        kinds = collections.Counter(event.kind for event in self.events)
        events = "".join(f", {count} {kind}" for kind, count in sorted(kinds.items()))
        names = " and ".join(Parameter(key).name for key in self.over)
        head = f"Curve of {self.kind} points of {self.name} in {names}"
        return f"{head}: {len(self._flat)} samples{events}\n{self.message}".strip()


def export(curves: Sequence[Curve], file: File, format: str | None = None) -> None:
    writer = chosen_writer(_WRITERS, file, format)
    with replacing(locate(file)) as draft:
        writer(curves, draft)


def _samples(curve: Curve) -> Iterator[tuple[str, list[float], float, np.ndarray]]:
    marks = {event.row: event.kind for event in curve.events}
    for i, x in enumerate(curve._flat):
        yield marks.get(i, ""), list(curve._values(i).values()), float(curve.frequency[i]), x


def as_json(curves: Sequence[Curve]) -> dict[str, Any]:
    def described(curve: Curve) -> dict[str, Any]:
        samples = [
            {"event": mark or None, "parameters": dict(zip(map(str, curve.over), p, strict=True))}
            | {"frequency": frequency}
            | states_as_json(curve._layout, x)
            for mark, p, frequency, x in _samples(curve)
        ]
        events = [sample | {"kind": sample["event"]} for sample in samples if sample["event"]]
        head = {"kind": curve.kind, "name": curve.name, "ends": curve.ends}
        return head | {"samples": samples, "events": events}

    return {"curves": list(map(described, curves))}


def _write_json(curves: Sequence[Curve], path: Path) -> None:
    path.write_text(json.dumps(as_json(curves), allow_nan=False) + "\n", encoding="ascii")


def _write_csv(curves: Sequence[Curve], path: Path) -> None:
    with open(path, "w", encoding="utf-8", newline="") as stream:
        table = csv.writer(stream)
        for number, curve in enumerate(curves):
            if not number:
                names = (f"parameters.{key}" for key in curve.over)
                table.writerow(
                    ["curve", "kind", "event", *names, "frequency", *columns(curve._layout)]
                )
            for mark, p, frequency, x in _samples(curve):
                table.writerow([number, curve.kind, mark, *p, frequency, *x.tolist()])


_WRITERS: dict[str, Callable[[Sequence[Curve], Path], None]] = {
    "json": _write_json,
    "csv": _write_csv,
}
