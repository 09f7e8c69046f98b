"""The Jacobian of an expression, as further nodes. It holds where the expression has no flaw."""

import math
from collections.abc import Callable

from jaxhisd.intervals.expression import Graph, Node
from jaxhisd.intervals.operations import CONSTANT_IN_PIECES


def _gaussian(g: Graph, x: int) -> int:
    pi = g.mul(g.constant(4), g.node("atan", g.one))  # no float is π
    bell = g.node("exp", g.neg(g.power(x, 2)))
    return g.mul(g.mul(g.constant(2), g.power(pi, -0.5)), bell)


def _one_less_square(g: Graph, x: int) -> int:
    return g.sub(g.one, g.power(x, 2))


# The slope of each function, from its argument x and its value y.
_SLOPES: dict[str, Callable[[Graph, int, int], int]] = {
    "neg": lambda g, x, y: g.constant(-1),
    "reciprocal": lambda g, x, y: g.neg(g.power(y, 2)),
    "abs": lambda g, x, y: g.node("sign", x),
    "exp": lambda g, x, y: y,
    "expm1": lambda g, x, y: g.node("exp", x),
    "log": lambda g, x, y: g.power(x, -1),
    "log1p": lambda g, x, y: g.power(g.add(g.one, x), -1),
    "logistic": lambda g, x, y: g.mul(y, g.node("logistic", g.neg(x))),
    "sin": lambda g, x, y: g.node("cos", x),
    "cos": lambda g, x, y: g.neg(g.node("sin", x)),
    "tan": lambda g, x, y: g.add(g.one, g.power(y, 2)),
    "sinh": lambda g, x, y: g.node("cosh", x),
    "cosh": lambda g, x, y: g.node("sinh", x),
    "tanh": lambda g, x, y: g.power(g.node("cosh", x), -2),
    "asin": lambda g, x, y: g.power(_one_less_square(g, x), -0.5),
    "acos": lambda g, x, y: g.neg(g.power(_one_less_square(g, x), -0.5)),
    "atan": lambda g, x, y: g.power(g.add(g.one, g.power(x, 2)), -1),
    "asinh": lambda g, x, y: g.power(g.add(g.one, g.power(x, 2)), -0.5),
    "acosh": lambda g, x, y: g.power(g.neg(_one_less_square(g, x)), -0.5),
    "atanh": lambda g, x, y: g.power(_one_less_square(g, x), -1),
    "cbrt": lambda g, x, y: g.div(g.power(y, -2), g.constant(3)),
    "erf": lambda g, x, y: _gaussian(g, x),
    "erfc": lambda g, x, y: g.neg(_gaussian(g, x)),
}


def _slope_of_power(g: Graph, x: int, y: int, p: float) -> int:
    exact = math.fsum([p, -1, -(p - 1)]) == 0  # a rounded exponent would be another function
    return g.mul(g.constant(p), g.power(x, p - 1) if exact else g.div(y, x))


def _derivative(g: Graph, y: int, node: Node, changes: list[int]) -> int:
    """That of node y, from those of its arguments."""

    def times(slope: int, change: int) -> int:
        return g.zero if change == g.zero else g.mul(slope, change)

    match node.name, node.arguments:
        case "add", _:
            return g.add(*changes)
        case "mul", (a, b):
            return g.add(times(b, changes[0]), times(a, changes[1]))
        case "select", (test, _, _):
            return g.select(test, *changes[1:])
        case "max", (a, b):
            return g.select(g.compare("le", b, a), *changes)
        case "min", (a, b):
            return g.select(g.compare("le", a, b), *changes)
        case "power", (x,):
            return times(_slope_of_power(g, x, y, *node.settings), *changes)
    return times(_SLOPES[node.name](g, node.arguments[0], y), *changes)


def jacobian(g: Graph, results: list[int]) -> dict[tuple[int, int], int]:
    """The entries that are not always zero, by row and column."""
    gradients: dict[int, dict[int, int]] = {}
    for y in g.needed_for(results):
        node = g.nodes[y]
        gradients[y] = {node.settings[0]: g.one} if node.name == "variable" else {}
        if node.name in CONSTANT_IN_PIECES:
            continue
        for column in sorted({j for a in node.arguments for j in gradients[a]}):
            changes = [gradients[a].get(column, g.zero) for a in node.arguments]
            if (change := _derivative(g, y, node, changes)) != g.zero:
                gradients[y][column] = change
    return {(i, j): entry for i, y in enumerate(results) for j, entry in gradients[y].items()}
