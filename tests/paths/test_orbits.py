"""Rates with zero modes: the volume of an orbit, and determinants from the sparse factor."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from ase import Atoms
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import eigh, null_space

import jaxhisd as hs
from jaxhisd.linalg.determinant import log_determinant
from jaxhisd.linalg.sparsity import Pattern
from jaxhisd.paths import rates
from jaxhisd.paths.harmonic import bind_weighed
from jaxhisd.paths.orbits.tori import lattice_of
from jaxhisd.paths.orbits.volume import orbit_volume
from jaxhisd.paths.sparse_harmonic import sparse_harmonic

PI = np.pi


def turns(size):
    """A basis of the antisymmetric matrices."""
    axes = np.eye(size)
    pairs = zip(*np.triu_indices(size, 1), strict=True)
    return [np.outer(axes[i], axes[j]) - np.outer(axes[j], axes[i]) for i, j in pairs]


def turning(size):
    """Of the last axis."""
    return hs.Symmetry(zero_modes=lambda x: [x @ turn for turn in turns(size)])


def volume(symmetry, x, dimension, metric=None, space=None):
    system = hs.Energy(lambda x: jnp.sum((x * x.conj()).real), symmetry=symmetry, space=space)
    problem, [flat] = bind_weighed(system, None, metric, "friction", x=x)
    return orbit_volume(problem, flat, dimension, 0.0, "x")


def crater(x):
    """A well at 0, within a rim of radius 2 and height 2."""
    return jnp.sum(x**2) - jnp.sum(x**2) ** 2 / 8


@pytest.mark.parametrize("size", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_escape_over_a_rim_approaches_the_exact_first_passage_time(size):
    kT, friction, rim = np.array([0.04, 0.02]), 3.0, 2 * np.ones(size) / size**0.5
    system = hs.Energy(crater, symmetry=turning(size))
    rate = hs.eyring_kramers(system, 0 * rim, rim, kT, friction=friction).rate
    r = np.linspace(1e-9, 3, 300_001)
    weight = r ** (size - 1) * np.exp(-(r**2 - r**4 / 8) / kT[:, None])
    inner = cumulative_trapezoid(weight, r, initial=0)
    errors = rate * friction / kT * np.trapezoid(inner / weight, r) - 1
    assert abs(errors[1]) < 0.025 and errors[0] / errors[1] == pytest.approx(2, rel=0.1)


def cubic(u, cell):
    """u_t = u'' - u + u², whose nucleus is 3/2 sech²(x / 2)."""
    links = sum(jnp.sum((jnp.roll(u, 1, axis) - u) ** 2) for axis in range(u.ndim))
    return cell**u.ndim * (links / (2 * cell**2) + jnp.sum(u**2 / 2 - u**3 / 3))


@pytest.mark.parametrize("cells", [240, pytest.param(6000, marks=pytest.mark.slow)])
def test_nucleation_has_langers_closed_form(cells):
    """The modes are -5/4, 0 and 3/4, and without the zero the determinants' ratio is -1/60."""
    side, kT = 30.0, np.array([0.05, 0.1])
    cell = side / cells
    system = hs.Energy(cubic, symmetry=hs.Translations(), metric=cell)
    guess = 1.5 / np.cosh((np.arange(cells) * cell - 13.1) / 2) ** 2
    nucleus = hs.find_saddle(system, guess, 1, args=cell)
    rate = hs.eyring_kramers(system, np.zeros(cells), nucleus, kT, args=cell)
    exact = 5 / 4 / (2 * PI) * np.sqrt(60) * side * np.sqrt(6 / 5 / (2 * PI * kT))
    np.testing.assert_allclose([*rate.prefactor, rate.barrier], [*exact, 6 / 5], rtol=cell**2 / 3)


def plain_prefactor(hessians, masses, zero_modes, volumes, kT):
    """From all eigenvalues, of which the smallest in magnitude are the zero modes."""
    spectra = [eigh(h, m, eigvals_only=True) for h, m in zip(hessians, masses, strict=True)]
    low, top = (
        np.log(np.sort(np.abs(values))[count:]).sum()
        for values, count in zip(spectra, zero_modes, strict=True)
    )
    room = volumes[1] / volumes[0] * (2 * PI * kT) ** ((zero_modes[0] - zero_modes[1]) / 2)
    return -spectra[1][0] / (2 * PI) * np.exp((low - top) / 2) * room


