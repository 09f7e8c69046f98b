"""The arguments that say where a grid lies in x: its axes, its centre and its components."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhisd.problem.layout import Layout


def as_axes(axes: int | Sequence[int] | None) -> tuple[int, ...] | None:
    if axes is None:
        return None
    given = np.atleast_1d(axes)
    if given.ndim > 1 or given.size and given.dtype.kind not in "iuf" or np.any(given % 1):
        raise TypeError(f"axes must be the number of an axis of x, or several, not {axes!r}.")
    return tuple(int(axis) for axis in given)


def as_plane(axes: Any, owner: str) -> tuple[int, ...]:
    plane = as_axes(axes) or ()
    if len(plane) != 2:
        raise ValueError(f"{owner} needs two axes, such as (0, 1), not {axes!r}.")
    return plane


def as_centre(centre: Any) -> float | None:
    if centre is None:
        return None
    if not isinstance(centre, int | float | np.integer | np.floating) or (2 * centre) % 1:
        raise ValueError(
            f"centre must be the index of a cell, or lie halfway between two, not {centre!r}."
        )
    return float(centre)


def as_numbers(values: Any, name: str) -> Any:
    """A number, a vector or a square matrix as nested tuples, which can key compiled code."""
    try:
        array = 1.0 * np.asarray(values)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers, not {values!r}.") from None
    if array.ndim > 2 or len(set(array.shape)) > 1:
        raise ValueError(
            f"{name} must be a number, a vector or a square matrix, not of shape {array.shape}."
        )
    if array.ndim == 2:
        return tuple(map(tuple, array.tolist()))
    return tuple(array.tolist()) if array.ndim else array.item()


def resolved(axes: tuple[int, ...] | None, ndim: int) -> tuple[int, ...]:
    if axes is None:
        return tuple(range(ndim))
    if not all(-ndim <= axis < ndim for axis in axes):
        raise ValueError(f"axes={axes} does not fit x with {ndim} axes; name only its grid axes.")
    if len({axis % ndim for axis in axes}) < len(axes):
        raise ValueError(f"axes={axes} names an axis of x twice; name each once.")
    return tuple(axis % ndim for axis in axes)


def grid_shape(layout: Layout, owner: str) -> tuple[int, ...]:
    if not layout.is_array or not layout.shapes[0]:
        raise ValueError(
            f"{owner} needs x0 to be one array; stack several fields on a last axis, and name "
            "only the grid's axes."
        )
    return layout.shapes[0]


def require_square(shape: tuple[int, ...], axes: tuple[int, ...], owner: str) -> None:
    first, second = (shape[axis] for axis in resolved(axes, len(shape)))
    if first != second:
        raise ValueError(
            f"{owner} needs a square grid, but axes {axes} of x0 have {first} and {second} cells. "
            "Name the grid's axes; a rectangle has only hs.Mirror(0) and hs.Mirror(1)."
        )


def require_components(layout: Layout, axes: tuple[int, ...], values: Any, name: str) -> None:
    """`values` must be able to act on the last axis of x, unless they are one number."""
    shape = layout.shapes[0]
    if np.iscomplexobj(values) and not layout.is_complex:
        raise ValueError(f"{name} is complex but x0 is real; make x0 complex, as by x0 + 0j.")
    if np.ndim(values) and (len(shape) - 1 in axes or len(values) != shape[-1]):
        raise ValueError(
            f"{name} acts on {len(values)} components, so x0 needs a last axis of that length "
            f"after the grid's, but its shape is {shape}."
        )


def described(name: str, **given: Any) -> str:
    """A call with the arguments that were given. A store knows its symmetry by this text."""
    shown = [f"{k}={v}" for k, v in given.items() if v is not None and v is not False]
    return f"{name}({', '.join(shown)})"
