"""The public names, which the package hands out."""

import jaxhisd.models as models
from jaxhisd.ase.optimizer import SaddleOptimizer
from jaxhisd.continuation.curves.curve import Curve
from jaxhisd.continuation.curves.follow_event import follow_event
from jaxhisd.continuation.diagram import Diagram, load
from jaxhisd.continuation.follow import follow
from jaxhisd.dynamics.adaptive import Adaptive
from jaxhisd.dynamics.equations import Dimer
from jaxhisd.dynamics.implicit import SemiImplicit
from jaxhisd.dynamics.schemes import RK4, Euler, Heun, Scheme
from jaxhisd.dynamics.simulate import Path, simulate, simulate_batch
from jaxhisd.dynamics.study import Study, convergence_study
from jaxhisd.landscape.explore import explore
from jaxhisd.landscape.graph import Landscape
from jaxhisd.paths.action.least_action import least_action
from jaxhisd.paths.action.result import ActionPath
from jaxhisd.paths.connect import connect
from jaxhisd.paths.harmonic import frequencies
from jaxhisd.paths.irc import irc
from jaxhisd.paths.rates import Rate, eyring_kramers, vineyard
from jaxhisd.paths.transition import Transition
from jaxhisd.problem.atoms.atomistic import Atomistic
from jaxhisd.problem.black_box.system import BlackBox
from jaxhisd.problem.black_box.worker import worker_folder
from jaxhisd.problem.spaces.level_set import LevelSet
from jaxhisd.problem.spaces.spheres import Spheres
from jaxhisd.problem.spaces.torus import Torus
from jaxhisd.problem.symmetries.grids import Fourier, Translations
from jaxhisd.problem.symmetries.group import Symmetry
from jaxhisd.problem.symmetries.mirrors import Mirror, Turn
from jaxhisd.problem.symmetries.particles import Particles
from jaxhisd.problem.symmetries.phase import Phase
from jaxhisd.problem.symmetries.rotations import Rotations
from jaxhisd.problem.system import Energy, Field
from jaxhisd.search.classify import classify
from jaxhisd.search.find import find_saddle, find_saddles
from jaxhisd.search.fixed import FixedStep
from jaxhisd.search.method import Method
from jaxhisd.search.results import Saddle, Spectrum
from jaxhisd.search.status import Status
from jaxhisd.search.trust import TrustRegion

__all__ = [
    "RK4",
    "ActionPath",
    "Adaptive",
    "Atomistic",
    "BlackBox",
    "Curve",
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
    "follow_event",
    "frequencies",
    "irc",
    "least_action",
    "load",
    "models",
    "simulate",
    "simulate_batch",
    "vineyard",
    "worker_folder",
]
