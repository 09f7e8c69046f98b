"""Cell filters, against central differences of EMT's energy and against ASE's own optimiser."""

import itertools

import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc100, molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLengths, FixCom
from ase.filters import ExpCellFilter, Filter, FrechetCellFilter, StrainFilter, UnitCellFilter
from ase.optimize import BFGS
from ase.units import GPa
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

import jaxhisd as hs
from jaxhisd.cli.subject import _free_atoms
from jaxhisd.problem.atoms.springs import LOOSEST, spring_hessian
from jaxhisd.problem.symmetries.group import Freedom

pytestmark = pytest.mark.filterwarnings("ignore:Use FrechetCellFilter", "ignore:logm result")

AXES = [1, 1, 1, 0, 0, 0]
PAIRS = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
STRAINS = [(np.outer(*np.eye(3)[[i, j]]) + np.outer(*np.eye(3)[[j, i]])) / 2 for i, j in PAIRS]


def bain(ratio, volume=11.6, element="Cu"):
    """Two atoms in a tetragonal cell: bcc at c/a = 1, and fcc at √2."""
    atoms, a = bulk(element, "bcc", a=1, cubic=True), (2 * volume / ratio) ** (1 / 3)
    atoms.set_cell([a, a, a * ratio], scale_atoms=True)
    atoms.calc = EMT()
    return atoms


def enthalpy(atoms, pressure=0.0):
    return atoms.get_potential_energy() + pressure * atoms.get_volume()


def least_enthalpy(ratio, pressure=0.0):
    return minimize_scalar(lambda v: enthalpy(bain(ratio, v), pressure), (11, 12)).fun


def true_index(atoms, pressure=0.0, strains=STRAINS, moving=(1,), step=2e-3):
    """By differences of the enthalpy alone, which must be stationary and have no flat mode."""

    def at(y):
        moved = atoms.copy()
        moved.calc, stretch = EMT(), np.eye(3) + np.tensordot(y[: len(strains)], strains, 1)
        moved.positions[list(moving)] += y[len(strains) :].reshape(-1, 3)
        moved.set_cell(atoms.cell @ stretch, scale_atoms=True)
        return enthalpy(moved, pressure)

    steps = step * np.eye(len(strains) + 3 * len(moving))
    assert max(abs(at(u / 10) - at(-u / 10)) for u in steps) < 2e-3 * step / 5
    hessian = np.zeros((len(steps),) * 2)
    for (i, u), (j, v) in itertools.combinations_with_replacement(enumerate(steps), 2):
        hessian[j, i] = (at(u + v) - at(u - v) - at(v - u) + at(-u - v)) / (2 * step) ** 2
    values = np.linalg.eigvalsh(hessian)
    assert np.abs(values).min() > 0.05
    return np.sum(values < 0)


def alloy(seed):
    """Sheared, turned and rattled."""
    rng, atoms = np.random.default_rng(seed), bulk("Cu", cubic=True)
    atoms.symbols[:2], atoms.calc = "Au", EMT()
    cell = atoms.cell @ (1.07 * np.eye(3) + rng.uniform(-0.05, 0.05, (3, 3)))
    atoms.set_cell(Rotation.from_rotvec(rng.normal(size=3)).apply(cell), scale_atoms=True)
    atoms.rattle(0.05, seed)
    return atoms


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_that_of_the_enthalpy_at_any_strain(seed):
    atoms, rng = alloy(seed), np.random.default_rng(seed)
    atoms.constraints = [FixAtoms(range(seed))]
    system = hs.Atomistic(UnitCellFilter(atoms, orig_cell=alloy(9).cell, scalar_pressure=0.05))
    start = system.to_atoms(system.x0)
    np.testing.assert_allclose([*start.cell, *start.positions], [*atoms.cell, *atoms.positions])
    x, way = system.x0 + rng.uniform(-0.3, 0.3, system.x0.shape), rng.normal(size=system.x0.shape)
    ahead, behind = (enthalpy(system.to_atoms(x + h * way), 0.05) for h in (1e-5, -1e-5))
    assert np.vdot(system.structure.gradient(x), way) == pytest.approx((ahead - behind) / 2e-5)
    turned = system.to_atoms(x)
    assert system.structure.energy(x) == pytest.approx(enthalpy(turned, 0.05))
    turned.rotate(50, rng.normal(size=3), rotate_cell=True)
    np.testing.assert_allclose(system.state_of(turned, "x"), x, atol=1e-10)


