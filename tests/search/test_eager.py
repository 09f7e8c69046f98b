"""One source runs on NumPy, compiled, and under the caller's `jit`. All three must agree."""

import ast
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.arrays import eagerly, xp
from tests.truth import cluster

UNITS = np.array([1e-3, 1, 1e3])


def wells(x):
    return jnp.sum(np.arange(1, 4) * (x**2 - 1) ** 2)


def reactions(x):
    rate = x[0] * (x[0] - 0.3) * (1 - x[0])
    return jnp.array([rate, -rate + x[2] - x[1], x[1] - x[2]])


CASES = {
    "energy": (hs.models.muller_brown(), [0.15, 0.25]),
    "field": (hs.models.three_gene(), [0.3, 0.4, 3.5]),
    "mixed units": (lambda x: wells(x / UNITS), UNITS * [0.2, 0.9, 1.1]),
    "conserved total": (hs.Field(reactions), [0.35, 0.5, 0.4]),
    "sphere": (hs.Energy(wells, space=hs.Spheres()), [0.1, 0.6, 0.8]),
    "level set": (hs.Energy(wells, space=hs.LevelSet(lambda x: x @ x - 1)), [0.1, 0.6, 0.8]),
    "metric": (hs.Energy(wells, metric=[1, 2, 5]), [0.2, 0.9, 1.1]),
    "particles": (hs.models.lennard_jones(), cluster(4)),
}


@pytest.mark.parametrize(
    "name", ["energy", *(pytest.param(name, marks=pytest.mark.thorough) for name in [*CASES][1:])]
)
def test_eager_compiled_and_traced_searches_agree(name):
    system, x = CASES[name][0], np.array(CASES[name][1])
    eager = hs.find_saddle(system, x, 1)
    compiled = jax.tree.map(lambda a: a[0], hs.find_saddles(system, np.stack(20 * [x]), 1))
    traced = jax.jit(lambda x: hs.find_saddle(system, x, 1))(x)
    assert eager.success
    for other in compiled, traced:
        assert (other.status, other.index, other.conserved) == (0, 1, eager.conserved)
        assert abs(other.steps - eager.steps) <= 1
        np.testing.assert_allclose(other.x, eager.x, rtol=1e-7, atol=1e-7)
        values = other.eigenvalues[: len(eager.eigenvalues)]
        np.testing.assert_allclose(values, eager.eigenvalues, rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_single_precision_stays_single(name):
    system, x = CASES[name]
    double, single = (hs.find_saddle(system, np.array(x, t), 1) for t in (np.float64, np.float32))
    assert single.success and single.x.dtype == single.residual.dtype == np.float32
    assert np.finfo(single.eigenvalues.dtype).bits == 32
    np.testing.assert_allclose(single.eigenvalues, double.eigenvalues, rtol=2e-3)


def test_a_small_search_compiles_only_the_force_and_its_product(compilations):
    assert hs.find_saddle(lambda x: wells(x) + 0.01 * x[0] ** 7, [0.2, 0.9, 1.1], 1).success
    assert sorted(compilations) == ["jit(_force)", "jit(_product)"]


def test_a_black_box_compiles_nothing(compilations):
    box = hs.BlackBox(lambda x: np.array([x[0] ** 3 - x[0], x[1]]))
    assert hs.find_saddle(box, [0.3, 0.2], 1).success
    assert hs.explore(box, [0.3, 0.2]).counts() == {0: 2, 1: 1}
    assert not compilations


@pytest.mark.parametrize("matrix", [[[1, 2], [0, 3]], [[1, 1], [1, 1]], [[1, np.nan], [np.nan, 1]]])
def test_numpy_factors_a_lopsided_singular_or_broken_matrix_as_jax_does(matrix):
    matrix = np.array(matrix, float)

    def factored():
        solution = xp.linalg.solve(matrix, np.array([1.0, 2.0]))
        return xp.linalg.eigh(matrix)[0], xp.where(xp.isfinite(solution), solution, xp.nan)

    expected = factored()
    with eagerly(np.float64):
        found = factored()
    assert all(type(part) is np.ndarray for part in found)
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_code_for_both_libraries_changes_no_array_in_place():
    sources = {path: path.read_text() for path in Path(hs.__file__).parent.rglob("*.py")}
    sources = {path: text for path, text in sources.items() if re.search("import .*xp\n", text)}
    assert len(sources) > 40
    in_place = [
        (path.name, node.lineno)
        for path, text in sources.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.AugAssign)
    ]
    assert not in_place
