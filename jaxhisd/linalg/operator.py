"""A matrix that is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.backend import on_cpu

Map = Callable[[Array], Array]
ROUNDINGS = 30  # epsilons that add up in an exact product and the algebra on it


class Operator(NamedTuple):
    """A linear map on the subspace that `project` keeps, whose dimension is `rank`."""

    apply: Map
    project: Map
    precondition: Map | None
    rank: Array | int
    symmetric: bool
    cheap: bool  # whether a product costs less than the block algebra that it can save
    effective: Array | bool = True  # False where a traced `precondition` proves to be the identity
    has_time: Callable[[Array], Array | bool] = lambda _: True  # asked with a loop's counter


def on_rows(fn: Map, rows: Array, active: Array, cheap: bool) -> Array:
    """fn on the active rows; the others become zero. A GPU takes `cheap` rows all at once."""
    if cheap and not on_cpu():
        return xp.where(active[:, None], xp.vmap(fn)(rows), 0)
    order = xp.argsort(~active)

    def one(i: Array, out: Array) -> Array:
        return xp.with_row(out, order[i], fn(rows[order[i]]))

    return xp.fori_loop(0, xp.sum(active), one, xp.zeros_like(rows))


def products(apply: Map, rows: Array) -> Array:
    """`apply` on every row, in groups whose intermediate arrays stay in a CPU's cache."""
    count = len(rows)
    # A group that left a remainder would compile the product twice.
    group = next((n for n in range(24, 3, -1) if count % n == 0), count)
    if count <= 2 * 24 or group == count or not on_cpu() or xp.eager:
        return xp.vmap(apply)(rows)
    images = xp.map(xp.vmap(apply), rows.reshape(-1, group, rows.shape[1]))
    return images.reshape(rows.shape)
