"""JAX's settings, made in a `with` block, as a search meets them."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from tests.truth import cluster, output, python

pytestmark = pytest.mark.thorough


@contextlib.contextmanager
def strictly():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


def well(x, a):
    return (x[0] ** 2 - a) ** 2 + x[1] ** 2


@pytest.mark.slow
def test_strict_settings_leave_a_healthy_search_alone():
    def position(a):
        return hs.find_saddle(well, [0.9, 0.1], 0, args=a).x[0]

    def end(a):
        return hs.simulate(well, [0.0, 1.0], 1, dt=0.25, t_end=0.5, args=a).x[-1, 1] * a

    with strictly():
        assert hs.find_saddle(hs.models.three_gene(), [1.0, 1.0, 1.0], 0).success
        assert hs.find_saddles(well, [[0.3, 0.2]], 1, args=1.0).success.all()
        assert hs.explore(well, [0.3, 0.2], args=1.0).counts() == {0: 2, 1: 1}
        assert int(hs.classify(well, [0.0, 0.0], args=1.0).index) == 1
        slopes = [jax.grad(position)(4.0), jax.grad(jax.jit(position))(4.0), jax.grad(end)(1.0)]
    assert slopes == pytest.approx([0.25] * 3)


MODELS = {
    "lennard_jones": cluster(4),
    "thomson": cluster(4),
    "allen_cahn": np.eye(8),
    "stiff_rosenbrock": np.ones(1000),
    "hypercube": np.ones(3),
    "three_gene": np.ones(3),
    "carrier": np.ones(400),
    "chiral_magnet": np.ones((4, 4, 3)),
    "gross_pitaevskii": np.ones((4, 4), complex),
    "landau_de_gennes": np.ones((4, 4, 2)),
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", sorted(set(hs.models.__all__)))
def test_the_models_are_strict(name, dtype):
    x = MODELS.get(name, np.ones(2))
    x = jnp.asarray(x, np.result_type(dtype, np.complex64) if np.iscomplexobj(x) else dtype)
    with strictly():
        assert jax.eval_shape(getattr(hs.models, name)().fn, x).dtype == dtype


def test_the_users_own_function_is_still_held_to_them():
    def careless(x):
        return jnp.sum(x * jnp.ones((3, 2)))

    hs.simulate(careless, [1.0, 1.0], 0, dt=0.1, t_end=0.1)
    with strictly(), pytest.raises(ValueError, match="rank_promotion"):
        hs.simulate(careless, [1.0, 1.0], 0, dt=0.1, t_end=0.1)


def test_threads_and_callbacks_see_the_callers_settings():
    seen = set()

    def note(value):
        seen.add((jax.config.jax_default_matmul_precision, jax.config.jax_numpy_rank_promotion))
        return value

    with jax.default_matmul_precision("bfloat16"), jax.numpy_rank_promotion("warn"):
        for system in lambda x: note(x @ x), hs.BlackBox(note, dimer_length=1e-3):
            hs.simulate_batch(system, np.ones((8, 2), np.float32), 0, dt=0.1, t_end=0.2)
    assert seen == {("bfloat16", "warn")}


def test_a_black_box_gets_float64_that_is_only_enabled_locally():
    script = """
        import jax, numpy as np, jaxhisd as hs
        with jax.enable_x64(True):
            box = hs.BlackBox(lambda x, a: x**3 - a * x)
            found = hs.find_saddles(box, np.array([[0.3, 0.9]]), 1, args=1.1)
        print(found.x[0, 1])
    """
    assert float(output(python(script, JAX_ENABLE_X64="0"))) == pytest.approx(1.1**0.5, rel=1e-12)
