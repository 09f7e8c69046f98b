"""Figures, and an HTML report. Each index has the same colour and marker in all of them.

>>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
>>> hs.plot.graph(land).figure.savefig("butterfly.png")
"""

from jaxhisd.plot.branches import bifurcation
from jaxhisd.plot.curves import convergence, profile
from jaxhisd.plot.layers import graph
from jaxhisd.plot.likeliest import action
from jaxhisd.plot.movie import animate
from jaxhisd.plot.page import report
from jaxhisd.plot.panels import gallery
from jaxhisd.plot.pathway_map import pathways
from jaxhisd.plot.phases import phase_diagram
from jaxhisd.plot.starts import basins
from jaxhisd.plot.terrain import surface
from jaxhisd.plot.tree import disconnectivity

__all__ = [
    "action",
    "animate",
    "basins",
    "bifurcation",
    "convergence",
    "disconnectivity",
    "gallery",
    "graph",
    "pathways",
    "phase_diagram",
    "profile",
    "report",
    "surface",
]
