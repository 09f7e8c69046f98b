"""Ready-made systems. Each function returns one, with its space and symmetry declared.

>>> bool(hs.find_saddle(hs.models.muller_brown(), [-0.8, 0.6], 1).success)
True
"""

from jaxhisd.models.boundary_layers import carrier
from jaxhisd.models.clusters import lennard_jones, morse, thomson
from jaxhisd.models.condensate import gross_pitaevskii
from jaxhisd.models.fields import allen_cahn, three_gene
from jaxhisd.models.magnet import chiral_magnet
from jaxhisd.models.nematic import landau_de_gennes
from jaxhisd.models.surfaces import (
    butterfly,
    eckhardt,
    hypercube,
    minyaev_quapp,
    muller_brown,
    stiff_rosenbrock,
)

__all__ = [
    "allen_cahn",
    "butterfly",
    "carrier",
    "chiral_magnet",
    "eckhardt",
    "gross_pitaevskii",
    "hypercube",
    "landau_de_gennes",
    "lennard_jones",
    "minyaev_quapp",
    "morse",
    "muller_brown",
    "stiff_rosenbrock",
    "thomson",
    "three_gene",
]
