"""The paths of a landscape's flow edges, which a landscape does not keep."""

import copy
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxhisd.landscape.graph import Landscape
from jaxhisd.landscape.running.connections import Connection
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.warning import warn

_MOST_UNASKED = 200  # descents; more would take long and hide the surface


def own_problem(landscape: Landscape) -> Problem | None:
    """What `explore` searched, unless the landscape was loaded."""
    return None if landscape._ledger is None else landscape._ledger.problem


def trace(
    landscape: Landscape, system: Any, args: Any, most: int | None = None
) -> list[Connection]:
    """Integrate each flow edge again, lowest saddle first. `system` may be the `own_problem`."""
    contents = landscape._contents
    # Confirming an edge counts a hit and may add a point, which drawing must not do.
    scratch = dataclasses.replace(
        contents,
        records=[copy.copy(record) for record in contents.records],
        edges=list(contents.edges),
        progress=copy.deepcopy(contents.progress),
    )
    flows = [edge for edge in dict.fromkeys(landscape.edges) if edge.kind == "flow"]
    flows.sort(key=lambda edge: np.nan_to_num(landscape.points[edge.source].energy))
    if isinstance(system, Problem):
        twin, given = Landscape(scratch, system), {}
    else:
        twin, given = Landscape(scratch), {"system": system, "args": args}
    # The first call hands over the system, and the twin keeps it.
    return [twin.confirm(edge, **({} if i else given)) for i, edge in enumerate(flows[:most])]


def trace_unasked(landscape: Landscape, system: Any, args: Any) -> list[Connection]:
    """As `trace`, for a figure that can do without them."""
    if jax.process_count() > 1:  # every host would have to take part, and often only one draws
        return []
    try:
        return trace(landscape, system, args, _MOST_UNASKED)
    except ValueError as error:
        warn(f"The surface is drawn without descents. {error}")
        return []
