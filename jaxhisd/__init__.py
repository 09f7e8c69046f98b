"""High-index saddle dynamics in JAX."""

from jaxhisd import models
from jaxhisd.dynamics.adaptive import Adaptive
from jaxhisd.dynamics.equations import Dimer
from jaxhisd.dynamics.implicit import SemiImplicit
from jaxhisd.dynamics.schemes import RK4, Euler, Heun, Scheme
from jaxhisd.dynamics.simulate import Path, simulate, simulate_batch
from jaxhisd.dynamics.study import Study, convergence_study
from jaxhisd.search.classify import classify
from jaxhisd.search.find import find_saddle, find_saddles
from jaxhisd.search.fixed import FixedStep
from jaxhisd.search.method import Method
from jaxhisd.search.results import Saddle, Spectrum
from jaxhisd.search.status import Status
from jaxhisd.search.trust import TrustRegion
from jaxhisd.systems.blackbox import BlackBox
from jaxhisd.systems.grids import Fourier, Translations
from jaxhisd.systems.particles import Particles
from jaxhisd.systems.spaces import LevelSet, Spheres, Torus
from jaxhisd.systems.symmetry import Symmetry
from jaxhisd.systems.system import Energy, Field