@pytest.mark.parametrize("pressure", [0, 10 * GPa])
@pytest.mark.parametrize(("ratio", "index"), [(1, 2), (2**0.5, 0)])
def test_the_ends_of_the_bain_path(pressure, ratio, index):
    system = hs.Atomistic(FrechetCellFilter(bain(1.01 * ratio), scalar_pressure=pressure))
    found = hs.find_saddle(system, system.x0, index, tol=1e-5)
    assert found.success and found.nullity == 0
    assert found.energy == pytest.approx(least_enthalpy(ratio, pressure), abs=1e-7)
    assert true_index(system.to_atoms(found.x), pressure) == index and system.calls < 45
    assert len(hs.classify(system, found.x).eigenvalues) == 9


@pytest.mark.parametrize(
    ("kind", "options", "modes", "index"),
    [
        (UnitCellFilter, {"cell_factor": 7}, 9, 2),
        (ExpCellFilter, {"mask": AXES}, 6, 2),
        (FrechetCellFilter, {"mask": [0, 0, 1, 0, 0, 0]}, 4, 0),
        (FrechetCellFilter, {"mask": [[1, 1, 0], [1, 1, 0], [0, 0, 0]]}, 6, 1),
        (FrechetCellFilter, {"hydrostatic_strain": True}, 4, 0),
        (FrechetCellFilter, {"constant_volume": True}, 8, 2),
        (StrainFilter, {}, 6, 2),
        (StrainFilter, {"mask": [1, 1, 0, 0, 0, 0]}, 2, 1),
    ],
)
def test_only_the_strains_that_may_change_are_modes(kind, options, modes, index):
    """bcc copper gives way to both strains that change its axes and keep its volume."""
    volume = minimize_scalar(lambda v: enthalpy(bain(1, v)), (11, 12)).x
    atoms = bain(1, volume)
    spectrum = hs.classify(hs.Atomistic(kind(atoms, **options)), kind(atoms))
    assert (len(spectrum.eigenvalues), spectrum.index, spectrum.nullity) == (modes, index, 0)


@pytest.mark.parametrize(
    ("options", "held"),
    [
        ({"scalar_pressure": 5 * GPa}, []),
        ({"mask": [1, 1, 0, 0, 0, 1]}, [FixAtoms([0, 1])]),
        ({"hydrostatic_strain": True}, [FixCom()]),
        ({"constant_volume": True}, []),
    ],
)
def test_a_minimum_is_the_one_that_ase_finds(options, held):
    mine, theirs = alloy(1), alloy(1)
    mine.constraints = theirs.constraints = held
    search = hs.SaddleOptimizer(FrechetCellFilter(mine, **options), 0, logfile=None)
    assert search.run(fmax=1e-4) and search.converged()
    assert BFGS(FrechetCellFilter(theirs, **options), logfile=None).run(fmax=1e-4)
    assert enthalpy(mine) == pytest.approx(enthalpy(theirs), abs=1e-4)
    np.testing.assert_allclose(mine.cell.cellpar(), theirs.cell.cellpar(), rtol=1e-3)


def test_a_bond_keeps_its_length_while_the_cell_grows():
    """ASE leaves the bond's tension out of the stress, so here that is balanced by hand."""
    atoms = alloy(1)
    atoms.positions[2] += 0.1 * (atoms.positions[0] - atoms.positions[2])
    atoms.constraints, length = [FixBondLengths([[0, 2]])], atoms.get_distance(0, 2)
    given = FrechetCellFilter(atoms, orig_cell=0.9 * atoms.cell)
    assert hs.SaddleOptimizer(given, 0, logfile=None).run(fmax=1e-5)
    assert atoms.get_distance(0, 2) == pytest.approx(length)
    bond, force = atoms.get_distance(0, 2, vector=True), atoms.get_forces(False)[2]
    virial = atoms.get_volume() * atoms.get_stress(voigt=False)
    assert np.linalg.norm(force) > 0.1
    np.testing.assert_allclose(virial, -np.outer(bond, force), atol=1e-4)


def test_a_sheet_keeps_its_vacuum():
    sheet = fcc100("Cu", (1, 1, 2), vacuum=6.0)
    sheet.calc = EMT()
    system = hs.Atomistic(FrechetCellFilter(sheet))
    found = hs.find_saddle(system, system.x0, 0, tol=1e-5)
    assert found.success and (found.nullity, len(found.eigenvalues)) == (0, 6)
    atoms = system.to_atoms(found.x)
    np.testing.assert_allclose(atoms.cell[2], sheet.cell[2], atol=1e-9)
    assert true_index(atoms, strains=[STRAINS[i] for i in (0, 1, 5)]) == 0


def test_a_wire_may_still_turn():
    wire = ase.Atoms("Au2", [[6, 6, 0], [8.2, 6.1, 1.3]], cell=[14, 14, 2.6], pbc=[0, 0, 1])
    wire.calc = EMT()
    system = hs.Atomistic(FrechetCellFilter(wire))
    found = hs.find_saddle(system, system.x0, 0, tol=1e-4)
    assert found.success and (found.nullity, len(found.eigenvalues)) == (0, 3)


