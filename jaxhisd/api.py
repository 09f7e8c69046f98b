"""The public names, which the package hands out."""

import jaxhisd.models as models
from jaxhisd.ase.optimizer import SaddleOptimizer
from jaxhisd.diagrams.diagram import Diagram, load
from jaxhisd.diagrams.follow import follow
from jaxhisd.dynamics.adaptive import Adaptive
from jaxhisd.dynamics.equations import Dimer
from jaxhisd.dynamics.implicit import SemiImplicit
from jaxhisd.dynamics.schemes import RK4, Euler, Heun, Scheme
from jaxhisd.dynamics.simulate import Path, simulate, simulate_batch
from jaxhisd.dynamics.study import Study, convergence_study
from jaxhisd.landscape.explore import explore
from jaxhisd.landscape.graph import Landscape
from jaxhisd.routes.connect import connect
from jaxhisd.routes.harmonic import frequencies
from jaxhisd.routes.irc import irc
from jaxhisd.routes.rates import Rate, eyring_kramers, vineyard
from jaxhisd.routes.transition import Transition
from jaxhisd.search.classify import classify
from jaxhisd.search.find import find_saddle, find_saddles
from jaxhisd.search.fixed import FixedStep
from jaxhisd.search.method import Method
from jaxhisd.search.results import Saddle, Spectrum
from jaxhisd.search.status import Status
from jaxhisd.search.trust import TrustRegion
from jaxhisd.systems.atoms.atomistic import Atomistic
from jaxhisd.systems.blackbox import BlackBox
from jaxhisd.systems.grids import Fourier, Translations
from jaxhisd.systems.mirrors import Mirror, Turn
from jaxhisd.systems.particles import Particles
from jaxhisd.systems.phase import Phase
from jaxhisd.systems.rotations import Rotations
from jaxhisd.systems.spaces import LevelSet, Spheres, Torus
from jaxhisd.systems.symmetry import Symmetry
from jaxhisd.systems.system import Energy, Field

__all__ = [
    "RK4",
    "Adaptive",
    "Atomistic",
    "BlackBox",
    "Diagram",
    "Dimer",
    "Energy",
    "Euler",
    "Field",
    "FixedStep",
    "Fourier",
    "Heun",
    "Landscape",
    "LevelSet",
    "Method",
    "Mirror",
    "Particles",
    "Path",
    "Phase",
    "Rate",
    "Rotations",
    "Saddle",
    "SaddleOptimizer",
    "Scheme",
    "SemiImplicit",
    "Spectrum",
    "Spheres",
    "Status",
    "Study",
    "Symmetry",
    "Torus",
    "Transition",
    "Translations",
    "TrustRegion",
    "Turn",
    "classify",
    "connect",
    "convergence_study",
    "explore",
    "eyring_kramers",
    "find_saddle",
    "find_saddles",
    "follow",
    "frequencies",
    "irc",
    "load",
    "models",
    "simulate",
    "simulate_batch",
    "vineyard",
]
