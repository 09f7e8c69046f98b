"""A function and its Jacobian over boxes. A batch of boxes is an `Interval` of rows."""

import hashlib
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxhisd.intervals import arithmetic as ia
from jaxhisd.intervals import operations
from jaxhisd.intervals.arithmetic import Interval
from jaxhisd.intervals.derivatives import jacobian
from jaxhisd.intervals.expression import Node
from jaxhisd.intervals.operations import Value
from jaxhisd.intervals.tracing import traced

_BATCH, _BATCH_BYTES = 4096, 2**27
_MATRICES = 8  # that a Newton step holds at once
_INVERSES = {"exp": "log", "log": "exp", "atanh": "tanh", "tanh": "atanh", "sinh": "asinh"}


class IntervalFunction:
    """`fn` maps vectors like x to vectors of the same size. Run it with NumPy's warnings off."""

    def __init__(self, fn: Callable, x: jax.ShapeDtypeStruct):
        graph, self._results = traced(fn, x)
        self._entries = jacobian(graph, self._results)
        self._nodes, self.size = graph.nodes, x.size
        self._for_values = graph.needed_for(self._results)
        self._for_slopes = graph.needed_for([*self._results, *self._entries.values()])
        self._constants: dict[int, Value] = {}
        with np.errstate(all="ignore"):
            for i in self._for_slopes:
                node = graph.nodes[i]
                if node.name == "constant":
                    self._constants[i] = operations.constant(*node.settings)
                elif node.arguments and all(a in self._constants for a in node.arguments):
                    self._constants[i] = _applied(node, self._constants)

    @property
    def digest(self) -> str:
        """Two functions with the same digest consist of the same operations and numbers."""
        places = {i: place for place, i in enumerate(self._for_values)}
        nodes = map(self._nodes.__getitem__, self._for_values)
        steps = [(name, [places[i] for i in inputs], settings) for name, inputs, settings in nodes]
        return hashlib.sha256(
            repr((steps, [places[i] for i in self._results])).encode()
        ).hexdigest()

    @property
    def batch(self) -> int:
        """How many boxes to take at once."""
        numbers = len(self._for_slopes) + _MATRICES * self.size**2
        return int(np.clip(_BATCH_BYTES // (16 * numbers), 16, _BATCH))

    def batches(self, boxes: Interval) -> Iterator[Interval]:
        """At least one, which may have no rows."""
        for first in range(0, max(len(boxes.lo), 1), self.batch):
            yield boxes.at(np.s_[first : first + self.batch])

    def _evaluate(self, boxes: Interval, needed: list[int]) -> dict[int, Value]:
        values, sides = dict(self._constants), Interval(boxes.lo.T.copy(), boxes.hi.T.copy())
        for i in needed:
            node = self._nodes[i]
            if node.name == "variable":
                values[i] = Value(sides.at(node.settings[0]))
            elif i not in values:
                values[i] = _applied(node, values)
        return values

    def values(self, boxes: Interval) -> Value:
        """The range of each component in each box, and each box's flaw."""
        values = self._evaluate(boxes, self._for_values)
        return _gathered(values, dict(enumerate(self._results)), boxes.lo.shape)

    def slopes(self, boxes: Interval) -> Value:
        """The same for the Jacobian, which means nothing in a box with a flaw."""
        values, shape = self._evaluate(boxes, self._for_slopes), boxes.lo.shape
        flaw = _gathered(values, dict(enumerate(self._results)), shape).flaw
        matrices, rough = _gathered(values, self._entries, (*shape, self.size))
        return Value(matrices, np.where(flaw, flaw, np.minimum(rough, operations.Flaw.KINK)))

    def narrowed(self, boxes: Interval) -> Interval:
        """Smaller boxes with the same zeros; empty where there is none.

        This is constraint propagation (HC4; Benhamou and others, 1999). Each result must be zero,
        which limits its arguments, and so on down to x.
        """
        ranges = {i: value.range for i, value in self._evaluate(boxes, self._for_values).items()}
        for i in self._results:
            ranges[i] = ia.intersection(ranges[i], Interval(0.0, 0.0))
        # A node that serves only a branch may be undefined at a zero, so nothing limits it.
        limited, boxes = set(self._results), Interval(boxes.lo.copy(), boxes.hi.copy())
        empty = np.zeros(len(boxes.lo), bool)
        for i in reversed(self._for_values):
            if i not in limited:
                continue
            node, empty = self._nodes[i], empty | ranges[i].is_empty
            if node.name == "variable":
                boxes.lo[:, node.settings[0]], boxes.hi[:, node.settings[0]] = ranges[i]
            for n, argument in enumerate(node.arguments):
                if argument in self._constants:
                    continue
                if (new := _preimage(node, n, ranges[i], ranges)) is not None:
                    ranges[argument] = new
                    limited.add(argument)
        boxes.lo[empty] = boxes.hi[empty] = np.nan
        return boxes


def _applied(node: Node, values: dict[int, Value]) -> Value:
    return operations.apply(node.name, [values[a] for a in node.arguments], node.settings)


def _gathered(values: dict[int, Value], entries: dict, shape: tuple[int, ...]) -> Value:
    lo, hi = np.zeros((2, *shape[1:], shape[0]))
    flaw = np.zeros(shape[0], np.int8)
    for place, i in entries.items():
        lo[place], hi[place] = values[i].range
        flaw = np.maximum(flaw, values[i].flaw)
    return Value(Interval(*(np.moveaxis(end, -1, 0).copy() for end in (lo, hi))), flaw)


def _preimage(node: Node, n: int, result: Interval, ranges: dict[int, Interval]) -> Interval | None:
    """What is left of argument n, given the result. None if the operation has no inverse here."""
    own, other = ranges[node.arguments[n]], ranges[node.arguments[n - 1]]
    match node.name:
        case "add":
            return ia.intersection(own, ia.subtract(result, other))
        case "neg":
            return ia.intersection(own, ia.negative(result))
        case "mul":
            return ia.solutions(result, other, own)
        case "reciprocal":
            finite = ia.solutions(ia.exactly(np.float64(1)), result, own)
            return ia.where(result.holds(0) & np.isinf(own.magnitude), own, finite)
        case "power":
            return ia.roots(result, node.settings[0], own)
        case name if name in _INVERSES:
            inverse = operations.apply(_INVERSES[name], [Value(result)], ())
            return ia.intersection(own, inverse.range)
    return None
