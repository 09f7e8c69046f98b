"""One point for each class under a finite symmetry, with the size of that class."""

import itertools
from collections import Counter

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from tests.truth import reference

pytestmark = pytest.mark.thorough


def ring(u):
    """So weakly coupled that its points lie beside those of {-1, 0, 1}^N."""
    return jnp.sum((u**2 - 1) ** 2 + 0.05 * (u - jnp.roll(u, 1)) ** 2)


NECKLACES = hs.Energy(
    ring, symmetry=[hs.Translations(lattice=True), hs.Mirror(0), hs.Mirror(components=-1)]
)


def necklace(u):
    """The least of all images, which names the class."""
    images = itertools.product([1, -1], [u, u[::-1]], range(len(u)))
    return min(tuple(sign * np.roll(way, by)) for sign, way, by in images)


CLASSES = Counter(map(necklace, itertools.product([-1, 0, 1], repeat=4)))


def classes(land):
    return sorted((necklace(np.round(point.x)), point.copies) for point in land.points)


@pytest.fixture(scope="module")
def land():
    return hs.explore(NECKLACES, np.ones(4))


def test_each_class_is_listed_once_with_its_size(land):
    assert classes(land) == sorted(CLASSES.items())
    assert all((p.index, p.nullity) == (np.sum(np.round(p.x) == 0), 0) for p in land.points)
    assert all(len(point.eigenvalues) == 4 for point in land.points)  # no zero mode is taken out


def test_the_alternating_sum_counts_every_copy(land):
    assert sum((-1) ** point.index for point in land.points) != 1
    assert land.evidence.alternating_sum == 1 and not land.evidence.incomplete
    assert "over all copies: 1" in str(land.evidence)


def test_a_missing_class_shows_and_a_resumed_store_has_every_count(tmp_path):
    store = tmp_path / "ring.db"
    part = hs.explore(NECKLACES, np.ones(4), max_points=len(CLASSES) - 1, store=store)
    assert part.evidence.incomplete and "should be 1" in str(part.evidence)
    assert classes(hs.explore(NECKLACES, np.ones(4), store=store)) == sorted(CLASSES.items())


def test_a_store_without_counts_gets_them_from_its_system(land, tmp_path):
    land.save(tmp_path / "ring.db")
    old = hs.load(tmp_path / "ring.db")
    for record in old._contents.records:
        record.copies = None
    old.confirm(old.edges[0], system=NECKLACES)
    assert classes(old) == sorted(CLASSES.items()) and old.evidence.alternating_sum == 1


def test_on_a_torus_the_sum_over_copies_is_the_euler_characteristic():
    symmetry = [hs.Translations(lattice=True), hs.Mirror(components=-1)]
    system = hs.Energy(lambda x: jnp.sum(jnp.cos(x)), space=hs.Torus(2 * np.pi), symmetry=symmetry)
    land = hs.explore(system, [1.0, 2.0, 3.0])
    assert sorted((p.index, p.copies) for p in land.points) == [(0, 1), (1, 3), (2, 3), (3, 1)]
    assert (land.evidence.alternating_sum, land.evidence.euler_characteristic) == (0, 0)


def test_a_false_mirror_is_refused():
    with pytest.raises(ValueError, match=r"does not have the symmetry Mirror.*components="):
        hs.classify(hs.Energy(ring, symmetry=hs.Mirror(diagonal=True)), np.ones((2, 2)))


def test_two_tests_of_sameness_are_refused():
    both = [hs.Translations(lattice=True), hs.Symmetry(same=lambda a, b, tol: False)]
    with pytest.raises(ValueError, match="cannot be composed"):
        hs.explore(hs.Energy(ring, symmetry=both), np.ones(4))


@pytest.mark.slow
def test_the_classes_of_a_nematic_in_a_square():
    n, rows = 16, reference("landau-de-gennes")
    wall = np.zeros((n + 2, n + 2, 2))
    wall[1:-1, [0, -1], 0], wall[[0, -1], 1:-1, 0] = 1, -1

    def energy(q):
        p = jnp.pad(q, ((1, 1), (1, 1), (0, 0))) + wall
        steps = jnp.diff(p[:, 1:-1], axis=0), jnp.diff(p[1:-1], axis=1)
        bulk = 30 / (n + 1) ** 2 * jnp.sum((jnp.sum(q**2, -1) - 1) ** 2)
        return sum(jnp.sum(step**2) for step in steps) / 2 + bulk

    maps = [hs.Mirror(0, components=[1, -1]), hs.Turn(components=-1), hs.Mirror(components=[1, -1])]
    land = hs.explore(hs.Energy(energy, symmetry=maps), np.zeros((n, n, 2)))
    found = sorted((point.energy, point.index, point.copies) for point in land.points)
    wanted = sorted(rows[rows["n"] == n][["energy", "index", "copies"]].tolist())
    np.testing.assert_allclose(found, wanted, 0, 1e-6)
    assert land.evidence.alternating_sum == 1
    # The edges that plain downward saddle dynamics gives, with the states by descending energy.
    ranks = {point.id: i for i, point in enumerate(sorted(land.points, key=lambda p: -p.energy))}
    edges = {f"{ranks[edge.source]}{ranks[edge.target]}" for edge in land.edges}
    assert edges >= {"01", "02", "04", "12", "14", "17", "23", "24", "27", "35", "36"}
    assert edges >= {"45", "46", "57"}


def test_a_point_on_a_sphere_is_known_although_its_radius_is_rounded():
    """At a pole no free direction touches the one coordinate that the constraint rounds."""
    system = hs.Energy(lambda s: -s[0], space=hs.Spheres())
    land = hs.explore(system, [1.0, 0.0, 0.0], max_index=0, upward=False)
    catalogue = land._ledger.catalogue
    assert catalogue.find(np.array([np.nextafter(1, 0), 0, 0])) is not None
    assert catalogue.find(np.array([np.cos(1e-4), np.sin(1e-4), 0])) is None
