import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import CalculationFailed
from ase.calculators.emt import EMT
from ase.mep import NEB
from ase.optimize import BFGS

import jaxhisd as hs
from tests.atoms.structures import Watched, adatom, scf_failure, true_eigenvalues, true_forces

FREE = np.arange(9) >= 4


@pytest.fixture(scope="module")
def neb_energies():
    images = [adatom([fraction * 2.8638, 0, 0]) for fraction in (0, 0.5, 1)]
    for end in images[::2]:
        BFGS(end, logfile=None).run(fmax=1e-4)
    BFGS(NEB(images, climb=True, method="improvedtangent"), logfile=None).run(fmax=1e-4)
    return [image.get_potential_energy() for image in images[:2]]


@pytest.fixture(scope="module")
def compiled():
    slab = adatom()
    return slab, hs.Atomistic(slab)


@pytest.fixture
def hop(compiled):
    slab, system = compiled
    slab.calc.begin()
    return system, slab.calc


def test_an_adatom_hop_has_the_barrier_of_ase_neb(compiled, hop, neb_energies):
    (system, calculator), before = hop, compiled[0].positions.copy()
    saddle = hs.find_saddle(system, system.x0, 1, tol=1e-5)
    atoms = system.to_atoms(saddle.x)
    assert saddle.success and saddle.energy == pytest.approx(neb_energies[1], abs=1e-5)
    truth = true_eigenvalues(atoms, FREE)
    np.testing.assert_allclose(saddle.eigenvalues, truth[:2], rtol=0.03)
    # One call for a step, at most one for each mode, and a few to begin and to end with.
    assert len(calculator.visited) <= saddle.steps + 15 + 8 and saddle.steps < 25
    np.testing.assert_allclose(hs.classify(system, saddle.x).eigenvalues, truth, rtol=0.03)
    np.testing.assert_array_equal(atoms.positions[:4], before[:4])
    np.testing.assert_array_equal(compiled[0].positions, before)
    assert atoms.pbc.tolist() == [True, True, False]


@pytest.mark.parametrize(("tol", "ending"), [(None, hs.Status.SUCCESS), (1e-6, hs.Status.STALLED)])
def test_noisy_forces_give_the_right_saddle(hop, neb_energies, tol, ending):
    """Its softest mode, of 0.095 eV/Å², flattens within 3e-4 eV, so the noise may hide that one."""
    (system, calculator), signed = hop, 0
    for seed in range(12):
        calculator.begin(noise=3e-3, seed=seed)
        saddle = hs.find_saddle(system, system.x0, 1, tol=tol)
        assert saddle.index == 1 and saddle.energy == pytest.approx(neb_energies[1], abs=1e-3)
        assert (saddle.status, saddle.nullity) in [(ending, 0), (hs.Status.NOISY, 1)]
        signed += saddle.status == ending
    assert signed >= 9


def test_frequencies_pass_on_a_failure_of_the_calculator():
    atoms = Atoms("Cu3", [[0, 0, 0], [2.3, 0, 0], [1.15, 2.0, 0]], calculator=Watched())
    atoms.calc.begin(fails=lambda count: count == 10 and scf_failure())
    with pytest.raises(CalculationFailed):
        hs.frequencies(hs.Atomistic(atoms), atoms)


def test_noise_that_hides_a_sign_is_reported(hop):
    system, calculator = hop
    saddle = hs.find_saddle(system, system.x0, 1, tol=1e-5)
    calculator.begin(noise=0.1)
    again = hs.find_saddle(system, saddle.x, 1, max_steps=10)
    assert again.status == hs.Status.NOISY and again.nullity and "hides the sign" in again.message


def test_a_symmetric_start_leaves_a_point_of_the_wrong_index(hop):
    system, _ = hop
    on_top = adatom([1.4319, 1.4319, 0.8]).positions[FREE]
    saddle = hs.find_saddle(system, on_top, 1, tol=1e-4)
    assert saddle.success and np.sum(true_eigenvalues(system.to_atoms(saddle.x), FREE) < 0) == 1


@pytest.mark.parametrize("index", [1, 6])
def test_no_call_is_far_from_an_earlier_one(hop, index):
    system, calculator = hop
    hs.find_saddle(system, system.x0, index, max_calls=250)
    visited = np.array(calculator.visited)
    gaps = np.abs(visited[:, None] - visited).max(axis=(2, 3))
    assert max(gaps[i, :i].min() for i in range(1, len(gaps))) <= 0.3 + 1e-9


