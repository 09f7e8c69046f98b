"""Two points are one only if a map, or a motion along their zero modes, joins them."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore:.*continuous families")]


def rings(x, outer):
    """Two circles of minima with one energy and spectrum. Their softest mode shows no length."""
    size = jnp.linalg.norm(x[:2])
    return (size - 1) ** 2 * (size - outer) ** 2 + 1e-3 * x[2] ** 2


@pytest.mark.parametrize("outer", [2.0, pytest.param(1.1, marks=pytest.mark.slow)])
def test_two_like_rings_are_two(outer):
    land = hs.explore(rings, [2.5, 1.5, 0.5], starts=[[0.1, 0.97, 0]], args=outer, max_index=0)
    np.testing.assert_allclose(sorted(np.linalg.norm(p.x) for p in land.points), [1, outer])


@pytest.mark.slow
def test_a_winding_curve_is_one_and_its_mirror_image_too():
    """The way along the curve from one lobe to another first leads away."""

    def flowers(x):
        z = jnp.sqrt(x[0] ** 2 + x[1] ** 2)
        return (z - 1 - 0.5 * jnp.cos(3 * jnp.arctan2(x[1], x[0]))) ** 2 + (x[2] ** 2 - 1) ** 2

    angles = 0.4 + np.linspace(0, 2 * np.pi, 6, endpoint=False)
    sizes = 1.02 + 0.5 * np.cos(3 * angles)
    starts = np.c_[sizes * np.cos(angles), sizes * np.sin(angles), [0.9, 1, -1, -1, 1, -1]]
    system = hs.Energy(flowers, symmetry=hs.Symmetry(lambda x: x * np.array([1, 1, -1])))
    assert len(hs.explore(system, starts[0], starts=starts[1:], max_index=0).points) == 1


def oscillators(angles):
    return -jnp.sum(jnp.cos(angles - jnp.roll(angles, 1)))


def locked_states(n):
    """Every link has the same sine, so its angle is a or π - a, and they sum to whole turns."""
    found = set()
    for flips, turns in itertools.product(itertools.product([0, 1], repeat=n), range(-n, n)):
        flips = np.array(flips)
        a = (2 * np.pi * turns - np.pi * flips.sum()) / (n - 2 * flips.sum())
        found.add(rounded(np.where(flips, np.pi - a, a)))
    return found


def rounded(links):
    return tuple(np.round(np.exp(1j * links), 5) + 0)


def test_the_locked_states_of_five_oscillators():
    turn = hs.Symmetry(zero_modes=lambda angles: [jnp.ones(5)])
    system = hs.Energy(oscillators, space=hs.Torus(2 * np.pi), symmetry=turn)
    land = hs.explore(system, [0.1, 0.5, 0.2, 0.9, 0.3])
    found = [rounded(point.x - np.roll(point.x, 1)) for point in land.points]
    assert len(found) == 30 and set(found) == locked_states(5)


@pytest.mark.slow
def test_a_diagram_keeps_like_orbits_apart():
    def two_levels(x, p):
        return (x[0] ** 2 + x[1] ** 2 - p) ** 2 + (x[2] ** 2 - 1) ** 2

    turn = hs.Symmetry(zero_modes=lambda x: [jnp.array([-x[1], x[0], 0])])
    diagram = hs.follow(hs.Energy(two_levels, symmetry=turn), [1, 0.2, 0.8], over=(1, 2))
    assert sorted(round(p.x[2]) for p in diagram.at(1.5) if p.index == 0) == [-1, 1]
