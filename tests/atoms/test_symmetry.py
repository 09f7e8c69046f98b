"""The symmetry of atoms is what the calculator bears out. Only the slow cases search."""

import functools

import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

import jaxhisd as hs
from jaxhisd.problem.binding import bind
from jaxhisd.problem.symmetries.group import Freedom
from tests.atoms.structures import Biased, Watched, relaxed, true_eigenvalues
from tests.paths.checks import assert_unbroken

# Of the top layer of the slab below, whose hollows so lie between ++, +-, -- and -+.
ROWS = np.r_[np.zeros(16), np.tile([1, 1, -1, -1], 4)]


def slab(site, calculator=None, row=0, **arrays):
    atoms = fcc100("Al", (4, 4, 2), vacuum=5.0)
    atoms.set_constraint(FixAtoms(range(32)))
    for name, values in arrays.items():
        atoms.set_array(name, values)
    add_adsorbate(atoms, "Au", 1.7, "hollow", offset=(site, row))
    atoms.calc = calculator or EMT()
    return atoms


def exchange(atoms, moments=ROWS):
    """Between the adatom and the rows, which no array of the atoms shows."""
    gaps = atoms.get_distances(-1, range(32), mic=True, vector=True)
    terms = 3 * moments * np.exp(-np.sum(gaps**2, axis=1) / 2)
    return terms.sum(), np.vstack([terms[:, None] * gaps, -terms @ gaps])


@pytest.mark.parametrize(
    ("setting", "distinct"),
    [
        ({"initial_magmoms": ROWS}, True),
        ({"initial_magmoms": np.where(ROWS[:, None] > 0, [1.0, 0, 0], [0, 1.0, 0])}, True),
        ({"initial_charges": 0.1 * ROWS}, True),
        ({"calculator": Biased(exchange)}, True),
        ({"momenta": np.outer(ROWS, [1.0, 0, 0]), "masses": 27.0 + ROWS, "id": ROWS}, False),
    ],
)
def test_sites_are_copies_unless_the_calculator_can_tell_them_apart(setting, distinct):
    [group] = hs.Atomistic(slab(0, **setting)).symmetry
    sites = [slab(site).positions[-1:] for site in range(5)]
    assert [group.same(sites[0], site, 1e-3) for site in sites[1:4]] == [not distinct] * 3
    assert group.same(sites[0], sites[4], 1e-3) and group.same(sites[1], sites[3], 1e-3)


def test_an_end_with_other_moments_is_refused():
    system = hs.Atomistic(slab(0, initial_magmoms=ROWS))
    with pytest.raises(ValueError, match="b has other initial_magmoms"):
        hs.connect(system, slab(0), slab(1, initial_magmoms=-ROWS))


def wire(pbc=(False, False, True)):
    angles = np.arange(6) * 2 * np.pi / 3 + np.repeat([0, np.pi / 3], 3)
    places = np.stack([1.4 * np.cos(angles), 1.4 * np.sin(angles), np.repeat([0, 2.05], 3)], 1)
    atoms = Atoms("Cu6", places, cell=[12, 12, 4.1], pbc=pbc, calculator=Watched())
    atoms.rattle(0.05, seed=1)
    return atoms


def free_motions(atoms):
    """How many the system finds, each of which must leave the energy as it is."""
    system = hs.Atomistic(atoms)
    groups, x = bind(system, atoms, None)[0].system.symmetry, system.x0
    rows = np.reshape([group.generators(x) for group in groups], (-1, x.size))
    forces = atoms.get_forces()[system.structure.free]
    np.testing.assert_allclose(rows @ forces.ravel(), 0, atol=1e-7)
    return np.linalg.matrix_rank(rows, 1e-6) if len(rows) else 0, system.calls


