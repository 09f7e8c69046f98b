"""Batches of starts, each of which may have parameters of its own."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.problem.binding import bind, stacked_starts
from jaxhisd.problem.evaluation.transfer import on_host
from jaxhisd.problem.layout import is_numbers, is_traced
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.scales import Scales


def bind_batch(
    system: Any, x0s: PyTree, args: PyTree, per_start: bool
) -> tuple[Problem, np.ndarray, PyTree]:
    """The first start's problem, the flat starts, and the arrays of `args` that vary by start."""
    require_concrete(system, x0s, args)
    sweep = None
    if per_start:
        count = len(jax.tree.leaves(stacked_starts(x0s, "x0s"))[0])
        args = jax.tree.map(
            lambda a: np.asarray(a) if _is_column(a) else a, args, is_leaf=_is_column
        )
        sweep, rest = eqx.partition(args, lambda a: eqx.is_array(a) and a.ndim > 0)
        lengths = {len(leaf) for leaf in jax.tree.leaves(sweep)}
        if lengths != {count}:
            raise ValueError(
                f"With args_per_start, each array in args needs a leading axis of {count} starts; "
                f"found lengths {sorted(lengths)}."
            )
        sweep = on_host(sweep)
        args = eqx.combine(jax.tree.map(lambda a: a[0], sweep), rest)
    problem, xs = bind(system, x0s, args, "x0s", batch=True)
    return problem, xs, sweep


def _is_column(node: Any) -> bool:
    """A list of numbers has one entry for each start; a tuple holds several parameters."""
    return isinstance(node, list) and is_numbers(node)


class Own(NamedTuple):
    """What one start of a batch has for itself; None for what it shares."""

    args: PyTree = None  # its row of the arrays that vary by start
    scales: Scales | None = None


def with_own(problem: Problem, own: Own) -> Problem:
    if own.args is None and (own.scales is None or own.scales is problem.scales):
        return problem
    args = problem.args if own.args is None else eqx.combine(own.args, problem.args)
    return dataclasses.replace(problem, args=args, scales=own.scales or problem.scales)


def bind_starts(system: Any, x0: PyTree, more: PyTree, args: PyTree) -> tuple[Problem, np.ndarray]:
    """The problem, and as flat rows x0 and then any further starts."""
    require_concrete(system, x0, more, args)
    problem, x = bind(system, x0, args)
    if more is None:
        return problem, x[None]
    others, xs = bind(system, more, args, "starts", batch=True, like=problem.layout)
    if others.layout != problem.layout:
        raise ValueError(
            f"Each of starts has shape {others.layout.shapes} but x0 has {problem.layout.shapes}; "
            "stack the starts along a new leading axis."
        )
    return problem, np.vstack([x, xs.astype(x.dtype)])


def require_concrete(*values: PyTree) -> None:
    if is_traced(values):
        raise TypeError(
            "Batches and landscapes run on the host and cannot be traced. Under jit or grad, use "
            "jax.vmap over simulate or find_saddle."
        )
