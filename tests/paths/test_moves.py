"""Each symmetry finds the way back from a moved copy."""

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

import jaxhisd as hs
from jaxhisd.problem.symmetries.group import Freedom
from tests.atoms.structures import adatom


def misfit(group, x, target, freedom=Freedom.ANY):
    return min(
        np.linalg.norm(y - target) for y in [x, *(m(x) for m in group.moves(x, target, freedom))]
    )


@pytest.mark.parametrize("seed", range(12))
def test_particles(seed):
    rng, n, d = np.random.default_rng(seed), 4 + 3 * seed, 2 + seed % 2
    x, species = rng.normal(size=(n, d)), np.arange(n) % 2
    x = x.round() + np.arange(n)[:, None] % 2 / 2 if seed % 3 == 0 else x  # with many ties
    order = np.r_[rng.permutation(n // 2 + n % 2) * 2, rng.permutation(n // 2) * 2 + 1]
    order = order[np.argsort(np.argsort(species, kind="stable"))]
    turn, group = np.linalg.qr(rng.normal(size=(d, d)))[0], hs.Particles(species=species)
    assert misfit(group, x[order] @ turn + 2, x) < 1e-9
    proper = turn * np.r_[np.linalg.det(turn), np.ones(d - 1)]
    assert misfit(group, x @ proper + 2, x, Freedom.RIGID) < 1e-9
    assert misfit(group, x * np.r_[-1, np.ones(d - 1)], x, Freedom.RIGID) > 0.01


@pytest.mark.parametrize("seed", range(6))
def test_labelled_copies_are_told_apart_without_aligning_them(seed):
    rng, marks = np.random.default_rng(seed), hs.Particles().rigid_invariants
    x, turn = rng.normal(size=(7, 3)), np.linalg.qr(rng.normal(size=(3, 3)))[0]
    change = 0.1**seed * rng.normal(size=x.shape)
    assert np.linalg.norm(marks((x + change) @ turn + 2) - marks(x)) <= np.linalg.norm(change)
    assert np.linalg.norm(marks(np.roll(x, 1, axis=0)) - marks(x)) > 0.1


def test_unlike_particles_are_not_exchanged():
    x = np.array([[0, 0], [1, 0], [0, 3.0]])
    assert misfit(hs.Particles(species="ABB"), x[[1, 0, 2]], x) > 0.1


@pytest.mark.parametrize("seed", range(4))
def test_grids_and_phases(seed):
    rng = np.random.default_rng(seed)
    x, lattice = rng.normal(size=(12, 12, 2)), hs.Translations((0, 1), lattice=True)
    moved = np.roll(x, rng.integers(1, 12, 2), (0, 1))
    assert misfit(lattice, moved, x) == 0 < misfit(lattice, moved, x, Freedom.RELABEL)
    assert misfit(hs.Rotations(), np.rot90(x, seed), x) < 1e-9
    z = x @ [1, 1j]
    assert misfit(hs.Phase(), z * np.exp(1j * seed), z) < 1e-9


@pytest.mark.parametrize("anchored", [True, False])
def test_a_lattice_moves_a_copy_to_another_site_only_if_asked(anchored):
    atoms = adatom([0.3, 0.1, 0])
    if not anchored:
        atoms = (bulk("Cu", cubic=True) * 2)[1:]
        atoms.calc = EMT()
        atoms.rattle(0.02)
    system, rng = hs.Atomistic(atoms), np.random.default_rng(0)
    [group], x = system.symmetry, system.x0
    order = np.r_[rng.permutation(len(x) - 1), -1]
    images = x[order] + rng.integers(-1, 2, (len(x), 2)) @ atoms.cell[:2]
    assert (
        misfit(group, images, x, Freedom.RELABEL) < 1e-9 < misfit(group, images, x, Freedom.RIGID)
    )
    hopped = images[:, [1, 0, 2]] + atoms.cell[0] / 2
    assert misfit(group, hopped, x) < 1e-9 and misfit(group, hopped, x, Freedom.RELABEL) > 1
