"""A double well whose energy is undefined on a strip between the saddle and one minimum."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs

pytestmark = pytest.mark.thorough

ENDS, SADDLE = ([-1.0, 0.0], [1.0, 0.0]), [0.0, 0.0]


def strip(x, args):
    """With `spoils` = 1 the gradient is NaN there too."""
    left, right, spoils = args
    nan = jnp.where((left < x[0]) & (x[0] < right), jnp.nan, 0)
    return (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + nan + jnp.where(spoils > 0, nan, 0) * x[0]


@pytest.mark.parametrize(
    "args", [(0.3, 0.5, 1.0), (0.3, 0.32, 0.0), (0.7, 0.702, 0.0), (0.001, 0.003, 1.0)]
)
def test_no_route_crosses_a_strip(args):
    route = hs.connect(strip, *ENDS, args=args)
    assert not route.success and np.isnan(route.barrier) and "undefined" in route.message
    np.testing.assert_allclose([point.x for point in route.gaps[0]], ENDS, atol=1e-7)
    assert [edge.target for edge in route.landscape.edges] == [0]
    assert not hs.irc(strip, SADDLE, args=args).success


def test_a_landscape_has_no_edge_across_a_strip():
    land = hs.explore(strip, SADDLE, args=(0.3, 0.32, 0.0), upward=False, starts=ENDS)
    assert land.counts() == {0: 2, 1: 1}
    assert [land.points[edge.target].x[0] for edge in land.edges] == pytest.approx([-1])

    thin = (0.0005, 0.0017, 0.0)  # the flow starts beyond it
    land = hs.explore(strip, SADDLE, args=thin, upward=False)
    for edge in land.edges:
        assert land.confirm(edge).confirmed == (land.points[edge.target].x[0] < 0)
    assert len(land.edges) == 1


@pytest.mark.slow
def test_a_black_box_is_broken_by_a_strip_but_not_by_chance_failures():
    def energy(x):
        return (
            np.nan if fault == "energy" and 0.3 < x[0] < 0.5 else (x[0] ** 2 - 1) ** 2 + x[1] ** 2
        )

    def gradient(x):
        if fault == "force" and 0.3 < x[0] < 0.35 or fault == "chance" and box.calls % 23 == 0:
            return np.full(2, np.nan)
        return np.array([4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]])

    box = hs.BlackBox(gradient, energy=energy, scale=0.25)
    for fault in "force", "energy", "chance":
        assert hs.connect(box, *ENDS).success == (fault == "chance")
