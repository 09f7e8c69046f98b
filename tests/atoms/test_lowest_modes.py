"""The verdict on atoms, where the energy is a quadratic that the model Hessian knows nothing of."""

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.constraints import FixAtoms

import jaxhisd as hs
from jaxhisd.problem.atoms.springs import spring_hessian


class Quadratic(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self, atoms, hessian):
        super().__init__()
        self.centre, self.hessian = atoms.get_positions(), hessian

    def calculate(self, atoms, *rest):
        super().calculate(atoms, *rest)
        step = (atoms.positions - self.centre).ravel()
        force = -self.hessian @ step
        self.results = {"energy": -force @ step / 2, "forces": force.reshape(-1, 3)}


def crystal_with(values, seed):
    """In variables that make the model the identity, random modes have these eigenvalues."""
    atoms, rng = bulk("Cu", cubic=True) * (2, 2, 1), np.random.default_rng(seed)
    atoms.set_constraint(FixAtoms([0]))
    root = np.linalg.cholesky(spring_hessian(atoms)[3:, 3:])
    modes = root @ np.linalg.qr(rng.normal(size=root.shape))[0]
    spectrum = np.append(values, rng.uniform(0.7, 1.4, len(root) - len(values)))
    atoms.calc = Quadratic(atoms, np.pad((modes * spectrum) @ modes.T, (3, 0)))
    return hs.Atomistic(atoms, symmetric=False)


@pytest.mark.parametrize("seed", range(8))
def test_a_hidden_negative_mode_is_found_however_slight(seed):
    hidden = -(10.0 ** -(seed % 4))
    for index, values in enumerate([[hidden], [-1.0, hidden]]):
        system = crystal_with(values, seed)
        found = hs.find_saddle(system, system.x0, index, tol=1e-3, max_steps=1)
        assert not (found.success and found.nullity == 0)
        assert found.index + found.nullity == index + 1


@pytest.mark.parametrize("values", [[], [0.1], [-1.0], [-1.0, -0.3, 0.2]])
def test_a_right_index_takes_fewer_calls_than_the_whole_hessian(values):
    system, index = crystal_with(values, 0), int(np.sum(np.less(values, 0)))
    found = hs.find_saddle(system, system.x0 + 1e-3, index, tol=1e-3)
    assert found.success and found.nullity == 0
    assert system.calls - found.steps < system.x0.size
    truth = np.linalg.eigvalsh(system.structure.calculator.hessian[3:, 3:])
    np.testing.assert_allclose(found.eigenvalues, truth[: index + 1], rtol=0.2)
