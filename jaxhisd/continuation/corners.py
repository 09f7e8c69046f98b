"""Going round a corner of a branch, where the force has a kink."""

import numpy as np

from jaxhisd.continuation.arclength import WORST_BEND, angle
from jaxhisd.continuation.events import Found
from jaxhisd.continuation.sampler import Sample, Sampler

_REACHES = 1, 8  # times the margin `near`: how far beyond the last sample the kink is sought
_LEG = 8  # reaches, to the first sample on the other side


def beyond_corner(sampler: Sampler, last: Sample) -> Sample | None:
    """Just ahead, the Jacobian is that of the next piece, and tells which way the branch goes."""
    for reach in sampler.margins.near * np.array(_REACHES):
        turned = sampler.tangent_at(last.y + reach * last.tangent, last.tangent)
        # Without a kink the way back would pass for a way on.
        if turned is None or angle(last.tangent, turned) <= sampler.margins.kink:
            continue
        sharp = angle(last.tangent, turned) > WORST_BEND
        for heading in (turned, -turned) if sharp else (turned,):
            guess = last.y + _LEG * reach * heading
            sample = sampler.take(guess, heading, _LEG * reach, last)
            if sample is None or np.linalg.norm(sample.y - guess) > _LEG * reach / 2:
                continue
            if angle(heading, sample.tangent) < angle(last.tangent, turned) / 2:
                return sample
    return None


def events_at_corner(sampler: Sampler, a: Sample, b: Sample) -> list[Found]:
    """There an eigenvalue changes its sign by a jump."""
    stable, unstable = sorted((a, b), key=lambda sample: sample.record.index)
    modes = range(stable.record.index, unstable.record.index)
    if not modes:
        return []
    legs = np.linalg.lstsq(np.column_stack([a.tangent, b.tangent]), b.y - a.y)[0]
    corner = sampler.judged(a.y + legs[0] * a.tangent, a.tangent, a)
    if a.tangent[-1] * b.tangent[-1] < 0:
        return [Found("fold", corner, modes, True)]
    frequency = float(np.abs(unstable.crossing_values(modes).imag).max())
    return [Found("hopf" if frequency else "branch", corner, modes, True, frequency)]
