"""A descent along a level valley ends at its minimum, unless a bump lies between."""

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import Calculator

import jaxhisd as hs


class Trough(Calculator):
    """Wells at x = ±1 and y = 0, and a pass at y = 1. Along y the wells are all but level."""

    implemented_properties = ("energy", "forces")

    def __init__(self, bump):
        super().__init__()
        self.bump = bump

    def energy(self, x, y, z):
        ridge = (1 - x**2) ** 2 * (0.3 + 0.2 * (y - 1) ** 2)
        floor = 3e-4 * (1 - np.exp(-20 * y**2)) + self.bump * np.sin(np.pi * y) ** 2
        return ridge + floor + 2 * z**2

    def calculate(self, atoms, *rest):
        super().calculate(atoms, *rest)
        [place] = atoms.positions
        slopes = [self.energy(*(place + 1e-20j * axis)).imag / 1e-20 for axis in np.eye(3)]
        self.results = {"energy": self.energy(*place), "forces": -np.array([slopes])}


@pytest.mark.parametrize(("bump", "points"), [(0.0, 3), (0.01, 7)])
def test_a_route_through_a_trough(bump, points):
    atoms = Atoms("Cu", [[-1, 0, 0]], calculator=Trough(bump))
    route = hs.connect(hs.Atomistic(atoms, symmetric=False), [[-1.0, 0, 0]], [[1.0, 0, 0]])
    assert route.success and len(route.points) == points
    assert route.barrier == pytest.approx(0.3003, abs=1e-4)
