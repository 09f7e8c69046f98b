"""Formulas, parsed against a whitelist into postfix steps. No text ever reaches eval."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

MAX_LENGTH = 10_000
MAX_DEPTH = 50
MAX_VARIABLES = 100
MAX_EXPONENT = 1000

# Each function's name in NumPy and jax.numpy.
FUNCTIONS = {
    **{name: name for name in ("exp", "log", "log10", "sqrt", "abs")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{a + name: "arc" + name for name in ("sin", "cos", "tan", "tan2") for a in ("a", "arc")},
    "ln": "log",
}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_OPERATORS: dict[str, Callable] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z0-9_]*|π)|(?P<sign>\*\*|[-+*/^(),])|(?P<other>\S)"
)
_TYPESET = str.maketrans("−–×·", "--**")
_VARIABLE = re.compile(r"[xyz]|x[0-9]+")

# ("number", value), ("variable", position), or an operation and how many values it takes.
Step = tuple[str, Any]


def _operation(name: str, numpy: Any) -> Callable:
    return _OPERATORS.get(name) or getattr(numpy, name)


@dataclass(frozen=True)
class Formula:
    """A parsed formula, with its constant parts already worked out."""

    steps: tuple[Step, ...]
    variables: frozenset[str]
    parameters: frozenset[str]

    def evaluate(self, x: Any, numpy: Any, args: Any = None) -> Any:
        """The value at the flat vector x, computed with `numpy` or `jax.numpy`."""
        coordinates = {i: x[i] for i in sorted(map(position, self.variables))}
        stack: list[Any] = []
        for name, value in self.steps:
            if name == "number":
                stack.append(value)
            elif name == "variable":
                stack.append(coordinates[value])
            elif name == "parameter":
                stack.append(args[value])
            else:
                stack[-value:] = [_operation(name, numpy)(*stack[-value:])]
        return stack[0]


def position(variable: str) -> int:
    return "xyz".index(variable) if len(variable) == 1 else int(variable[1:]) - 1


def is_reserved(name: str) -> bool:
    return name in FUNCTIONS or name == "pi" or bool(_VARIABLE.fullmatch(name))


def parse(text: str, parameters: Mapping[str, float | None] | None = None) -> Formula:
    """Raises ValueError, naming the place and the cause, for anything outside the grammar.

    A parameter that is None gets its value when the formula is evaluated.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(f"A formula may have {MAX_LENGTH:,} characters; use FILE.py:NAME instead.")
    return _Parser(text, parameters or {}).formula()


