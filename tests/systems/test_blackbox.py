import numpy as np
import pytest

import jaxhisd as hs
from tests.truth import cluster, lj_energy, lj_gradient, reference


def test_a_numpy_cluster():
    box = hs.BlackBox(lj_gradient, energy=lj_energy, symmetry=hs.Particles())
    found = hs.find_saddles(box, [cluster(6, seed) for seed in range(3)], 1)
    rows = reference("lj6")
    assert found.success.all() and not found.nullity.any()
    assert (
        np.abs(found.energy[:, None] - rows["energy"][rows["index"] == 1]).min(axis=1).max() < 1e-8
    )
    assert box.calls == pytest.approx(np.sum(found.gradients + 2 * found.products), rel=0.05)


def test_a_numpy_field_with_args_and_its_exceptions():
    def pendulum(x, friction):
        if x[0] > 10:
            raise KeyError("no data out here")
        return [x[1], -np.sin(x[0]) - friction * x[1]]

    box = hs.BlackBox(field=pendulum)
    with pytest.raises(KeyError, match="no data out here") as caught:
        hs.find_saddle(box, [11.0, 0.1], 1, args=0.5)
    assert caught.traceback[-1].name == "pendulum"
    s = hs.find_saddle(box, [3.0, 0.1], 1, args=0.5)
    assert s.success and s.x[0] == pytest.approx(np.pi)
    np.testing.assert_allclose(
        s.eigenvalues, -0.25 + np.array([1, -1]) * np.sqrt(17) / 4, atol=1e-8
    )
    path = hs.simulate(box, [3.0, 0.1], 1, dt=0.1, t_end=30, save_every=None, args=0.5)
    assert path.x[-1, 0] == pytest.approx(np.pi, abs=1e-5)


def test_a_black_box_landscape_and_a_wrong_shape():
    land = hs.explore(
        hs.BlackBox(lambda x: x**3 - x, energy=lambda x: np.sum(x**4 / 4 - x**2 / 2)), [0.7]
    )
    assert land.counts() == {0: 2, 1: 1} and [edge.kind for edge in land.edges] == ["flow"] * 2
    with pytest.raises(ValueError, match="gradient must return.*shape"):
        hs.explore(hs.BlackBox(lambda x: x[0]), [0.7, 0.1])


def test_an_adatom_hop_has_the_barrier_of_ase_neb():
    pytest.importorskip("ase")
    from ase.build import add_adsorbate, fcc100
    from ase.calculators.emt import EMT
    from ase.constraints import FixAtoms
    from ase.mep import NEB
    from ase.optimize import BFGS

    slab = fcc100("Al", (2, 2, 2), vacuum=5.0)
    add_adsorbate(slab, "Au", 1.7, "hollow")
    slab.set_constraint(FixAtoms(mask=[atom.tag > 1 for atom in slab]))
    images = [slab.copy() for _ in range(3)]
    for image, fraction in zip(images, [0, 0.25, 0.5], strict=True):
        image.positions[-1, 0] += fraction * slab.cell[0, 0]
        image.calc = EMT()
    for end in images[::2]:
        BFGS(end, logfile=None).run(fmax=1e-4)
    BFGS(NEB(images, climb=True, method="improvedtangent"), logfile=None).run(fmax=1e-4)

    slab.calc, before = EMT(), slab.positions.copy()
    system = hs.Atomistic(slab)
    start = system.x0
    start[-1] += [1.0, 0.05, 0.2]
    saddle = hs.find_saddle(system, start, 1, tol=1e-5)
    atoms = system.to_atoms(saddle.x)
    assert saddle.success
    assert atoms.get_potential_energy() == pytest.approx(images[1].get_potential_energy(), abs=1e-5)
    np.testing.assert_array_equal(atoms.positions[:4], before[:4])
    np.testing.assert_array_equal(slab.positions, before)
    assert atoms.pbc.tolist() == slab.pbc.tolist()


def test_a_periodic_crystal_has_only_translations():
    pytest.importorskip("ase")
    from ase.build import bulk
    from ase.calculators.emt import EMT

    crystal = bulk("Cu", cubic=True)
    with pytest.raises(ValueError, match="no calculator"):
        hs.Atomistic(crystal)
    crystal.calc = EMT()
    system = hs.Atomistic(crystal)
    spectrum = hs.classify(system, system.x0)
    assert (spectrum.index, spectrum.nullity, len(spectrum.eigenvalues)) == (0, 0, 9)
