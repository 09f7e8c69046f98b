"""Laying one cluster on another: the best turn, and the best pairing of like particles."""

from collections.abc import Iterator

import numpy as np

_POSES = 24  # from which the pairing and the turn are improved in turn
_ROUNDS = 8
_COPY = 1e-3  # of the cluster's size: no other pose could do much better


def best_turn(a: np.ndarray, b: np.ndarray, handedness: int = 0) -> np.ndarray:
    """The orthogonal Q for which a Q is nearest b (Kabsch), with this determinant if it is ±1."""
    u, _, vt = np.linalg.svd(a.T @ b)
    if handedness * np.linalg.det(u @ vt) < 0:
        u[:, -1] *= -1
    return u @ vt


def superposed(a: np.ndarray, b: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order and an orthogonal Q for which a[order] Q is near b. Both are centred."""
    from scipy.optimize import linear_sum_assignment

    unlike = np.where(labels[:, None] == labels, 0, np.inf)
    close = _COPY * np.linalg.norm(b)
    best = np.inf, np.arange(len(a)), np.eye(a.shape[1])
    for turn in _poses(a, b, unlike):
        order = np.zeros(len(a), int)
        for _ in range(_ROUNDS):
            last, order = order, linear_sum_assignment(unlike - b @ (a @ turn).T)[1]
            turn = best_turn(a[order], b, int(np.sign(np.linalg.det(turn))))
            if np.array_equal(order, last):
                break
        misfit = float(np.linalg.norm(a[order] @ turn - b))
        if misfit < best[0] - close:  # among equals the first wins, which is the given pose
            best = misfit, order, turn
        if misfit <= close:
            break
    return best[1:]


def _poses(a: np.ndarray, b: np.ndarray, unlike: np.ndarray) -> Iterator[np.ndarray]:
    """The given ones, then those that lay two outer particles of a on a similar pair of b."""
    yield best_turn(a, b, 1)
    yield np.eye(a.shape[1])
    radii, others = np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)
    i = radii.argmax()
    j = np.argmax((radii[i] * radii) ** 2 - (a @ a[i]) ** 2)  # furthest from the line through i
    spans = np.linalg.norm(b[:, None] - b, axis=2) - np.linalg.norm(a[i] - a[j])
    first, second = (unlike[k] + (others - radii[k]) ** 2 for k in (i, j))
    mismatch = first[:, None] + second + spans**2
    for pair in np.argsort(mismatch, axis=None)[:_POSES]:
        for handedness in 1, -1:
            yield best_turn(a[[i, j]], b[list(divmod(pair, len(b)))], handedness)
