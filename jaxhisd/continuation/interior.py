"""Looking between two samples, for what a step may have passed over unseen."""

import numpy as np

from jaxhisd.continuation.arclength import distance, interpolated
from jaxhisd.continuation.sampler import Sample, Sampler

_MOST_POINTS, _WORK = 31, 2**15  # the second over N² is how many eigenvalue problems are cheap
_STRAY = 0.03  # of the step: how far the branch may lie from the cubic through the two samples


def hides_something(sampler: Sampler, a: Sample, b: Sample) -> bool:
    """Whether the branch makes an excursion between them, or its index goes there and back."""
    size, width = len(a.y) - 1, distance(a, b)
    count = min(_WORK // size**2, _MOST_POINTS)
    if not (count and sampler.has_cheap_jacobian and width):
        return False
    ys = interpolated(a, b, np.arange(1, count + 1)[:, None] / (count + 1))
    forces, matrices = sampler.jacobian(ys)
    normals = np.broadcast_to((b.y - a.y) / width, (count, 1, size + 1))
    try:
        right = np.pad(forces, ((0, 0), (0, 1)))[..., None]
        steps = np.linalg.solve(np.concatenate([matrices, normals], axis=1), right)[..., 0]
        if not np.linalg.norm(steps, axis=1).max() <= _STRAY * width + sampler.margins.near:
            return True
        values = np.linalg.eigvals(sampler.jacobian(ys - steps)[1][..., :size])
    except np.linalg.LinAlgError:  # a point is singular, or the force is undefined there
        return True
    error = sampler.exactness ** (1 / 2) * np.abs(values).max(axis=1, keepdims=True)
    least, most = (np.sum(values.real > level, axis=1) for level in (error, -error))
    least = np.r_[a.record.index, least, b.record.index]
    most = np.r_[a.record.index + a.record.nullity, most, b.record.index + b.record.nullity]
    can_rise = np.all(np.maximum.accumulate(least) <= most)
    can_fall = np.all(np.minimum.accumulate(most) >= least)
    return not (can_rise or can_fall)
