"""Landscapes of discretised PDEs, with no preconditioner."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.landscape.running import kernels
from tests import meshes
from tests.truth import reference


@pytest.mark.slow
def test_a_descent_on_a_graded_mesh_follows_the_pdes_flow():
    nodes = meshes.graded(400)
    system = hs.Energy(meshes.bratu(nodes), metric=meshes.consistent(nodes))
    land = hs.explore(system, np.zeros(400), max_index=1)
    low, high = sorted(land.points, key=lambda point: point.index)
    assert [low.x.max(), high.x.max()] == pytest.approx([0.140539, 4.091467], rel=1e-3)
    [edge] = land.edges
    way = land.confirm(edge)
    assert edge.kind == "flow" and way.confirmed and np.all(np.diff(way.energy) < 1e-9)
    # In L² the path is a little longer than its chord.
    chord = np.sqrt(meshes.lumped(nodes) @ (high.x - low.x) ** 2)
    assert chord < way.arclength[-1] < 1.02 * chord


@pytest.mark.slow
def test_every_solution_of_carriers_problem():
    model, rows = hs.models.carrier(0.0025), reference("carrier")
    land = hs.explore(hs.Energy(model.fn, metric=model.metric), np.zeros(400), max_points=36)
    found = sorted((point.index, point.energy, point.eigenvalues[0]) for point in land.points)
    np.testing.assert_allclose(found, sorted(rows.tolist()), 0, 1e-6)


def test_a_descent_whose_first_step_is_cut_does_not_fall_back_to_its_source():
    def pendulums(u):  # -Δu = 33 sin u on a rectangle, where two modes of u = 0 are unstable
        links = sum(jnp.sum(jnp.diff(jnp.pad(u, 1), axis=axis) ** 2) for axis in (0, 1))
        return links / 2 + 33 / 16**2 * jnp.sum(jnp.cos(u))

    land = hs.explore(pendulums, np.zeros((23, 15)), upward=False)
    assert land.counts() == {0: 2, 1: 2, 2: 1}
    along_softer = [edge for edge in land.edges if edge.source == 0 and abs(edge.branch) == 2]
    assert [land.points[edge.target].index for edge in along_softer].count(1) == 2


def test_a_deadline_cuts_a_round_short_and_a_later_run_repeats_it(monkeypatch, tmp_path):
    """The clock is a count of its own readings, so that nothing here is timed."""
    readings = iter(range(10**9))
    for module in "parallel.deadline", "landscape.running.kernels", "landscape.run":
        monkeypatch.setattr(f"jaxhisd.{module}.now", lambda: next(readings))
    monkeypatch.setattr(kernels, "_SLOW_SIZE", 1)
    system, store = hs.models.hypercube(), tmp_path / "cube.db"
    land = hs.explore(system, np.zeros(3), max_seconds=30, store=store)
    assert land.evidence.stopped == "max_seconds" and next(readings) < 60
    whole = hs.explore(system, np.zeros(3), max_seconds=1e9, store=store)
    assert whole.counts() == {0: 8, 1: 12, 2: 6, 3: 1}
    # Each face of the cube leads down to its four sides.
    sides = [
        e
        for e in whole.edges
        if whole.points[e.source].index == 2 and whole.points[e.target].index == 1
    ]
    assert len(sides) == 24
