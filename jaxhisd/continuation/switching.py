"""Finding the branches that leave a branch point."""

from collections.abc import Iterator

import numpy as np

from jaxhisd.continuation.arclength import LONGEST
from jaxhisd.continuation.events import Found
from jaxhisd.continuation.sampler import Sample, Sampler

_DISTANCES = 1 / 2, 1 / 8, 1 / 32, 1 / 128  # of the longest step, until a branch is found close by
_CLOSE = 8  # times that distance
_MIXTURES = 8  # random directions, for each vanishing eigenvalue beyond the first
_STEPS = 25  # of Newton's, which begins where its matrix is nearly singular
_ACROSS = 0.1  # of a direction: with less across the known branch, it only leads along that


def _directions(sampler: Sampler, event: Found, rng: np.random.Generator) -> np.ndarray:
    """Unit vectors across the known branch."""
    count, tangent = len(event.modes), event.sample.tangent
    # A field's zero eigenvalue may be sorted anywhere among imaginary ones.
    among = max(event.modes.stop, event.sample.record.index + event.sample.record.nullity)
    null = sampler.softest(event.sample, among, count)
    weights = np.vstack([np.eye(count), rng.normal(size=(_MIXTURES * (count - 1) // 2, count))])
    rows = np.pad(weights @ null, ((0, 0), (0, 1)))
    rows = rows if event.crossing else np.vstack([sampler.axis, rows])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    rows -= np.outer(rows @ tangent, tangent)
    sizes = np.linalg.norm(rows, axis=1)
    kept = sizes > (0 if event.crossing else _ACROSS)
    rows = rows[kept] / sizes[kept, None]
    return np.vstack([rows, -rows])


def departures(sampler: Sampler, event: Found, rng: np.random.Generator) -> Iterator[Sample]:
    """Samples near the event. Several may lie on one branch, or on its copies."""
    origin = event.sample.y
    for direction in _directions(sampler, event, rng):
        for distance in LONGEST * sampler.size * np.array(_DISTANCES):
            end = sampler.corrected(origin + distance * direction, direction, distance, _STEPS)
            sample = end and sampler.judged(*end, event.sample)
            if sample and sample.passed and not sample.is_singular:
                yield sample
                if np.linalg.norm(sample.y - origin) <= _CLOSE * distance:
                    break
