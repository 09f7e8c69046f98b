"""Landscapes that are searched on a coarser grid than their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.landscape.running.coarse_system import CoarseSystems
from jaxhisd.measure.structure import with_structure
from jaxhisd.problem.binding import bind
from jaxhisd.problem.interpolation import Interpolation
from tests.truth import reference

N = 56


def centres(*sizes):
    return np.meshgrid(*((np.arange(n) + 0.5) / n for n in sizes), indexing="ij")


def allen_cahn(u, kappa, cells):
    """With walls at u = 0."""
    whole = jnp.pad(u, 1)
    links = jnp.sum(jnp.diff(whole, axis=0) ** 2) + jnp.sum(jnp.diff(whole, axis=1) ** 2)
    return kappa * links / 2 + jnp.sum(u**4 / 4 - u**2 / 2) / (cells + 1) ** 2


def any_grid(u, kappa):
    return allen_cahn(u, kappa, len(u))


def fixed_spacing(u, kappa):
    return allen_cahn(u, kappa, N)


def fixed_shape(u, kappa):
    return allen_cahn(u.reshape(N, N), kappa, N)


def systems_of(system, x, args=None):
    problem, flat = bind(system, x, args)
    return CoarseSystems.of(system, args, with_structure(problem, flat), flat)


def test_interpolation_keeps_what_the_coarse_grid_can_hold():
    def field(x, y):
        return np.stack([np.sin(6 * np.pi * x + 1) * (2 - y), 1j * y], axis=-1)

    between = Interpolation((50, 37), (16, 12), (True, False), False)
    fine, coarse = field(*centres(50, 37)), field(*centres(16, 12))
    assert np.allclose(between.prolong(coarse), fine)
    assert np.allclose(between.restrict(fine), coarse)
    noise = np.random.default_rng(0).normal(size=(16, 12))
    assert np.allclose(between.prolong(noise[::-1, ::-1]), between.prolong(noise)[::-1, ::-1])


def test_a_wave_function_keeps_its_norm():
    z = np.random.default_rng(0).normal(size=(16, 12))
    between = Interpolation((50, 36), (16, 12), (True, True), True)
    assert np.isclose(np.linalg.norm(between.prolong(z)), np.linalg.norm(z))


@pytest.mark.parametrize("fn", [any_grid, fixed_spacing, fixed_shape])
def test_the_coarse_energy_is_that_of_the_same_equation(fn):
    x, y = centres(N, N)
    u = np.sin(np.pi * x) ** 2 * np.sin(np.pi * y) ** 2
    systems = systems_of(hs.Energy(fn), u, 0.01)
    between = systems.interpolations[0]
    problem, flat = systems.bound(between, u.ravel(), 0.3 * np.linalg.norm(u))
    assert np.isclose(problem.energy(flat), fn(u, 0.01), rtol=0.15)
    is_galerkin = np.isclose(problem.energy(flat), fn(between.prolong(flat.reshape(16, 16)), 0.01))
    assert is_galerkin == (fn is not any_grid)


def test_a_symmetry_or_space_of_one_grid_alone_is_not_coarsened():
    fn, x = hs.models.allen_cahn(0.02).fn, np.zeros((N, N))
    assert systems_of(hs.Energy(fn, symmetry=hs.Translations()), x)
    assert not systems_of(hs.Energy(fn, symmetry=hs.Translations(lattice=True)), x)
    assert not systems_of(hs.Energy(fn, space=hs.Torus(7.0)), x)


@pytest.mark.thorough
def test_the_landscape_is_that_of_the_full_grid():
    """Three modes of u = 0 are unstable. The second pair gives four states along and across."""
    system = hs.Energy(fixed_shape, symmetry=[hs.Turn(), hs.Mirror(0), hs.Symmetry(jnp.negative)])
    land = hs.explore(system, np.zeros((N, N)), args=0.017)
    assert land.evidence.coarse and "polished" in str(land.evidence)
    found = sorted((point.index, point.copies) for point in land.points)
    assert found == [(0, 2), (1, 4), (2, 4), (3, 1)] and land.evidence.alternating_sum == 1
    for point in land.points:
        assert np.abs(jax.grad(fixed_shape)(point.x, 0.017)).max() < 1e-10
    pairs = {tuple(land.points[i].index for i in edge[:2]) for edge in land.edges}
    assert pairs >= {(3, 2), (3, 0), (2, 1), (1, 0)}


@pytest.mark.slow
def test_a_nucleus_that_no_coarse_grid_resolves_is_found():
    def energy(u):
        links = sum(jnp.sum((jnp.roll(u, 1, axis) - u) ** 2) for axis in (0, 1))
        return 2 * links + jnp.sum(u**2 / 2 - u**3 / 3 + u**4 / 50)

    system, x = hs.Energy(energy, symmetry=hs.Translations()), np.zeros((N, N))
    bump = 2.4 * np.exp(-sum((c - 0.5) ** 2 for c in centres(N, N)) * N**2 / 12)
    nucleus = hs.find_saddle(system, bump, 1)
    land = hs.explore(system, x, max_index=1, max_points=3)
    assert nucleus.success
    assert any(np.isclose(point.energy, nucleus.energy, rtol=1e-4) for point in land.points)


@pytest.mark.slow
def test_the_nematic_has_its_listed_classes():
    land = hs.explore(hs.models.landau_de_gennes(30), np.zeros((48, 48, 2)))
    rows = reference("landau-de-gennes")
    rows = rows[(rows["lambda2"] == 30) & (rows["n"] == 32)]
    listed = sorted(zip(rows["index"], rows["copies"], strict=True))
    assert sorted((point.index, point.copies) for point in land.points) == listed
    assert land.evidence.coarse and len(land.edges) >= 20
