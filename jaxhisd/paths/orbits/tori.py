"""The orbit of motions that commute, which is a torus.

As a function of the motions' angles, the moved state has a Fourier series. Its wave vectors span a
lattice, and each vector of a basis gives an angle that goes once round the orbit. So a state with a
period of half the box, or with an n-fold axis, is counted once.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxhisd.paths.orbits.motions import NOT_COMPACT, UNEVEN, Motions, NoVolume
from jaxhisd.problem.symmetries.grid_axes import resolved
from jaxhisd.problem.symmetries.grids import Translations
from jaxhisd.problem.symmetries.rotations import Rotations

UNCLEAR = "the state is too near to one with more symmetry for its images to be told apart"
_SAMPLES = 5, 11, 23, 47, 97, 197, 397, 797  # round a circle; primes, so that their aliases differ
_MOST_NUMBERS = 2**26  # in all samples together
_MOST_TURNS = 12  # of a grid, after which components with a fractional spin must be back
_GRID_SPEED = 0.02  # by which a grid may change the speed along an orbit


class _Circle(NamedTuple):
    period: float
    moved: Callable[[np.ndarray, np.ndarray], np.ndarray]  # like `Motions.flowed`


def grid_axes(motions: Motions) -> dict[int, int]:
    """For each generator of `Translations`, the axis of x that it shifts."""
    ndim = len(motions.problem.layout.shapes[0])
    axes: dict[int, int] = {}
    for i, group in enumerate(motions.owners):
        if isinstance(group, Translations) and i not in axes:
            axes.update(enumerate(resolved(group.axes, ndim), i))
    return axes


def torus_volume(motions: Motions, chosen: list[int], dimension: int) -> float:
    shifts = {i: axis for i, axis in grid_axes(motions).items() if i in chosen}
    others = [i for i in chosen if i not in shifts]
    circles = [_circle(motions, i) for i in others]
    per_radian = [circle.period / (2 * np.pi) for circle in circles] + [1.0] * len(shifts)
    tangents = motions.tangents[[*others, *shifts]] * np.array(per_radian)[:, None]
    if len(chosen) == 1 and others and not isinstance(motions.owners[others[0]], Rotations):
        lattice = np.ones((1, 1))  # its period is the shortest already
    else:
        lattice = _sampled_lattice(motions, circles, list(shifts.values()))
    if len(lattice) != dimension:
        raise NoVolume(UNCLEAR)
    return volume_of(motions, lattice, tangents)


def volume_of(motions: Motions, lattice: np.ndarray, tangents: np.ndarray) -> float:
    """`tangents` has a row for each angle, and `lattice` a column."""
    edges = 2 * np.pi * np.linalg.pinv(lattice).T @ tangents
    return float(np.sqrt(np.linalg.det(edges @ motions.weighted(edges).T)))


def _circle(motions: Motions, i: int) -> _Circle:
    group = motions.owners[i]
    if isinstance(group, Rotations):
        circle = _Circle(2 * np.pi * _turns(group), functools.partial(_turned, motions, group))
    else:
        circle = _Circle(motions.period(i), functools.partial(motions.flowed, i))
    times = np.linspace(0, circle.period, _SAMPLES[2], endpoint=False)
    tangents = np.array([motions.at(y)[i] for y in circle.moved(motions.x, times)])
    speeds = motions.lengths(tangents)
    if np.ptp(speeds) > (_GRID_SPEED if group.approximate else motions.eps**0.3) * speeds[0]:
        raise NoVolume(UNEVEN)
    return circle


def _turns(group: Rotations) -> int:
    """How many whole turns bring every state back."""
    spins = np.linalg.eigvalsh(1j * np.asarray(group.spin or [[0]]))
    fractions = [Fraction(spin).limit_denominator(_MOST_TURNS) for spin in spins]
    if not np.allclose(spins, np.array(fractions, float), atol=1e-6):
        raise NoVolume(NOT_COMPACT)
    return math.lcm(*(fraction.denominator for fraction in fractions))


def _turned(
    motions: Motions, group: Rotations, states: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    layout = motions.problem.layout
    fields = layout.unflatten(states.reshape(-1, layout.size))
    images = [layout.flatten(group.turned(field, angle)) for angle in angles for field in fields]
    return np.reshape(images, (len(angles), *states.shape))


def _sampled_lattice(motions: Motions, circles: list[_Circle], axes: list[int]) -> np.ndarray:
    """A shift needs no samples, since the Fourier transform of the grid gives its wave numbers."""
    was_resolved = False
    for count in _SAMPLES:
        if count ** len(circles) * len(motions.x) > _MOST_NUMBERS:
            break
        states = motions.x
        for period, moved in reversed(circles):
            states = moved(states, np.linspace(0, period, count, endpoint=False))
        waves = wave_vectors(motions, motions.embed(states), axes, motions.tolerance)
        is_resolved = np.abs(waves[:, : len(circles)]).max(initial=0) <= count / 4
        if is_resolved and (was_resolved or not circles):
            return lattice_of(waves)
        was_resolved = is_resolved
    raise NoVolume("it winds too finely to be sampled")


def wave_vectors(
    motions: Motions, states: np.ndarray, axes: list[int], tolerance: Callable[[float], float]
) -> np.ndarray:
    """Those of flat states along their leading axes, and then along these axes of the grid.

    The faintest are left out, up to a length of `tolerance(the length of all)`.
    """
    leading = states.ndim - 1
    if axes:
        states = states.reshape(*states.shape[:-1], -1, *motions.problem.layout.real.shapes[0])
    periodic = [*range(leading), *(leading + 1 + axis for axis in axes)]
    power = np.abs(np.fft.fftn(states, axes=periodic, norm="ortho")) ** 2
    power = np.moveaxis(power, periodic, range(len(periodic)))
    sizes = np.array(power.shape[: len(periodic)])
    power = power.reshape(sizes.prod(), -1).sum(axis=1) / sizes[:leading].prod()
    power[0] = 0  # the centre of the orbit
    order = np.argsort(power)
    audible = order[np.cumsum(power[order]) > tolerance(np.sqrt(power.sum())) ** 2]
    waves = np.transpose(np.unravel_index(audible, sizes))
    return (waves + sizes // 2) % sizes - sizes // 2


def lattice_of(vectors: np.ndarray) -> np.ndarray:
    """A basis of their integer combinations, by Euclid's algorithm in each column."""
    basis = []
    for column in range(vectors.shape[1]):
        while len(rows := np.flatnonzero(vectors[:, column])):
            least = rows[np.abs(vectors[rows, column]).argmin()]
            pivot = vectors[least]
            vectors = vectors - np.outer(vectors[:, column] // pivot[column], pivot)
            if not vectors[:, column].any():
                basis.append(pivot)
                break
            vectors[least] = pivot
    return np.reshape(basis, (-1, vectors.shape[1]))
