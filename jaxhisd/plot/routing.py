"""Where the nodes of a pathway map go, and how its arrows pass between them.

Sugiyama's method: an arrow that skips a row gets a slot of its own in it, the slots of each row are
ordered for few crossings, and then moved sideways to straighten the arrows. Long arrows to one node
share their slots, so they merge like rivers and each line still leads to one place.
"""

import itertools
from typing import NamedTuple

import numpy as np

_LANE = 0.13  # the width of an arrow's slot, in pictures
_STARTS = 12  # of the search for an order
_SWEEPS = 4  # down and up again, from each start
_RELAXATIONS = 60
_SHORTCUT = 0.25  # of another arrow's weight, in crossings and in bends
_STRAIGHT = 8.0  # how much more a passing arrow resists a bend than one that ends


class Link(NamedTuple):
    """An arrow between two nodes, by number. Shortcuts give way, and merge only with their like."""

    source: int
    target: int
    shortcut: bool


def route(
    rows: list[int], links: list[Link], reach: tuple[float, float]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The place of each node, and for each link its place in every row from source to target.

    `rows` has each node's row, counted from the top with none empty. A node needs the room
    `reach` to the left and right of its place.
    """
    row_of = list(rows)
    lanes: dict[tuple, int] = {}
    chains = []
    for link in links:
        chain = [link.source]
        for row in range(rows[link.source] + 1, rows[link.target]):
            key = row, link.target, link.shortcut
            if key not in lanes:
                lanes[key] = len(row_of)
                row_of.append(row)
            chain.append(lanes[key])
        chains.append([*chain, link.target])

    joined = np.zeros((len(row_of), len(row_of)))  # from a slot to one in the row below
    for link, chain in zip(links, chains, strict=True):
        joined[chain[:-1], chain[1:]] = _SHORTCUT if link.shortcut else 1
    layers = [np.flatnonzero(np.equal(row_of, row)) for row in range(max(rows) + 1)]
    is_lane = np.arange(len(row_of)) >= len(rows)
    room = np.where(is_lane[:, None], _LANE / 2, reach)
    x = _spread(_ordered(layers, joined), joined, is_lane, room)
    return x[: len(rows)], [x[chain] for chain in chains]


def _ordered(layers: list[np.ndarray], joined: np.ndarray) -> list[np.ndarray]:
    """The best of several local optima. The given order is tried first, and wins a tie."""
    rng = np.random.default_rng(0)
    best, fewest = layers, _crossings(layers, joined)
    downward = list(range(len(layers)))
    for start in range(_STARTS):
        trial = [rng.permutation(layer) if start else layer for layer in layers]
        for upper, lower in itertools.pairwise(downward):
            trial[lower] = _by_mean_neighbour(trial[lower], trial[upper], joined)
        for row in (downward[::-1] + downward) * _SWEEPS:
            trial[row] = _sifted(trial, row, joined)
        if (count := _crossings(trial, joined)) < fewest:
            best, fewest = trial, count
        if not fewest:
            break
    return best


def _by_mean_neighbour(layer: np.ndarray, above: np.ndarray, joined: np.ndarray) -> np.ndarray:
    block = joined[np.ix_(above, layer)]
    mean = np.arange(len(above)) @ block / np.maximum(block.sum(axis=0), _SHORTCUT)
    return layer[np.argsort(mean, kind="stable")]


def _pair_costs(block: np.ndarray) -> np.ndarray:
    """[a, b] counts the crossings between the lines of a and of b, if a is left of b."""
    further_left = np.cumsum(block, axis=1) - block
    return block @ further_left.T


def _crossings(layers: list[np.ndarray], joined: np.ndarray) -> float:
    blocks = (joined[np.ix_(upper, lower)] for upper, lower in itertools.pairwise(layers))
    return sum(np.triu(_pair_costs(block), 1).sum() for block in blocks)


def _sifted(layers: list[np.ndarray], row: int, joined: np.ndarray) -> np.ndarray:
    """Move each slot of a row in turn to the place where it crosses least."""
    layer = layers[row]
    cost = np.zeros((len(layer), len(layer)))
    if row > 0:
        cost += _pair_costs(joined[np.ix_(layers[row - 1], layer)].T)
    if row + 1 < len(layers):
        cost += _pair_costs(joined[np.ix_(layer, layers[row + 1])])
    order = list(range(len(layer)))
    for slot in range(len(layer)):
        old = order.index(slot)
        order.remove(slot)
        crossings = np.append(0, np.cumsum(cost[order, slot] - cost[slot, order]))
        order.insert(int(crossings.argmin()) if crossings.min() < crossings[old] else old, slot)
    return layer[order]


def _spread(
    layers: list[np.ndarray], joined: np.ndarray, is_lane: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """Least squares of the sideways steps, row by row, with the slots kept apart and in order."""
    from scipy.optimize import isotonic_regression

    springs = (joined + joined.T) * np.where(np.outer(is_lane, is_lane), _STRAIGHT, 1)
    stiffness = springs.sum(axis=1) + 0.05  # a weak pull to the middle holds loose parts together
    widths = room.sum(axis=1)
    x, packed = np.zeros(len(widths)), np.zeros(len(widths))
    for layer in layers:
        packed[layer] = np.cumsum(widths[layer]) - room[layer, 1]
        x[layer] = packed[layer] - widths[layer].sum() / 2
    for layer in (layers + layers[::-1]) * _RELAXATIONS:
        wanted = springs[layer] @ x / stiffness[layer]
        slack = isotonic_regression(wanted - packed[layer], weights=stiffness[layer]).x
        x[layer] = packed[layer] + slack
    return x