def constant(text: str) -> float:
    """A finite number, which may be written like 1/32, 2^-13 or 2*pi."""
    try:
        formula = parse(text)
        if not formula.variables:
            return float(formula.steps[0][1])
    except ValueError:
        pass
    raise ValueError(f"{text[:40]!r} is not a finite number, such as 0.5, 1e-3, 1/32 or 2*pi.")


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, parameters: Mapping[str, float | None]):
        self.text, self.parameters = text, parameters
        found = _TOKEN.finditer(text.translate(_TYPESET))
        self.tokens = [(m.lastgroup, m[0].replace("**", "^"), m.start()) for m in found]
        self.tokens.append(("end", "", len(text)))
        self.at = self.depth = 0
        self.steps: list[Step] = []
        self.variables: set[str] = set()
        self.used: set[str] = set()

    def formula(self) -> Formula:
        self.sum()
        self.expect("")
        return Formula(tuple(self.steps), frozenset(self.variables), frozenset(self.used))

    def fail(self, cause: str, at: int) -> NoReturn:
        column = self.tokens[at][2]
        first, last = max(column - 30, 0), column + 30
        shown = "..." * (first > 0) + self.text[first:last] + "..." * (last < len(self.text))
        raise ValueError(f"In the formula {shown!r}, at character {column + 1}: {cause}.")

    def take(self, *signs: str) -> str | None:
        text = self.tokens[self.at][1]
        if text not in signs:
            return None
        self.at += 1
        return text

    def expect(self, sign: str) -> None:
        if self.take(sign) is not None:
            return
        kind, text, _ = self.tokens[self.at]
        if kind in ("number", "name") or text == "(":
            self.fail("an operator is missing; write products as 2*x or x*(y + 1)", self.at)
        self.unexpected(repr(sign) if sign else "an operator or the end")

    def unexpected(self, wanted: str) -> NoReturn:
        text = self.tokens[self.at][1]
        self.fail(f"expected {wanted}, found {repr(text) if text else 'the end'}", self.at)

    def emit(self, name: str, count: int, at: int) -> None:
        operands = self.steps[-count:]
        kind, last = operands[-1]
        if all(kind == "number" for kind, _ in operands):
            with np.errstate(all="ignore"):
                value = _operation(name, np)(*(np.float64(value) for _, value in operands))
            del self.steps[-count:]
            self.number(float(value), at)
            return
        if kind == "number" and name == "/" and last == 0:
            self.fail("this divides by zero", at)
        if kind == "number" and name == "^":
            if abs(last) > MAX_EXPONENT:
                self.fail(f"an exponent may be at most {MAX_EXPONENT} in size", at)
            if last.is_integer():  # a float power has NaN derivatives at zero
                self.steps[-1] = ("number", int(last))
        self.steps.append((name, count))

    def number(self, value: float, at: int) -> None:
        if not math.isfinite(value):
            self.fail("this constant is too large, or is not a real number", at)
        self.steps.append(("number", value))

    def sum(self) -> None:
        self.chain(self.product, "+", "-")

    def product(self) -> None:
        self.chain(self.signed, "*", "/")

    def chain(self, operand: Callable[[], None], *signs: str) -> None:
        operand()
        while sign := self.take(*signs):
            at = self.at - 1
            operand()
            self.emit(sign, 2, at)

    def signed(self) -> None:
        """Every recursion passes through here, so this is where depth is counted."""
        if self.depth > MAX_DEPTH:
            self.fail(f"brackets, signs and powers may nest {MAX_DEPTH} deep", self.at)
        self.depth += 1
        at = self.at
        if sign := self.take("+", "-"):
            self.signed()
            if sign == "-":
                self.emit("negate", 1, at)
        else:
            self.atom()
            at = self.at
            if self.take("^"):
                self.signed()
                self.emit("^", 2, at)
        self.depth -= 1

    def atom(self) -> None:
        at = self.at
        kind, text, _ = self.tokens[at]
        if kind not in ("number", "name") and text != "(":
            self.unexpected("a number, a name or '('")
        self.at += 1
        if kind == "number":
            self.number(float(text), at)
        elif text == "(":
            self.sum()
            self.expect(")")
        elif text in FUNCTIONS:
            self.call(FUNCTIONS[text], at)
        else:
            self.name(text, at)

    def call(self, function: str, at: int) -> None:
        if not self.take("("):
            self.unexpected("'(' after a function")
        self.sum()
        if function == "arctan2":
            self.expect(",")
            self.sum()
        self.expect(")")
        self.emit(function, 2 if function == "arctan2" else 1, at)

    def name(self, text: str, at: int) -> None:
        if _VARIABLE.fullmatch(text):
            if len(text) > 6 or text.startswith("x0") or position(text) >= MAX_VARIABLES:
                self.fail(f"numbered variables run from x1 to x{MAX_VARIABLES}", at)
            self.variables.add(text)
            self.steps.append(("variable", position(text)))
        elif text in self.parameters:
            self.used.add(text)
            if (value := self.parameters[text]) is None:
                self.steps.append(("parameter", text))
            else:
                self.number(float(value), at)
        elif text in _CONSTANTS:
            self.number(_CONSTANTS[text], at)
        elif self.take("("):
            self.fail(f"unknown function {text[:40]!r}; there are {', '.join(FUNCTIONS)}", at)
        else:
            name, following = text[:40], None in self.parameters.values()
            varying = f", or follow it with --vary {name}" if following else ""
            self.fail(
                f"unknown name {name!r}. Variables are x, y, z or x1, x2, ...; give a parameter "
                f"its value with --param {name}=VALUE{varying}",
                at,
            )