@pytest.mark.parametrize("pbc", [(0, 0, 1), (0, 1, 1), (1, 1, 1)])
def test_a_wire_turns_about_its_axis_in_any_box(pbc):
    atoms, moved = wire(pbc), wire(pbc)
    moved.rotate(50, "z")
    moved.translate([0.3, -0.2, 0.9])
    for each in atoms, moved:
        each.rotate(30, "x", rotate_cell=True)
        each.wrap()
    assert free_motions(atoms) == (4, 1)
    system = hs.Atomistic(atoms)
    [group], x, y = system.symmetry, system.x0, system.state_of(moved, "b")
    assert min(np.abs(move(y) - x).max() for move in group.moves(y, x, Freedom.RIGID)) < 1e-9
    exchanged = system.state_of(moved[::-1], "b")
    assert group.same(x, exchanged, 1e-3)
    exchanged[0] += 0.01
    assert not group.same(x, exchanged, 1e-3)
    atoms.set_constraint(FixAtoms([0]))
    assert free_motions(atoms) == (1, 1)


def uniform_field(atoms):
    forces = np.outer([0.1, -0.1, 0], [0.6, 0, 0.8])
    return -np.sum(forces * atoms.positions), forces


def trap(atoms):
    return np.sum(atoms.positions**2) / 20, -atoms.positions / 10


def anisotropic_trap(atoms):
    return np.sum([1, 2, 3] * atoms.positions**2) / 20, -atoms.positions * [1, 2, 3] / 10


@pytest.mark.parametrize(("term", "count"), [(uniform_field, 4), (trap, 3), (anisotropic_trap, 0)])
def test_a_field_leaves_the_motions_that_it_does_not_resist(term, count):
    places = [[0, 0, 0], [1.38, 0, 1.84], [0.2, 2.1, 1]]  # the field exerts no torque here
    found, calls = free_motions(Atoms("Cu3", places, calculator=Biased(term)))
    assert found == count and calls <= 8


def test_noise_is_not_taken_for_a_field():
    atoms = wire()
    atoms.calc.begin(noise=0.03)
    system = hs.Atomistic(atoms)
    assert bind(system, atoms, None)[0].system.symmetry == system.symmetry and system.calls == 2


def test_the_names_in_released_stores_are_accepted():
    pair = Atoms("Cu2", [[0, 0, 0], [2.4, 0, 0]], magmoms=[1, -1], calculator=EMT())
    released = "Particles(translations=True, species=['Cu', 'Cu'])"
    assert released in hs.Atomistic(pair).stored_symmetries
    assert "Lattice" in hs.Atomistic(wire()).stored_symmetries
    assert "Lattice" not in hs.Atomistic(wire(), symmetric=False).stored_symmetries


@pytest.mark.slow
def test_a_relaxed_wire_has_four_zero_modes():
    atoms = relaxed(wire())
    expected = true_eigenvalues(atoms, np.ones(6, bool))
    np.testing.assert_allclose(expected[:4], 0, atol=2e-3)
    found = hs.frequencies(hs.Atomistic(atoms), atoms, masses=1.0)
    np.testing.assert_allclose((found / 521.47) ** 2, expected[4:], rtol=0.01)


@pytest.mark.slow
def test_a_route_has_the_energies_of_the_calculator_and_its_rate_no_further_calls():
    calculator, crosswise = Biased(None), ROWS.reshape(2, 4, 4).transpose(0, 2, 1).ravel()
    system = hs.Atomistic(slab(0, calculator))
    # On the first way, a stretch is moved by a symmetry of the lattice that the moments lack.
    for moments, end in (crosswise, slab(2, row=2)), (ROWS, slab(2)):
        calculator.term = functools.partial(exchange, moments=moments)
        calculator.reset()
        route = hs.connect(system, slab(0), end)
        assert_unbroken(route, lambda x: system.to_atoms(x).get_potential_energy())
    before = system.calls
    hs.vineyard(system, *route.points[:2], 0.03)
    assert system.calls - before <= 2 * (2 * 3 + 2)
    with pytest.raises(ValueError, match=f"energy {route.points[2].energy:.3f}"[:-1]):
        hs.vineyard(system, route.points[0], route.points[3], 0.03)