@pytest.mark.parametrize("pressure", [pytest.param(0, marks=pytest.mark.slow), 10 * GPa])
def test_a_route_between_two_variants_of_fcc(pressure, tmp_path):
    a, b = bain(1.4), bain(1.4)
    b.set_cell(a.cell.lengths()[::-1], scale_atoms=True)
    b.rotate(40, [1, 2, 3], rotate_cell=True)
    system = hs.Atomistic(FrechetCellFilter(a, scalar_pressure=pressure))
    route = hs.connect(system, a, FrechetCellFilter(b))
    assert route.success and [point.index for point in route.points] == [0, 1, 0]
    first, top, last = (system.to_atoms(point.x) for point in route.points)
    assert true_index(top, pressure) == 1
    low = least_enthalpy(2**0.5, pressure)
    assert route.barrier == pytest.approx(enthalpy(top, pressure) - low, abs=1e-5)
    np.testing.assert_allclose(last.cell.lengths(), first.cell.lengths()[::-1], atol=1e-2)

    route.export(tmp_path / "route.xyz")
    frames = ase.io.read(tmp_path / "route.xyz", ":")
    for frame, energy in zip(frames, route.energy, strict=True):
        frame.calc = EMT()
        assert enthalpy(frame, pressure) == pytest.approx(energy, abs=1e-5)
    np.testing.assert_allclose(_free_atoms(system, [str(tmp_path / "route.xyz")]), route.x, 0, 1e-8)

    path = hs.irc(system, top)
    assert path.success and path.barrier == pytest.approx(route.barrier, abs=1e-5)
    for rate in hs.vineyard, hs.eyring_kramers:
        with pytest.raises(ValueError, match="need masses"):
            rate(system, *route.points[:2], 0.025)
    with pytest.raises(ValueError, match="need masses"):
        hs.frequencies(system, top)


@pytest.mark.slow
def test_a_landscape_holds_each_crystal_once(tmp_path):
    def system(pressure=0.0):
        return hs.Atomistic(FrechetCellFilter(bain(1.3), mask=AXES, scalar_pressure=pressure))

    store, x0 = tmp_path / "bain.db", system().x0
    hs.explore(system(), x0, max_index=2, max_calls=100, store=store)
    land = hs.explore(system(), x0, max_index=2, max_calls=500, store=store)
    energies = np.array([point.energy for point in land.points])
    assert np.diff(np.sort(energies)).min() > 1e-5
    for ratio, index in (2**0.5, 0), (1, 2):
        [i] = np.flatnonzero(np.abs(energies - least_enthalpy(ratio)) < 1e-5)
        assert land.points[i].index == index
    hs.load(store).export(tmp_path / "bain.xyz")
    for point, frame in zip(land.points, ase.io.read(tmp_path / "bain.xyz", ":"), strict=True):
        np.testing.assert_allclose(frame.cell, system().to_atoms(point.x).cell, atol=1e-12)
    with pytest.raises(ValueError, match="another system"):
        hs.explore(system(GPa), x0, store=store)


@pytest.mark.parametrize("seed", range(3))
def test_another_basis_is_a_copy_and_its_move_keeps_the_energy(seed):
    atoms, rng = alloy(seed), np.random.default_rng(seed)
    system, other = hs.Atomistic(FrechetCellFilter(atoms)), atoms[[1, 0, 3, 2]]
    other.cell = np.roll(np.triu(rng.integers(0, 2, (3, 3)), 1) + np.eye(3), 1, 0) @ atoms.cell
    other.translate(rng.normal(size=3))
    other.wrap()
    [group], x, y = system.symmetry, system.x0, system.state_of(other, "other")
    assert group.same(x, y, 1e-3) and np.allclose(group.invariants(x), group.invariants(y))
    [move] = group.moves(x, y, Freedom.ANY)
    np.testing.assert_allclose(move(x), y, atol=1e-8)
    z = x + rng.uniform(-0.2, 0.2, x.shape)
    assert enthalpy(system.to_atoms(move(z))) == pytest.approx(enthalpy(system.to_atoms(z)))
    for row in 0, -1:
        assert not group.same(x, y + 0.02 * (np.arange(6) == row % 6)[:, None], 1e-3)


def test_a_mask_tells_copies_apart_that_may_strain_in_different_ways():
    wide, long = bain(1), bain(1)
    wide.set_cell(wide.cell * [1.2, 1, 1], scale_atoms=True)
    long.set_cell(long.cell * [1, 1.2, 1], scale_atoms=True)
    for mask, same in (AXES, True), ([1, 1, 1, 1, 0, 0], False):
        system = hs.Atomistic(StrainFilter(bain(1), mask=mask))
        x, y = (system.state_of(atoms, "x") for atoms in (wide, long))
        assert system.symmetry[0].same(x, y, 1e-3) == same