@pytest.mark.parametrize("most", [1, 8, 20])
def test_a_budget_covers_every_call_and_keeps_the_last_point(hop, most):
    system, calculator = hop
    cut = hs.find_saddle(system, system.x0, 1, tol=1e-3, max_calls=most)
    assert len(calculator.visited) == most and cut.status == hs.Status.MAX_CALLS
    assert any(np.array_equal(cut.x, positions[FREE]) for positions in calculator.visited)
    assert np.isfinite(cut.energy) and hs.find_saddle(system, cut.x, 1, tol=1e-3).success


@pytest.mark.parametrize("every", [5, 7])
def test_a_failed_calculation_is_a_step_back(hop, neb_energies, every):
    system, calculator = hop
    calculator.begin(fails=lambda count: count % every == 0 and scf_failure())
    with pytest.warns(UserWarning, match="stepped back.*SCF not converged"):
        saddle = hs.find_saddle(system, system.x0, 1, tol=1e-3)
    assert saddle.success and saddle.energy == pytest.approx(neb_energies[1], abs=1e-5)


@pytest.mark.parametrize(
    ("error", "at"), [(scf_failure(), 1), (NameError("typo"), 6), (NameError("typo"), 22)]
)
def test_a_bug_or_a_failure_at_the_start_reaches_the_user(hop, error, at):
    system, calculator = hop
    calculator.begin(fails=lambda count: count == at and error)
    with pytest.raises(type(error)):
        hs.find_saddle(system, system.x0, 1, tol=1e-3)


def test_a_slab_merges_its_copies_and_ase_reads_them_back(compiled, hop, neb_energies, tmp_path):
    (system, calculator), slab, store = hop, compiled[0], tmp_path / "slab.db"
    land = hs.explore(system, system.x0, max_index=1, max_calls=150, store=store)
    assert len(calculator.visited) <= 150 and land.evidence.stopped == "max_calls"
    land = hs.explore(system, system.x0, max_index=1, max_calls=400, store=store)
    energies = np.array([point.energy for point in land.points])
    assert np.diff(np.sort(energies)).min() > 1e-4
    minimum, saddle = (np.abs(energies - energy).argmin() for energy in neb_energies)
    np.testing.assert_allclose(energies[[minimum, saddle]], neb_energies, atol=1e-5)
    assert [edge.target for edge in land.edges if edge.source == saddle] == [minimum] * 2

    hs.load(store).export(tmp_path / "slab.xyz")
    for point, frame in zip(land.points, ase.io.read(tmp_path / "slab.xyz", ":"), strict=True):
        assert frame.get_chemical_symbols() == slab.get_chemical_symbols()
        assert frame.pbc.tolist() == slab.pbc.tolist() and np.all(frame.cell == slab.cell)
        assert frame.constraints[0].index.tolist() == [0, 1, 2, 3]
        assert frame.get_potential_energy() == point.energy
        np.testing.assert_array_equal(frame.positions, system.to_atoms(point.x).positions)

    calculator.begin(fails=lambda count: count == 60 and NameError("typo"))
    with pytest.raises(NameError) as caught:
        hs.explore(system, land.points[saddle].x, max_index=1, upward=False)
    assert caught.value.landscape.points[0].index == 1


def test_a_chain_across_the_wall_of_a_vacuum_box_has_both_bends():
    places = np.outer([-2.2, 0, 2.2], [0.03, 0.02, 1]) + [[1e-3, 0, 0], [0, 0, 0], [0, 0, 0]]
    chain = Atoms("Cu3", places, cell=[12, 12, 12], pbc=True, calculator=Watched())
    chain.wrap()
    system = hs.Atomistic(chain)
    found = hs.find_saddle(system, system.x0, 2, tol=1e-3)
    assert found.success and found.nullity == 0 and len(found.eigenvalues) == 4
    expected = true_eigenvalues(system.to_atoms(found.x), np.ones(3, bool))
    np.testing.assert_allclose(found.eigenvalues, expected[[0, 1, 7, 8]], rtol=0.05, atol=0.01)
    assert np.abs(true_forces(system.to_atoms(found.x))).max() < 1e-3


def test_a_periodic_crystal_has_only_translations():
    crystal = bulk("Cu", cubic=True)
    with pytest.raises(ValueError, match="no calculator"):
        hs.Atomistic(crystal)
    crystal.calc = EMT()
    system = hs.Atomistic(crystal)
    spectrum = hs.classify(system, system.x0)
    assert (spectrum.index, spectrum.nullity, len(spectrum.eigenvalues)) == (0, 0, 9)
