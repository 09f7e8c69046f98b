import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

import jaxhisd as hs
from tests.truth import cluster, reference

pytestmark = pytest.mark.thorough

GOLD = (1 + 5**0.5) / 2
ANGLES = np.arange(6) * np.pi / 3
SHAPES = {
    "icosahedron": np.array(
        [np.roll([0, a, b * GOLD], i) for a in (1, -1) for b in (1, -1) for i in range(3)]
    ),
    "cube": np.array(list(itertools.product([0.0, 1], repeat=3))),
    "hexagon": np.c_[np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES],
    "hexagon in 2-D": np.c_[np.cos(ANGLES), np.sin(ANGLES)],
    "chain": np.outer(np.arange(5.0), [1, 0, 0]),
    "irregular": cluster(8),
}


@pytest.mark.parametrize("name", SHAPES)
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_moved_copies_are_the_same_and_bent_ones_are_not(name, seed):
    x, rng, group = SHAPES[name], np.random.default_rng(seed), hs.Particles()

    def moved(x):
        turned = rng.permutation(x) @ ortho_group.rvs(x.shape[1], random_state=rng)
        return turned + rng.normal(size=x.shape[1]) + 1e-10 * rng.normal(size=x.shape)

    bent = x.copy()
    bent[1, -1] += 1e-5
    assert group.same(x, moved(x), 1e-8) and not group.same(x, moved(bent), 1e-8)
    np.testing.assert_allclose(group.invariants(x), group.invariants(moved(x)), atol=1e-8)


def test_species_and_equal_distances_do_not_fool_it():
    square, group = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), hs.Particles(species="AABB")
    assert group.same(square, square[[1, 2, 3, 0]], 1e-9)
    assert not group.same(square, square[[0, 2, 1, 3]], 1e-9)
    first, second = (np.outer(p, [1.0, 0]) for p in ([0, 1, 4, 10, 12, 17], [0, 1, 8, 11, 13, 17]))
    assert not hs.Particles().same(first, second, 1e-9)  # the same set of pair distances


@settings(max_examples=20)
@given(shift=st.tuples(st.floats(0, 1), st.floats(0, 1)))
def test_fractional_shifts(shift):
    def field(dx, dy, phase=0.0, tilt=1.0):
        x, y = (
            2
            * np.pi
            * (
                np.mgrid[:32, :48] / np.reshape([32, 48], (2, 1, 1))
                + np.reshape([dx, dy], (2, 1, 1))
            )
        )
        return np.tanh(0.5 * np.cos(x) + 0.2 * np.sin(2 * x + phase) + 0.4 * tilt * np.cos(y))

    group = hs.Translations()
    assert group.same(field(0, 0), field(*shift), 1e-6)
    assert group.same(field(0, 0, tilt=0), field(*shift, tilt=0), 1e-6)
    assert not group.same(field(0, 0), field(*shift, phase=0.01), 1e-6)


def test_a_bent_chain_straightens_and_has_five_rigid_motions():
    x0 = np.outer(1.12 * np.arange(4), [0.6, 0, 0.8]) + 0.01 * np.random.default_rng(0).normal(
        size=(4, 3)
    )
    s = hs.find_saddle(hs.models.lennard_jones(), x0, 4)
    assert s.success and len(s.eigenvalues) == 12 - 5
    assert s.energy == pytest.approx(reference("lj4")["energy"][-1], abs=1e-9)
    bare = hs.classify(hs.models.lennard_jones().fn, np.round(s.x, 9))
    assert (bare.index, bare.nullity) == (4, 5)


def pairs(x):
    return jnp.sum((x[:, None] - x) ** 2)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (hs.Energy(lambda x: jnp.sum(x**2), symmetry=hs.Particles()), "translations=False"),
        (
            hs.Energy(lambda x: jnp.sum((x[:, None] - x) ** 4), symmetry=hs.Particles()),
            "a rotation",
        ),
        (
            hs.Energy(lambda x: jnp.sum(jnp.diff(x, axis=0) ** 2), symmetry=hs.Particles()),
            "species",
        ),
        (
            hs.Energy(lambda x: jnp.sum(jnp.diff(x) ** 2), symmetry=hs.Translations()),
            "along axis 1",
        ),
        (hs.Energy(lambda x: jnp.sum(x**3), symmetry=hs.Symmetry(lambda x: -x)), r"maps\[0\]"),
        (hs.Energy(pairs, symmetry=hs.Symmetry(zero_modes=lambda x: [x])), "zero_modes"),
        (hs.Field(jnp.sin, symmetry=hs.Symmetry(zero_modes=lambda x: [x])), "zero_modes"),
        (hs.Energy(pairs, symmetry=hs.Particles(species="AB")), "2 labels for 5"),
    ],
)
def test_a_false_symmetry_is_refused(system, words):
    with pytest.raises(ValueError, match=words):
        hs.find_saddle(system, cluster(5), 0)


def test_a_false_symmetry_is_refused_beside_an_edge():
    def lopsided(x):
        return jnp.sum(np.arange(1, 13) * x**2 + 1e-9 * jnp.sqrt(x))

    system = hs.Energy(lopsided, symmetry=hs.Symmetry(np.flip), scale=1.0)
    with pytest.raises(ValueError, match=r"maps\[0\]"):
        hs.classify(system, np.full(12, 0.1))


def test_a_travelling_wave_is_not_stationary():
    def drift(u):
        return (
            0.02 * 256 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1))
            + u
            - u**3
            + 0.1 * (jnp.roll(u, 1) - jnp.roll(u, -1))
        )

    s = hs.find_saddle(
        hs.Field(drift, symmetry=hs.Translations()), 0.5 * np.cos(np.arange(16) * np.pi / 8), 1
    )
    assert s.status == hs.Status.NOT_SYMMETRIC
