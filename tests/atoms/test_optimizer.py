import io

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import (
    FixAtoms,
    FixBondLengths,
    FixCartesian,
    FixedLine,
    FixedPlane,
    FixInternals,
)
from ase.optimize import BFGS

import jaxhisd as hs
from tests.atoms.structures import Biased, Watched, adatom, true_eigenvalues, true_forces

pytestmark = pytest.mark.thorough


def test_a_killed_run_goes_on_from_its_files(tmp_path):
    files = {
        "logfile": tmp_path / "ts.log",
        "trajectory": tmp_path / "ts.traj",
        "restart": tmp_path / "ts.npz",
    }
    slab = adatom()
    slab.calc.begin(fails=lambda count: count == 12 and KeyboardInterrupt())
    killed = hs.SaddleOptimizer(slab, **files)
    assert not killed.run(fmax=1e-3, steps=2) and killed.nsteps == 2 and killed.result is None
    with pytest.raises(KeyboardInterrupt):
        killed.run(fmax=1e-3)
    assert len(ase.io.read(files["trajectory"], ":")) == killed.nsteps + 1 > 3

    fresh, seen = adatom(), []
    with hs.SaddleOptimizer(fresh, **files) as search:
        np.testing.assert_array_equal(fresh.positions, slab.positions)
        search.attach(lambda: seen.append(search.nsteps), 2)
        assert search.run(fmax=1e-3) and search.converged() and search.result.index == 1
    assert np.linalg.norm(true_forces(fresh), axis=1).max() <= 1e-3
    assert np.sum(true_eigenvalues(fresh, np.arange(9) >= 4) < 0) == 1
    assert seen == [n for n in range(killed.nsteps + 1, search.nsteps + 1) if n % 2 == 0]
    frames, log = ase.io.read(files["trajectory"], ":"), files["logfile"].read_text()
    assert len(frames) == search.nsteps + 1 == log.count("SaddleOptimizer:")
    np.testing.assert_array_equal(frames[-1].positions, fresh.positions)
    np.testing.assert_allclose(frames[3].get_forces(), true_forces(frames[3]), atol=1e-12)
    assert "Index 1 after" in log

    fresh.positions[-1, 0] += 0.3
    assert not search.run(fmax=1e-3, max_calls=6) and search.result.status == hs.Status.MAX_CALLS
    with pytest.raises(ValueError, match="other atoms"):
        hs.SaddleOptimizer(cluster(), restart=files["restart"])
    with pytest.raises(ValueError, match="not a restart file"):
        hs.SaddleOptimizer(cluster(), restart=files["logfile"])


def pull(strength):
    """On the last atom, along z."""

    def term(atoms):
        forces = np.zeros_like(atoms.positions)
        forces[-1, 2] = strength
        return -strength * atoms.positions[-1, 2], forces

    return term


def test_the_optimiser_follows_what_the_user_changes(tmp_path, compilations):
    slab = adatom([1.3, 0.05, 0.3])
    search = hs.SaddleOptimizer(slab, logfile=None)

    def assert_at_rest():
        assert search.converged() and not slab.calc.calculation_required(slab, ["forces"])
        assert search.result.energy == pytest.approx(slab.get_potential_energy(), abs=1e-9)
        assert np.linalg.norm(slab.get_forces(), axis=1).max() <= 0.01

    def strain():
        slab.set_cell(slab.cell * [1.01, 1.01, 1], scale_atoms=True)

    def exchange_calculator():
        slab.calc = Biased(pull(0.1))

    def set_parameter():
        slab.calc.term = pull(slab.calc.term(slab)[1][-1, 2] + 0.05)
        slab.calc.reset()

    def lower_fixed_layer():
        slab.positions[:4, 2] -= 0.1

    with ase.io.Trajectory(tmp_path / "own.traj", "w", slab) as frames:
        search.attach(frames, 0)
        assert search.run(fmax=0.01)
    assert_at_rest()
    [first] = ase.io.read(tmp_path / "own.traj", ":")
    np.testing.assert_allclose(first.get_forces(), true_forces(first), atol=1e-12)

    compilations.clear()
    for change in strain, exchange_calculator, set_parameter, lower_fixed_layer:
        change()
        assert not search.converged() and search.run(fmax=0.01)
        assert_at_rest()
    for number, _ in enumerate(search.irun(fmax=0.01)):
        if number == 0:  # where it would otherwise have converged
            set_parameter()
    assert_at_rest()
    strain()
    search.attach(strain, -(search.nsteps + 1))
    assert search.run(fmax=0.01)
    assert_at_rest()
    assert not compilations

    slab.set_constraint(FixAtoms(range(8)))
    assert not search.converged()


@pytest.mark.slow
def test_new_constraints_hold_in_the_next_run():
    atoms = cluster(FixAtoms([0, 1, 2]))
    search = hs.SaddleOptimizer(atoms, order=0, logfile=None)
    assert search.run(fmax=1e-3)
    atoms.set_constraint()
    assert search.run(fmax=1e-3) and np.abs(true_forces(atoms)).max() <= 1e-3


def cluster(*constraints):
    places = [[0, 0, 0], [2.5, 0, 0], [1.2, 2.1, 0], [1.3, 0.7, 2.2], [1.2, 0.8, -2.0]]
    return Atoms("Cu4Ag", places, calculator=Watched(), constraint=constraints)


@pytest.mark.parametrize(
    ("constraints", "modes"),
    [
        (lambda: [FixCartesian(0), FixedLine(1, [1, 0, 0]), FixedPlane([2], [1, 0, 0])], 8),
        pytest.param(
            lambda: [
                FixInternals(
                    bonds=[[2.6, [0, 1]]],
                    angles_deg=[[None, [0, 2, 3]]],
                    dihedrals_deg=[[None, [4, 0, 1, 2]]],
                )
            ],
            6,
            marks=pytest.mark.slow,
        ),
        pytest.param(lambda: [FixBondLengths([[0, 1], [3, 4]])], 7, marks=pytest.mark.slow),
    ],
)
def test_a_constrained_minimum_is_that_of_ase(constraints, modes):
    ours, theirs, log = cluster(*constraints()), cluster(*constraints()), io.StringIO()
    BFGS(theirs, logfile=None).run(fmax=1e-4)
    search = hs.SaddleOptimizer(ours, order=0, logfile=log)
    assert search.run(fmax=1e-4), log.getvalue()
    assert search.result.energy == pytest.approx(theirs.get_potential_energy(), abs=1e-5)
    assert (search.result.nullity, len(search.result.eigenvalues)) == (0, modes)
