"""Mirrors, turns, shifts and phases, against NumPy and fields that are known everywhere."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhisd as hs

RNG = np.random.default_rng(0)
Q, SPINS = RNG.normal(size=(4, 4, 2)), RNG.normal(size=(4, 4, 3))
Z = Q @ [1, 1j]
AROUND = (4 - np.arange(4)) % 4  # each cell's image about cell 2
X, Y = np.mgrid[-5:5:40j, -5:5:40j]


@pytest.mark.parametrize(
    ("group", "x", "image"),
    [
        (hs.Mirror(0, components=[1, -1]), Q, Q[::-1] * [1, -1]),
        (hs.Turn(components=-1), Q, -np.rot90(Q)),
        (hs.Mirror(components=[1, -1]), Q, Q * [1, -1]),
        (hs.Mirror((0, 1)), Q, Q[::-1, ::-1]),
        (hs.Mirror(diagonal=True), Z, Z.T),
        (hs.Mirror(1, conjugate=True, components=1j), Z, 1j * Z[:, ::-1].conj()),
        (hs.Mirror(0, centre=2), Q, Q[AROUND]),
        (hs.Turn(centre=2), Z, Z.T[AROUND]),
        (
            hs.Turn(components=[[0, -1, 0], [1, 0, 0], [0, 0, 1]]),
            SPINS,
            np.rot90(SPINS)[..., [1, 0, 2]] * [-1, 1, 1],
        ),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else str(value),
)
def test_the_image_of_a_state(group, x, image):
    assert_array_equal(group(x), image)


def test_the_manuals_maps_of_a_vector_leave_a_radial_field_in_place():
    radial = np.stack([X, Y], -1)
    assert_allclose(hs.Turn(components=[[0, -1], [1, 0]])(radial), radial, atol=1e-14)
    assert_allclose(hs.Mirror(0, components=[-1, 1])(radial), radial, atol=1e-14)


def test_stores_know_the_symmetries_by_these_words():
    groups = {
        "Translations()": hs.Translations(),
        "Translations(axes=(0, 1))": hs.Translations((0, 1)),
        "Translations(axes=(0,), lattice=True)": hs.Translations(0, lattice=True),
        "Symmetry": hs.Symmetry(jnp.negative),
        "Phase()": hs.Phase(),
        "Rotations()": hs.Rotations(),
        "Mirror(axes=(0,), components=(1.0, -1.0))": hs.Mirror(0, components=[1, -1]),
        "Turn(axes=(0, 1), components=-1.0)": hs.Turn(components=-1),
    }
    assert list(groups) == [str(group) for group in groups.values()]


def test_whole_shifts_are_counted_as_by_trying_them_all():
    group = hs.Translations((0, 1), lattice=True)
    tiles = [RNG.normal(size=(*shape, 2)) for shape in [(6, 4), (3, 2), (1, 4), (1, 1)]]
    for tile in tiles:
        x = 100 + 1e-6 * np.tile(tile, (6 // len(tile), 4 // tile.shape[1], 1))  # faint
        images = [np.roll(x, by, (0, 1)) for by in itertools.product(range(6), range(4))]
        assert group.count(x, 1e-10) == len({image.tobytes() for image in images})
        assert all(group.same(x, image, 1e-10) for image in images)


def test_half_a_cell_is_no_shift_of_the_lattice():
    wave, moved = (np.cos((np.arange(16) + by) * np.pi / 8) for by in (0, 0.5))
    assert hs.Translations().same(wave, moved, 1e-9)
    assert not hs.Translations(lattice=True).same(wave, moved, 1e-9)


def vortex_pair(angle, gap=1.0):
    w = (X + 1j * Y) * np.exp(-1j * angle)
    return (w - gap) * (w.conj() + gap) * np.exp(-(X**2) - Y**2)


@pytest.mark.parametrize("angle", [0.01, 0.7, np.pi / 2, 2.5, -1.0])
def test_a_turn_by_any_angle(angle):
    group, pair = hs.Rotations(), vortex_pair(0)
    assert group.same(pair, vortex_pair(angle), 1e-6)
    assert not group.same(pair, vortex_pair(angle, 1.001), 1e-6)
    assert not group.same(pair, np.exp(0.3j) * vortex_pair(angle), 1e-6)
    assert group.same(pair, np.exp(0.3j) * vortex_pair(angle), 1e-6, phased=True)
    assert_allclose(group.invariants(pair), group.invariants(vortex_pair(angle)), atol=1e-3)


def test_a_vector_field_turns_with_its_spin():
    def field(angle):
        w = vortex_pair(angle) * np.exp(1j * angle)
        return np.stack([w.real, w.imag], -1)

    group = hs.Rotations(spin=[[0, -1], [1, 0]])
    assert group.same(field(0), field(0.7), 1e-6)
    assert not hs.Rotations().same(field(0), field(0.7), 1e-6)
    [motion] = group.generators(jnp.asarray(field(0)))
    assert_allclose(motion, (field(1e-5) - field(-1e-5)) / 2e-5, atol=1e-6)


def test_a_phase_leaves_real_leaves_alone():
    def state(phase, real):
        return {"psi": np.exp(1j * phase) * Z, "a": np.array(real)}

    assert hs.Phase().same(state(0, 1.0), state(2, 1.0), 1e-12)
    assert not hs.Phase().same(state(0, 1.0), state(np.pi, -1.0), 1e-3)
    assert not hs.Phase().same(Z, Z.conj(), 1e-3)


def test_a_phase_leaves_one_point_for_each_eigenvector():
    a = np.array([[1, 2 - 1j, 0.5j], [2 + 1j, -1, 1], [-0.5j, 1, 3]])
    system = hs.Energy(
        lambda z: jnp.vdot(z, a @ z).real, space=hs.Spheres(axis=None), symmetry=hs.Phase()
    )
    points = sorted(hs.explore(system, [1j, 0.5, 0.2]).points, key=lambda point: point.index)
    assert [(p.index, p.nullity, p.copies) for p in points] == [(k, 0, None) for k in (0, 2, 4)]
    assert_allclose([p.energy for p in points], np.linalg.eigvalsh(a))


def test_the_fourier_preconditioner_takes_a_complex_field():
    wave = np.exp(2j * np.pi * np.arange(8) / 8)
    symbol = 1 + (0.5 * 8) ** 2 * (2 - 2 * np.cos(2 * np.pi / 8))
    assert_allclose(hs.Fourier(0.5)(wave), wave / symbol, atol=1e-15)


@pytest.mark.parametrize(
    ("make", "x", "words"),
    [
        (lambda: hs.Mirror(), Q, "would change nothing"),
        (lambda: hs.Mirror(0.5), Q, "axes must be"),
        (lambda: hs.Mirror(3), Q, "does not fit x"),
        (lambda: hs.Mirror((0, -3)), Q, "twice"),
        (lambda: hs.Mirror(0, components=2), Q, "must keep lengths"),
        (lambda: hs.Mirror(0, components="odd"), Q, "must hold numbers"),
        (lambda: hs.Mirror(0, components=[1, -1]), SPINS, "acts on 2 components"),
        (lambda: hs.Mirror(0, centre=0.3), Q, "centre must be"),
        (lambda: hs.Mirror(conjugate=True), Q, "needs a complex x0"),
        (lambda: hs.Mirror(0), {"q": Q}, "one array"),
        (lambda: hs.Turn(0), Q, "needs two axes"),
        (lambda: hs.Turn(), Q[:3], "square grid"),
        (lambda: hs.Turn(components=1j), Q, "x0 is real"),
        (lambda: hs.Phase(), Q, "needs a complex x0"),
        (lambda: hs.Rotations(), Z, "at least 12 cells"),
        (lambda: hs.Rotations(spin=np.eye(2)), Q, "antisymmetric"),
        (lambda: hs.Symmetry(jnp.negative, approximate=True), Q, "give their zero_modes"),
    ],
)
def test_a_wrong_declaration_is_explained(make, x, words):
    with pytest.raises((TypeError, ValueError), match=words):
        hs.classify(hs.Energy(jnp.sum, symmetry=make()), x)
