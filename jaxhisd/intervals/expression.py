"""A function as a graph of scalar operations, in which equal terms are one node."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from jaxhisd.intervals.operations import MONOTONE

MOST_NODES = 200_000
_MOST_MASKS = 4  # in one term, since each copies the factors that it draws in
_PARTIAL = {"reciprocal", "tan", "log", "log1p", "asin", "acos", "acosh", "atanh", "unknown"}


class NoRule(ValueError):
    """The function cannot be evaluated over intervals."""


class Node(NamedTuple):
    name: str  # of an operation, or "constant", "variable" or "unknown"
    arguments: tuple[int, ...] = ()
    settings: tuple = ()


class Graph:
    """Nodes are known by their numbers, and follow their arguments.

    Each method gives the node of its result. It simplifies only by identities that are exact.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._total: list[bool] = []  # whether each is finite for every x
        self._masks: dict[int, tuple[int, ...]] = {}  # the tests of each masked term
        self.zero, self.one = self.constant(0), self.constant(1)
        self._nan = self._enter(Node("constant", (), (math.nan,)), False)

    def _enter(self, node: Node, total: bool) -> int:
        if node not in self._numbers:
            if len(self.nodes) >= MOST_NODES:
                raise ValueError(
                    f"The function and its Jacobian take over {MOST_NODES:,} scalar operations, "
                    "which is too many for a proof. Use fewer unknowns or fewer terms."
                )
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            self._total.append(total and all(self._total[i] for i in node.arguments))
        return self._numbers[node]

    def node(self, name: str, *arguments: int, settings: tuple = ()) -> int:
        partial = name in _PARTIAL or name == "power" and settings[0] % 1
        return self._enter(Node(name, arguments, settings), not partial)

    def constant(self, number: float) -> int:
        if math.isnan(number):
            return self._nan
        return self._enter(Node("constant", (), (float(number),)), math.isfinite(number))

    def number(self, a: int) -> float | None:
        """The value of a constant."""
        return self.nodes[a].settings[0] if self.nodes[a].name == "constant" else None

    def needed_for(self, results: Iterable[int]) -> list[int]:
        """Those nodes and all that they depend on, in order."""
        needed = set(results)
        for i in range(max(needed, default=0), -1, -1):
            if i in needed:
                needed.update(self.nodes[i].arguments)
        return sorted(needed)

    def add(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return b if a == self.zero else a
        for one, other in (a, b), (b, a):
            if one in self._masks and (merged := self._merged(one, other)) is not None:
                return merged
        return self.mul(self.constant(2), a) if a == b else self.node("add", *sorted((a, b)))

    def neg(self, a: int) -> int:
        if a in self._masks:
            return self.mul(self.constant(-1), a)
        if (number := self.number(a)) is not None:
            return self.constant(-number)
        return self.nodes[a].arguments[0] if self.nodes[a].name == "neg" else self.node("neg", a)

    def sub(self, a: int, b: int) -> int:
        return self.zero if a == b and self._total[a] else self.add(a, self.neg(b))

    def mul(self, a: int, b: int) -> int:
        a, b = sorted((a, b), key=lambda i: (self.number(i) is None, i))  # a constant goes first
        if self.one in (a, b):
            return b if a == self.one else a
        if self.zero in (a, b) and self._total[a] and self._total[b]:  # 0 × NaN is NaN
            return self.zero
        for one, other in (a, b), (b, a):
            if one in self._masks and a != b:
                test, *branches = self.nodes[one].arguments
                return self._masked(test, *(self.mul(branch, other) for branch in branches))
        if self.number(a) == -1:
            return self.neg(b)
        return self.power(a, 2) if a == b else self.node("mul", a, b)

    def div(self, a: int, b: int) -> int:
        return self.mul(a, self.power(b, -1))

    def power(self, a: int, p: float) -> int:
        if p == 0 or a == self.one:
            return self.one
        if p < 0:
            return self.node("reciprocal", self.power(a, -p))
        return a if p == 1 else self.node("power", a, settings=(float(p),))

    def extreme(self, name: str, a: int, b: int) -> int:
        """The "max" or the "min" of the two."""
        neutral = -math.inf if name == "max" else math.inf
        if a == b or self.number(b) == neutral:
            return a
        return b if self.number(a) == neutral else self.node(name, *sorted((a, b)))

    def select(self, test: int, then: int, otherwise: int) -> int:
        choose = self._masked if self.zero in (then, otherwise) else self._selected
        return choose(test, then, otherwise)

    def _masked(self, test: int, then: int, otherwise: int) -> int:
        """A selection that draws in its factors, and further terms with the same test.

        JAX's derivative of `where` is a sum of two masked terms. Taken apart, both could vanish at
        the seam, which could then never be excluded.
        """
        node = self._selected(test, then, otherwise)
        tests = test, *self._masks.get(then, ()), *self._masks.get(otherwise, ())
        if node not in (then, otherwise) and len(tests) <= _MOST_MASKS:
            self._masks[node] = tests
        return node

    def _merged(self, masked: int, other: int) -> int | None:
        """Their sum, case by case, if the other shares a test with it or has a term that does."""
        terms = (
            self.nodes[other].arguments if self.nodes[other].name == "add" else (other, self.zero)
        )
        for term, rest in terms, terms[::-1]:
            for test in sorted({*self._masks[masked]} & {*self._masks.get(term, ())}):
                sums = map(self.add, self._cases(masked, test), self._cases(term, test))
                return self.add(rest, self._masked(test, *sums))
        return None

    def _cases(self, a: int, test: int) -> list[int]:
        """What a is where the test holds, and where it fails."""
        if test not in self._masks.get(a, ()):
            return [a, a]
        own, *branches = self.nodes[a].arguments
        if own == test:
            return branches
        cases = zip(*(self._cases(branch, test) for branch in branches), strict=True)
        return [self._masked(own, *pair) for pair in cases]

    def _selected(self, test: int, then: int, otherwise: int) -> int:
        if test in (self.zero, self.one) or then == otherwise:
            return otherwise if test == self.zero else then
        return self.node("select", test, then, otherwise)

    def compare(self, name: str, a: int, b: int) -> int:
        """1 where a is "lt", "le" or "eq" to b, and else 0."""
        ends = [self.number(i) or 0.0 for i in (a, b)]
        if a == b or math.isinf(ends[0]) != math.isinf(ends[1]) and self._nan not in (a, b):
            # The answer is the same wherever the other argument is finite.
            ends = [end if math.isinf(end) else 0.0 for end in ends]
            holds = {"lt": ends[0] < ends[1], "le": ends[0] <= ends[1], "eq": a == b}[name]
            finite = self.node("finite", b if ends[0] else a)
            return finite if holds else self.node("not", finite)
        if name == "eq":
            for one, other in (a, b), (b, a):
                if (wins := self._wins(one, other)) is not None:
                    return wins
        return self.node(name, a, b)

    def _wins(self, a: int, extreme: int) -> int | None:
        """JAX's derivative of max(a, b) asks if a equals it. Intervals can only tell if a ≥ b."""
        name, rivals, waiting = self.nodes[extreme].name, list[int](), [extreme]
        if name not in ("max", "min"):
            return None
        seen = {extreme}
        while waiting:
            for i in set(self.nodes[waiting.pop()].arguments) - seen:
                seen.add(i)
                if i != a:
                    (waiting if self.nodes[i].name == name else rivals).append(i)
        if a not in seen or not rivals:
            return None
        best = functools.reduce(functools.partial(self.extreme, name), sorted(rivals))
        return self.compare("le", best, a) if name == "max" else self.compare("le", a, best)


FUNCTIONS = frozenset([*MONOTONE, "sin", "cos", "tan", "cosh", "abs", "floor", "ceil", "sign"])
