"""Whether a saddle leads down to a given minimum."""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.run import Timer, opened
from jaxhisd.landscape.running.branches import descents
from jaxhisd.landscape.running.departures import directions
from jaxhisd.landscape.running.flows import Leg, trip_from
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.parallel import hosts
from jaxhisd.paths.ends import bind_states, measured_at, reach, saves_for
from jaxhisd.problem.black_box.budget import budgeted

_SHOWN = 12  # coordinates of a minimum, at most, in a message


@hosts.together()
@budgeted
def require_joined(system: Any, minimum: Any, saddle: Any, args: PyTree) -> None:
    """Descend as `connect` does, and raise unless that leads to the minimum or to a copy of it."""
    problem, (low, top) = bind_states(system, args, minimum=minimum, saddle=saddle)
    problem, top = measured_at(problem, top, "saddle", Timer.started(None), compiled=False)
    with opened(problem, top, None, None) as (_, contents):
        ledger, records = Ledger(problem, contents, saves=saves_for(problem)), []
        low = problem.from_user(low)
        for index, (name, x) in enumerate([("minimum", low), ("saddle", top)]):
            found = reach(ledger, x, index, name)
            if isinstance(found, str):
                raise ValueError(f"{name} is no point of index {index}. {found}")
            records.append(found[0])
        [site], extent, legs = ledger.sites(records[1:]), float(np.linalg.norm(top - low)), []
        unstable = directions(site)[0]
        # The side that faces the minimum comes first: on the other, a nucleus grows for long.
        facing = unstable if unstable @ (low - site.x) >= 0 else -unstable
        for heading in facing, -facing:
            legs += descents(ledger, [trip_from(ledger, site, extent, heading, site.basis[:0])])
            if legs[-1].end is records[0]:
                return
    first, second = (_described(ledger, leg) for leg in legs)
    raise ValueError(
        f"saddle does not lead down to minimum. One side leads to {first}, and the other to "
        f"{second}. Take neighbouring points from hs.irc(system, saddle) or from hs.connect."
    )


def _described(ledger: Ledger, leg: Leg) -> str:
    if leg.end is None or leg.end.index:
        return "no minimum"
    x = ledger.problem.to_user(leg.path[-1])
    place = np.array2string(x, precision=4, suppress_small=True, threshold=_SHOWN)
    return f"the minimum of energy {leg.end.energy:.8g} at {place}"
