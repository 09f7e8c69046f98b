import numpy as np


def assert_unbroken(route, energy=None, longest=0.05):
    """The path has no jump, holds the points, and falls from each saddle to its two minima."""
    assert route.success and not route.gaps, route.message
    assert [point.index for point in route.points] == [0, 1] * (len(route.points) // 2) + [0]
    assert np.diff(route.arclength).max() <= longest * route.arclength[-1]
    if energy is None:
        return
    for point, row in zip(route.points, route.rows, strict=True):
        np.testing.assert_allclose(energy(point.x), route.energy[row], atol=1e-7)
    np.testing.assert_allclose([energy(x) for x in route.x], route.energy, atol=1e-7)
    for i, (start, stop) in enumerate(zip(route.rows, route.rows[1:], strict=False)):
        rises = np.diff(route.energy[start : stop + 1]) * (-1) ** i
        assert rises.min() >= -1e-9
