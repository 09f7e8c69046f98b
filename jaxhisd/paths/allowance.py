"""How much work suits a system: cheap forces are spent freely, and dear ones one by one."""

from typing import NamedTuple

import numpy as np

from jaxhisd.landscape.running.kernels import Kernels

_WORK, _SEARCHES = 2e5, (16, 128)  # a round's searches, at a cost of N² each
_REFINING_WORK, _MOST_REFINING = 3e4, 6  # the same for rounds that nobody has asked for


class Allowance(NamedTuple):
    images: int
    steps: int  # of a string at its first try; each further try has as many more
    peaks: int  # of a string, from which searches start
    searches: int  # that leave the known minima in one round
    patience: int  # rounds without progress, before a gap is given up
    refining: int  # the same for lowering a route, where the user has set no budget

    @classmethod
    def of(cls, kernels: Kernels) -> "Allowance":
        if kernels.problem.system.on_host:
            return cls(images=5, steps=2, peaks=2, searches=2, patience=8, refining=0)
        if kernels.jacobian.tracked:
            return cls(images=20, steps=200, peaks=3, searches=8, patience=6, refining=0)
        searches = int(np.clip(_WORK / kernels.size**2, *_SEARCHES))
        refining = min(int(_REFINING_WORK / kernels.size**2), _MOST_REFINING)
        return cls(
            images=24, steps=100, peaks=12, searches=searches, patience=24, refining=refining
        )