def test_the_model_has_the_stiffness_of_springs_under_strain():
    """A strain that the atoms' own motion undoes stretches no spring."""
    atoms = molecule("C2H6", vacuum=6.0)
    hessian, strain = spring_hessian(atoms, strained=True), np.random.default_rng(0).normal(size=9)
    moved = (atoms.positions @ strain.reshape(3, 3)).ravel()
    undone = np.append(-moved, strain)
    assert undone @ hessian @ undone == pytest.approx(LOOSEST * moved @ moved)
    assert strain @ hessian[-9:, -9:] @ strain > 10


@pytest.mark.parametrize("kind", [FrechetCellFilter, StrainFilter])
def test_the_optimiser_goes_on_from_its_restart_file(kind, tmp_path):
    files = {"trajectory": tmp_path / "ts.traj", "restart": tmp_path / "ts.npz", "logfile": None}
    assert not hs.SaddleOptimizer(kind(bain(1.1)), **files).run(fmax=1e-4, steps=3)
    given = kind(bain(1.1))
    search = hs.SaddleOptimizer(given, **files)
    np.testing.assert_array_equal(given.atoms.cell, ase.io.read(files["trajectory"]).cell)
    assert search.nsteps == 3 and search.run(fmax=1e-4) and true_index(given.atoms) == 1
    assert np.linalg.norm(given.get_forces(), axis=1).max() < 1e-4
    frames = ase.io.read(files["trajectory"], ":")
    assert len(frames) == search.nsteps + 1 and np.all(frames[-1].cell == given.atoms.cell)
    np.testing.assert_allclose(frames[-1].get_stress(), given.atoms.get_stress(), atol=1e-12)
    given.set_positions(given.get_positions())
    np.testing.assert_allclose(given.atoms.cell, frames[-1].cell, atol=1e-9)
    with pytest.raises(ValueError, match="another filter"):
        hs.SaddleOptimizer(bain(1.1), **files)


def test_the_optimiser_follows_a_change_of_pressure(capsys):
    given = FrechetCellFilter(bain(1.35))
    search = hs.SaddleOptimizer(given, 0)
    assert search.run(fmax=1e-4)
    given.scalar_pressure = 10 * GPa
    assert not search.converged() and search.run(fmax=1e-4)
    assert search.result.energy == pytest.approx(least_enthalpy(2**0.5, 10 * GPa), abs=1e-7)
    assert f"{given.get_potential_energy():.6f}" in capsys.readouterr().out


def test_what_cannot_be_right_is_refused():
    class Own(FrechetCellFilter):
        pass

    class NoStress(EMT):
        implemented_properties = ["energy", "forces"]

    for given in Own(bain(1)), Filter(bain(1), [0]):
        with pytest.raises(TypeError, match="four cell filters"):
            hs.Atomistic(given)
    water, bonded = molecule("H2O", vacuum=4.0, calculator=EMT()), bain(1)
    bonded.constraints = [FixBondLengths([[0, 1]])]
    for given, cause in [
        (FrechetCellFilter(water), "periodic"),
        (FrechetCellFilter(bain(1), mask=np.tri(3)), "symmetric"),
        (FrechetCellFilter(bain(1), mask=[0, 0, 0, 1, 1, 1], constant_volume=True), "a shear"),
        (FrechetCellFilter(bain(1), mask=[0, 0, 1, 0, 0, 0], orig_cell=3 * np.eye(3)), "orig_cell"),
        (FrechetCellFilter(bain(1), scalar_pressure=np.nan), "finite"),
        (StrainFilter(bain(1), include_ideal_gas=True), "ideal gas"),
        (StrainFilter(bain(1), mask=[0] * 6), "Neither"),
        (StrainFilter(bonded), "no distance"),
    ]:
        with pytest.raises(ValueError, match=cause):
            hs.Atomistic(given)
    system, mirrored = hs.Atomistic(FrechetCellFilter(bain(1), constant_volume=True)), bain(1)
    mirrored.cell[0] *= -1
    for state, cause in (bain(1, 12.5), "cannot reach"), (mirrored, "handedness"):
        with pytest.raises(ValueError, match=cause):
            hs.classify(system, state)
    with pytest.raises(ValueError, match="two rows"):
        hs.classify(system, mirrored.positions)
    bonded.constraints, bonded.calc = [], NoStress()
    with pytest.raises(PropertyNotImplementedError, match="stress"):
        hs.classify(hs.Atomistic(FrechetCellFilter(bonded)), bonded)
