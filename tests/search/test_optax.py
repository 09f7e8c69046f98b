"""optax transformations that want more than a gradient."""

import jax
import numpy as np
import optax
import pytest

import jaxhisd as hs

pytestmark = pytest.mark.thorough


def well(x):
    return (x[0] ** 2 - 1) ** 2 + x[1] ** 2


def slope(x):
    return np.array([4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]])


DEMANDING = {
    "lbfgs": optax.lbfgs(),
    "backtracking": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)),
    "polyak": optax.polyak_sgd(0.1),
    "plateau": optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau()),
}


@pytest.mark.parametrize("name", DEMANDING)
def test_they_find_a_minimum_and_are_refused_a_saddle(name):
    tol = 1e-7 if name == "polyak" else None  # optax takes no step from a force below √ε
    s = hs.find_saddle(well, [0.8, 0.3], 0, method=DEMANDING[name], tol=tol)
    assert s.success, s.message
    np.testing.assert_allclose(np.abs(s.x), [1, 0], atol=tol or 1e-9)
    for system, index in (well, 1), (hs.Field(lambda x: -x), 0), (hs.BlackBox(slope), 0):
        with pytest.raises(ValueError, match="without a line search"):
            hs.find_saddle(system, [0.8, 0.3], index, method=DEMANDING[name])


def test_a_line_search_on_a_black_box_in_float32():
    box, start = hs.BlackBox(slope, energy=well), np.float32([0.8, 0.3])
    assert hs.find_saddle(box, start, 0, method=optax.lbfgs()).x.dtype == np.float64
    s = jax.jit(lambda x: hs.find_saddle(box, x, 0, method=optax.lbfgs()))(start)
    assert s.success and s.x.dtype == np.float32
    np.testing.assert_allclose(np.abs(s.x), [1, 0], atol=1e-4)