def ring(size, centre, beside):
    offsets = [0, 1, -1, size - 1, 1 - size]
    return sparse.diags_array([centre] + 4 * [beside], offsets=offsets, shape=(size, size))


def test_the_sparse_factor_gives_the_dense_determinants_of_a_droplet(monkeypatch):
    """With a consistent mass matrix, and a preconditioner that the searches use instead."""
    n, cell, kT = 30, 0.4, 0.5
    line = ring(n, 2 / 3 * cell, cell / 6)
    mass, options = sparse.kron(line, line), {"preconditioner": hs.Fourier()}
    system = hs.Energy(cubic, symmetry=hs.Translations(), metric=mass, **options)
    places = (np.arange(n) - n / 2) * cell
    guess = 2.4 / np.cosh(np.hypot(places, places[:, None]) / 1.7) ** 2
    droplet = hs.find_saddle(system, guess, 1, args=cell)
    u, laplacian = np.asarray(droplet.x), sparse.kronsum(*2 * [ring(n, 2.0, -1.0)]).toarray()
    hessians = [laplacian + cell**2 * np.diag(1 - 2 * v.ravel()) for v in (0 * u, u)]
    slope = np.fft.ifft(2j * PI * np.fft.fftfreq(n) * np.fft.fft(u)).real.ravel()
    volumes = 1, n**2 * slope @ mass @ slope
    expected = plain_prefactor(hessians, 2 * [mass.toarray()], (0, 2), volumes, kT)
    monkeypatch.setattr(rates, "LARGEST", 0)
    monkeypatch.setattr(rates, "require_joined", lambda *_: None)
    rate = hs.eyring_kramers(system, 0 * u, droplet, kT, args=cell)
    assert rate.prefactor == pytest.approx(expected, rel=1e-5)


def chain(spins):
    """An easy axis and a field along it, so that a turn about it is a symmetry too."""
    links = jnp.sum((jnp.roll(spins, 1, 0) - spins) ** 2)
    return 18 * links + jnp.sum(0.5 * spins[:, 2] - spins[:, 2] ** 2 / 2)


def held(u):
    return cubic(u, 0.1) + 0.1 * jnp.sum(u**4) / 40


@pytest.mark.slow
@pytest.mark.parametrize("constraint", ["local", "global"])
def test_the_sparse_factor_agrees_with_all_eigenvalues_under_constraints(monkeypatch, constraint):
    if constraint == "local":
        about_z = hs.Symmetry(zero_modes=lambda s: [s @ turns(3)[0]])
        symmetry, low = [hs.Translations(0), about_z], np.tile([0.0, 0, 1], (120, 1))
        system = hs.Energy(chain, space=hs.Spheres(), symmetry=symmetry)
        angle = 2 * np.arctan(1 / np.cosh((np.arange(120) - 60) / 6 * 0.5**0.5))
        guess = np.column_stack([np.sin(angle), 0 * angle, np.cos(angle)])
    else:
        total = hs.LevelSet(lambda u: jnp.mean(u) - 0.3)
        system, low = hs.Energy(held, space=total, symmetry=hs.Translations()), np.full(320, 0.3)
        guess = 1 / np.cosh((np.arange(320) - 160) * 0.03) ** 2
        guess += 0.3 - guess.mean()
    top = hs.find_saddle(system, guess, 1)
    assert top.success
    monkeypatch.setattr(rates, "require_joined", lambda *_: None)
    monkeypatch.setattr(rates, "sparse_harmonic", lambda *_: None)
    dense = hs.eyring_kramers(system, low, top, 0.1, friction=2.0)
    monkeypatch.setattr(rates, "sparse_harmonic", sparse_harmonic)
    monkeypatch.setattr(rates, "LARGEST", 0)
    factored = hs.eyring_kramers(system, low, top, 0.1, friction=2.0)
    assert factored.prefactor == pytest.approx(dense.prefactor, rel=1e-6)


@pytest.mark.slow
def test_a_large_dense_hessian_is_refused():
    with pytest.raises(ValueError, match="needs a sparse Hessian"):
        hs.vineyard(crater, np.zeros(5001), np.full(5001, 2 / 5001**0.5), 0.1)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(0, 2), st.integers(0, 2))
