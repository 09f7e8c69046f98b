"""Checks of the numbers and directions in a call."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxhisd.problem.layout import Layout, as_arrays, is_traced
from jaxhisd.problem.problem import Problem


def whole_number(value: Any, name: str, least: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        hint = " that is static under jit" if is_traced(value) else ""
        raise TypeError(f"{name} must be an integer{hint}, not {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number


def checked_index(problem: Problem, index: Any) -> int:
    index = whole_number(index, "index", 0)
    if index > problem.dimension:
        raise ValueError(
            f"index is {index} but x has only {problem.dimension} degrees of freedom; "
            f"ask for at most {problem.dimension}."
        )
    return index


def positive(value: Any, name: str, dtype: np.dtype, zero: bool = False) -> Any:
    """A number as a 0-d array. Its sign is checked unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype)
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be one number, not {value!r}.")
    if not (np.isfinite(number) and (number > 0 or (zero and number == 0))):
        raise ValueError(f"{name} must be finite and {'>=' if zero else '>'} 0, not {value}.")
    return number.astype(dtype)


def checked_bounds(problem: Problem, bounds: Any) -> tuple[Any, Any]:
    """The two flat corners. Their order is checked unless they are traced."""

    def corner(value: Any) -> Any:
        flat = problem.layout.broadcast(as_arrays(value, "bounds"))
        return flat if is_traced(flat) else np.asarray(flat, float)

    try:
        lower, upper = map(corner, bounds)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be (lower, upper), each a number or shaped like x0."
        ) from None
    if is_traced((lower, upper)):
        return lower, upper
    if not np.all(lower <= upper):
        raise ValueError("bounds must be (lower, upper) with lower <= upper in every coordinate.")
    if np.all(lower == upper):
        raise ValueError(
            "bounds encloses a single point. Give the two corners of a box, such as "
            "([xmin, ymin], [xmax, ymax]), not one range for each coordinate."
        )
    return lower, upper


def checked_frame(
    problem: Problem, v0: PyTree, index: int, dtype: np.dtype, starts: int | None = None
) -> Any:
    """v0 as flat rows, of shape (index, N), or (starts, index, N) for a batch."""
    layout = problem.layout
    v0 = as_arrays(v0, "v0")
    if isinstance(v0, list) and layout.is_array:
        v0 = (jnp if is_traced(v0) else np).stack(v0)
    if index == 0 and sum(np.size(leaf) for leaf in jax.tree.leaves(v0)) == 0:
        return None
    given = Layout.of(v0)
    fronts = [(index,)] + [(starts, index)] * (starts is not None)
    wanted = [Layout(layout.treedef, tuple(f + s for s in layout.shapes)) for f in fronts]  # type: ignore
    if not any(shape.fits(v0) for shape in wanted):
        raise ValueError(
            f"v0 must have shape (index, *x0.shape) = {wanted[0].shapes[0]}, "
            f"not {given.shapes[0]}; give one direction for each unit of the index."
        )
    layout.require_types(v0, "v0")
    rows = layout.flatten(v0).astype(dtype)
    if is_traced(rows):
        return rows
    rows = np.asarray(rows)
    if not np.isfinite(rows).all():
        raise ValueError("v0 holds NaN or infinity; give finite directions.")
    rows = rows / np.maximum(np.abs(rows).max(axis=-1, keepdims=True), np.finfo(dtype).tiny)
    if np.linalg.svd(rows, compute_uv=False).min() <= np.finfo(dtype).eps ** 0.5:
        raise ValueError("v0 is zero or linearly dependent; give independent directions.")
    return rows if starts is None else np.broadcast_to(rows, (starts, index, layout.size))
