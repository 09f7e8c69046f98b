"""From a JAX function to its graph of scalar operations.

Whatever does not depend on x is computed by JAX itself, so indices stay exact. Loops are unrolled.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxhisd.intervals import primitives
from jaxhisd.intervals.expression import MOST_NODES, Graph, NoRule

_CALLS = {
    **dict.fromkeys(["jit", "pjit", "checkpoint", "remat", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
}


class _Nodes(NamedTuple):
    """An array that depends on x."""

    numbers: np.ndarray


class _Interpreter:
    def __init__(self, graph: Graph):
        self.graph, self._equations = graph, 0

    def numbers(self, value: Any) -> np.ndarray:
        if isinstance(value, _Nodes):
            return value.numbers
        value = np.asarray(value)
        if value.dtype.kind == "c" or value.dtype.kind in "iu" and np.any(abs(value) > 2**53):
            raise NoRule(f"a constant of type {value.dtype} that no real float holds")
        return primitives.entrywise(self.graph.constant, value.astype(float))

    def run(self, program: Any, *inputs: Any) -> list:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", [])
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(var: Any) -> Any:
            dtype = var.aval.dtype
            return np.asarray(var.val, dtype) if isinstance(var, Literal) else values[var]

        for eqn in jaxpr.eqns:
            self._equations += 1
            if self._equations > MOST_NODES:
                raise ValueError(
                    f"The function's loops take over {MOST_NODES:,} operations, which is too many "
                    "for a proof. Use fewer steps."
                )
            results = self._equation(eqn, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, eqn: Any, operands: list) -> list:
        name, many = eqn.primitive.name, eqn.primitive.multiple_results
        if name in _CALLS:
            return self.run(eqn.params[_CALLS[name]], *operands)
        if not any(isinstance(operand, _Nodes) for operand in operands):
            results = eqn.primitive.bind(*operands, **eqn.params)
            return results if many else [results]
        try:
            if name in ("cond", "scan", "while"):
                return getattr(self, f"_{name}")(operands, **eqn.params)
            results = self._on_nodes(eqn, operands)
            return list(map(_Nodes, results if many else [results]))
        except NoRule as error:
            # It may serve only the energy, and not the force.
            unknown = self.graph.node("unknown", settings=(self._cause(operands) or str(error),))
            return [_Nodes(np.full(var.aval.shape, unknown, np.int32)) for var in eqn.outvars]

    def _cause(self, operands: list) -> str | None:
        """The first primitive without a rule, if an operand is already its result."""
        for operand in operands:
            if isinstance(operand, _Nodes) and operand.numbers.size:
                node = self.graph.nodes[operand.numbers.flat[0]]
                if node.name == "unknown":
                    return node.settings[0]
        return None

    def _on_nodes(self, eqn: Any, operands: list) -> Any:
        name = eqn.primitive.name
        if name not in primitives.MOVES:
            return primitives.computed(self.graph, eqn, list(map(self.numbers, operands)))
        entries = primitives.MOVES[name]
        operands = operands.copy()
        operands[entries] = map(self.numbers, operands[entries])
        if any(isinstance(operand, _Nodes) for operand in operands):
            raise NoRule(f"{name} with an index that depends on x")
        return primitives.moved(self.graph, eqn, operands)

    def _cond(self, operands: list, branches: tuple, **_: Any) -> list:
        which, *inputs = operands
        if not isinstance(which, _Nodes):
            return self.run(branches[int(which)], *inputs)
        select = primitives.scalar_rule(self.graph, "select_n", np.dtype(float))
        results = zip(*(self.run(branch, *inputs) for branch in branches), strict=True)
        return [
            _Nodes(primitives.entrywise(select, which.numbers, *map(self.numbers, cases)))
            for cases in results
        ]

    def _scan(self, operands: list, jaxpr: Any, length: int, **more: Any) -> list:
        if "ft_in" in more:  # from JAX 0.11 on
            num_consts, num_carry, _ = map(len, more["ft_in"].unpack())
        else:
            num_consts, num_carry = more["num_consts"], more["num_carry"]
        first = num_consts + num_carry
        constants, carry, outputs = operands[:num_consts], operands[num_consts:first], []
        order = slice(None, None, -1 if more["reverse"] else 1)
        for i in range(length)[order]:
            rows = [_row(operand, i) for operand in operands[first:]]
            results = self.run(jaxpr, *constants, *carry, *rows)
            carry = results[:num_carry]
            outputs.append(results[num_carry:])
        columns = enumerate(jaxpr.out_avals[num_carry:])
        return carry + [self._stacked([one[n] for one in outputs[order]], a) for n, a in columns]

    def _stacked(self, rows: list, aval: Any) -> Any:
        if any(isinstance(row, _Nodes) for row in rows):
            return _Nodes(np.stack(list(map(self.numbers, rows))))
        return np.array(rows, aval.dtype).reshape(len(rows), *aval.shape)

    def _while(
        self, operands: list, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
    ) -> list:
        first = cond_nconsts + body_nconsts
        carry = operands[first:]
        while True:
            [going] = self.run(cond_jaxpr, *operands[:cond_nconsts], *carry)
            if isinstance(going, _Nodes):
                raise NoRule("a while loop whose end depends on x")
            if not going:
                return carry
            carry = self.run(body_jaxpr, *operands[cond_nconsts:first], *carry)


def _row(value: Any, i: int) -> Any:
    return _Nodes(value.numbers[i, ...]) if isinstance(value, _Nodes) else value[i]


def traced(fn: Callable, x: jax.ShapeDtypeStruct) -> tuple[Graph, list[int]]:
    """The graph of a function from vectors to vectors, and the nodes of its results."""
    graph = Graph()
    variable = functools.partial(graph.node, "variable")
    inputs = _Nodes(np.array([variable(settings=(i,)) for i in range(x.size)], np.int32))
    interpreter = _Interpreter(graph)
    with jax.core.eval_context():  # concrete even under the caller's jit
        [results] = interpreter.run(jax.make_jaxpr(fn)(x), inputs)
    results = interpreter.numbers(results).tolist()
    for i in graph.needed_for(results):
        if graph.nodes[i].name == "unknown":
            raise NoRule(
                f"The function uses {graph.nodes[i].settings[0]}, for which there is no interval "
                "rule. Write it with arithmetic, elementary functions and `where`."
            )
    return graph, results