def test_a_determinant_on_a_subspace_is_that_of_numpy(seed, normals, null):
    """The matrix is exactly singular: that of so many separate rings, and of an unstable one."""
    rng = np.random.default_rng(seed)
    last = ring(8, 2.0, -1.0) + sparse.diags_array(rng.normal(size=8))
    matrix = sparse.csr_array(sparse.block_diag(null * [ring(8, 2.0, -1.0)] + [last]))
    matrix.sort_indices()
    rows = np.vstack(
        [np.eye(null, null + 1).repeat(8, 1), rng.normal(size=(normals, 8 * null + 8))]
    )
    rows = np.linalg.qr(rows.T)[0].T
    basis = null_space(rows) if len(rows) else np.eye(8)
    values = np.linalg.eigvalsh(basis.T @ matrix @ basis)
    found = log_determinant(Pattern(abs(matrix)), matrix, rows[null:], rows[:null])
    assert found == pytest.approx((np.log(np.abs(values)).sum(), np.sum(values < 0)), abs=1e-8)


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), min_size=2, max_size=6))
def test_the_cell_of_a_lattice_is_the_greatest_divisor_of_the_minors(vectors):
    divisor = np.gcd.reduce([a * d - b * c for a, b in vectors for c, d in vectors])
    basis = lattice_of(np.array(vectors))
    assert (abs(round(np.linalg.det(basis))) if len(basis) == 2 else 0) == divisor


U, V = np.mgrid[:32, :32] * PI / 16
CLOUD = (np.mgrid[-5:5:40j, -5:5:40j] * np.array([1, 1j])[:, None, None]).sum(axis=0)
GAUSS = np.exp(-(abs(CLOUD) ** 2) / 2)
SHIFTS, LINE = hs.Translations(), hs.Translations(0)


@pytest.mark.parametrize(
    ("symmetry", "x", "radii"),
    [
        (SHIFTS, np.cos(U[:, 0]), [4]),
        (SHIFTS, 7 + np.cos(3 * U[:, 0]), [4]),  # the same circle, which a shift runs round thrice
        (SHIFTS, np.cos(2 * U[:, 0]) + np.cos(3 * U[:, 0]), [4 * 13**0.5]),
        (SHIFTS, np.cos(2 * U + 3 * V), [512**0.5]),
        (SHIFTS, np.cos(U + V) + 2 * np.cos(U - V), [512**0.5, 2048**0.5]),
        ([SHIFTS, hs.Phase()], np.exp(2j * U[:, 0]), [32**0.5]),
        (
            [SHIFTS, hs.Phase()],
            np.exp(2j * U[:, 0]) + 2 * np.exp(-1j * U[:, 0]),
            [32**0.5, 128**0.5],
        ),
        (hs.Rotations(), CLOUD.real * GAUSS, [np.linalg.norm(CLOUD.real * GAUSS)]),
        (hs.Rotations(), (CLOUD**3).real * GAUSS, [np.linalg.norm((CLOUD**3).real * GAUSS)]),
        ([hs.Rotations(), hs.Phase()], CLOUD**2 * GAUSS, [np.linalg.norm(CLOUD**2 * GAUSS)]),
        (
            [hs.Rotations(), hs.Phase()],
            (1 + CLOUD**2) * GAUSS,
            [np.linalg.norm(GAUSS), np.linalg.norm(CLOUD**2 * GAUSS)],
        ),
        (
            hs.Rotations(spin=[[0, -0.5], [0.5, 0]]),
            GAUSS[..., None] * [1, 0],
            [np.linalg.norm(GAUSS)],
        ),
    ],
)
def test_a_flat_torus_is_counted_once(symmetry, x, radii):
    """Each wave in the state runs round a circle, whose radius is the wave's length."""
    expected = np.prod(2 * PI * 3**0.5 * np.array(radii))
    assert volume(symmetry, x, len(radii), metric=3.0) == pytest.approx(expected, rel=1e-4)


def test_a_users_motions_need_no_natural_speed_or_basis():
    def mixed(z):
        return [0.7j * z * np.array([2, 1]), 1.3j * z * np.array([1, 3])]

    z, masses = np.array([1 + 1j, 3j]), np.array([1.0, 4.0])
    found = volume(hs.Symmetry(zero_modes=mixed), z, 2, masses)
    assert found == pytest.approx(4 * PI**2 * 2**0.5 * 6)
    together = hs.Symmetry(zero_modes=lambda x: [jnp.ones(4)])
    assert volume(together, np.arange(4.0), 1, space=hs.Torus(5.0)) == pytest.approx(10)
    unit = hs.Symmetry(zero_modes=lambda x: [jnp.array([-x[1], x[0]]) / jnp.linalg.norm(x)])
    assert volume(unit, np.array([3.0, 4.0]), 1) == pytest.approx(10 * PI)
    ellipse = hs.Symmetry(zero_modes=lambda x: [jnp.array([-4 * x[1], x[0]])])
    assert volume(ellipse, np.array([3.0, 2.0]), 1, np.array([1.0, 4.0])) == pytest.approx(10 * PI)


@pytest.mark.parametrize("fixed", [1, 2])
def test_atoms_that_turn_about_fixed_ones_have_their_moments_of_inertia(fixed):
    arms = np.array([[0, 0, 0], [2.3, 0, 0], [1.1, 2, 0], [1.2, 0.7, 1.9]])
    atoms = Atoms("Cu4", arms, calculator=EMT(), constraint=FixAtoms(range(fixed)))
    problem, [x] = bind_weighed(hs.Atomistic(atoms), None, 2.0, "masses", x=atoms)
    inertia = 2 * (np.sum(arms**2) * np.eye(3) - arms.T @ arms)
    about_point = 8 * PI**2 * np.linalg.det(inertia) ** 0.5
    about_axis = 2 * PI * inertia[0, 0] ** 0.5
    dimension, expected = (3, about_point) if fixed == 1 else (1, about_axis)
    assert orbit_volume(problem, x, dimension, 0.0, "x") == pytest.approx(expected)


TENSOR = hs.Symmetry(zero_modes=lambda q: [turn @ q - q @ turn for turn in turns(3)])
SPINS = np.column_stack([1 + np.cos(U[:, 0]), 0 * U[:, :2]])


@pytest.mark.parametrize(
    ("symmetry", "x", "dimension", "expected"),
    [
        (turning(4), np.ones(4), 3, 2 * PI**2 * 8),
        (turning(3), np.array([[1.0, 0, 0], [0, 2, 0]]), 3, 8 * PI**2 * (1 * 4 * 5) ** 0.5),
        # A director has no head, and a biaxial tensor is kept by three half turns.
        (TENSOR, np.diag([2.0, -1, -1]), 2, 2 * PI * 18),
        (TENSOR, np.diag([3.0, -1, -2]), 3, 8 * PI**2 * 2**1.5 * 4 * 5 * 1 / 4),
        ([LINE, turning(3)], SPINS, 3, 4 * PI * 48 * 2 * PI * 4),
    ],
)
def test_orbits_of_motions_that_do_not_commute(symmetry, x, dimension, expected):
    assert volume(symmetry, x, dimension) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("symmetry", "x", "metric", "words"),
    [
        (hs.Symmetry(zero_modes=lambda x: [jnp.ones(2)]), np.ones(2), None, "not compact"),
        pytest.param(
            hs.Symmetry(zero_modes=lambda z: [1j * z * np.array([1, 2**0.5])]),
            np.ones(2, complex),
            None,
            "not compact",
            marks=pytest.mark.slow,
        ),
        (turning(2), np.array([2.0, 0]), np.array([1.0, 2.0]), "do not share"),
        (turning(3), np.array([[2.0, 0, 0]] * 2), np.array([1.0, 1, 2]), "do not share"),
        (SHIFTS, np.cos(U[:, 0]), 1 + 0.01 * np.eye(32)[3], "do not share"),
        (hs.Rotations(), CLOUD.real * GAUSS, 1 + CLOUD.real**2, "do not share"),
        (turning(4), np.eye(2, 4), None, "neither a sphere"),
        ([LINE, turning(3)], SPINS - [1, 0, 0], None, "a turn may undo a shift"),
    ],
)
def test_an_orbit_without_a_known_volume_is_refused(symmetry, x, metric, words):
    with pytest.raises(ValueError, match=words):
        volume(symmetry, x, 1, metric)
