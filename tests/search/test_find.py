import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxhisd as hs
from tests.truth import output, positions, python, reference

BUTTERFLY = hs.models.butterfly()
SURFACES = ["minyaev-quapp", "eckhardt", "muller-brown", "butterfly"]


def any_surface(x, p):
    """One compiled system for all four surfaces, in any units."""
    energies = [getattr(hs.models, name.replace("-", "_"))().fn for name in SURFACES]
    return p["factor"] * jax.lax.switch(p["which"], energies, x / p["length"]) + p["offset"]


def around(points, count=8):
    steps = np.random.default_rng(0).normal(size=(len(points) * count, points.shape[1]))
    exact = np.repeat(points, count, axis=0)
    return exact, exact + 0.05 * steps / np.linalg.norm(steps, axis=1, keepdims=True)


@pytest.mark.parametrize("name", SURFACES)
@pytest.mark.parametrize(
    "units",
    [
        {},
        {"factor": 1e-12},
        {"factor": 1e12},
        {"offset": 1e6},
        {"length": 1e-3},
        {"length": 1e3},
        {"length": 1e-10},
    ],
    ids=str,
)
def test_every_reference_point_in_any_units(name, units):
    rows, p = reference(name), {"factor": 1.0, "offset": 0.0, "length": 1.0, **units}
    for index in set(rows["index"].tolist()):
        exact, starts = around(positions(rows[rows["index"] == index]))
        found = hs.find_saddles(
            any_surface, starts * p["length"], index, args=p | {"which": SURFACES.index(name)}
        )
        assert found.success.all()
        np.testing.assert_allclose(found.x / p["length"], exact, rtol=0, atol=2e-9)


@pytest.mark.parametrize("index", range(4))
def test_every_equilibrium_of_the_gene_network(index):
    rows = reference("three-gene")
    exact, starts = around(positions(rows[rows["index"] == index]))
    found = hs.find_saddles(hs.models.three_gene(), starts, index)
    assert found.success.all() and np.isnan(found.energy).all()
    np.testing.assert_allclose(found.x, exact, rtol=0, atol=2e-9)


@pytest.mark.parametrize("name", ["minyaev-quapp", "muller-brown", "butterfly"])
def test_climbs_out_of_every_stationary_point(name):
    rows, p = (
        reference(name),
        {"factor": 1.0, "offset": 0.0, "length": 1.0, "which": SURFACES.index(name)},
    )
    for index in 0, 1:
        found = hs.find_saddles(any_surface, positions(rows), index, args=p)
        assert found.success.all()
        listed = rows["energy"][rows["index"] == index]
        assert np.abs(found.energy[:, None] - listed).min(axis=1).max() < 1e-8


def wells(x, a=1.0):
    return (x[0] ** 2 - a) ** 2 + 3 * (x[1] ** 2 - 1) ** 2


@pytest.mark.thorough
def test_leaves_symmetry_lines_and_follows_v0():
    assert abs(hs.find_saddle(wells, [0.0, 0.5], 0).x[0]) == pytest.approx(1)
    assert hs.find_saddle(wells, [1e-17, 0.0], 0).energy == pytest.approx(0, abs=1e-20)
    assert hs.find_saddle(wells, [0.95, 0.95], 1).energy == pytest.approx(1)
    assert hs.find_saddle(wells, [0.95, 0.95], 1, v0=[[0, 2]]).energy == pytest.approx(3)


@pytest.mark.thorough
def test_climbs_a_stiffer_mode_when_the_softest_leads_nowhere():
    starts = np.random.default_rng(0).uniform([0.6, -1, -1], [1.6, 1, 1], (100, 3))
    found = hs.find_saddles(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + x[2] ** 2 / 3, starts, 1)
    assert found.success.all() and np.abs(found.x).max() < 1e-9


def test_one_unknown_and_an_energy_undefined_in_part_of_space():
    def energy(x):
        return x - 1e-3 * jnp.log(x)

    s = hs.find_saddle(energy, 5, 0)
    assert s.success and s.x.shape == () and s.x == pytest.approx(1e-3)
    assert hs.find_saddle(energy, -1, 0).status == hs.Status.UNDEFINED
    assert not hs.find_saddle(energy, 5, 1).success


def test_a_nan_gradient_is_explained():
    def energy(x):
        return jnp.sum((jnp.sqrt(jnp.sum((x[:, None] - x) ** 2, axis=-1)) - 1) ** 2)

    s = hs.find_saddle(energy, [[0, 0], [1, 1]], 0)
    assert s.status == hs.Status.NAN_GRADIENT and "sqrt" in s.message and s.index == -1


def test_budget_and_tolerance():
    short = hs.find_saddle(wells, [0.9, 0.5], 1, max_steps=2)
    assert short.status == hs.Status.MAX_STEPS and short.steps == 2 and "max_steps" in short.message
    loose, tight = (hs.find_saddle(wells, [0.3, 0.8], 1, tol=tol) for tol in (1e-2, 1e-12))
    assert loose.success and loose.residual <= 1e-2 and loose.steps < tight.steps
    assert tight.residual <= 1e-12


def test_new_numbers_compile_nothing(compilations):
    hs.find_saddle(wells, [0.3, 0.8], 1, args=1.0, tol=1e-8)
    compilations.clear()
    s = hs.find_saddle(wells, [0.2, 0.9], 1, args=2.0, tol=1e-5, max_steps=77)
    assert not compilations and s.energy == pytest.approx(4)


def test_a_result_stands_for_its_x():
    s = hs.find_saddle(wells, [0.3, 0.8], 1)
    again = hs.find_saddle(wells, s, 1)
    assert again.success and again.steps == 0 and hs.classify(wells, s).index == 1


def test_another_index_compiles_nothing(compilations):
    cube, start = hs.models.hypercube(), np.linspace(0.6, 0.9, 4)
    hs.find_saddle(cube, start, 1)
    hs.find_saddles(cube, [start], 1)
    compilations.clear()
    for index in 0, 2, 3, 4:
        for s in hs.find_saddle(cube, start, index), hs.find_saddles(cube, [start], index):
            assert s.success and np.sum(np.abs(s.x) < 1e-9) == index
    assert not compilations


@pytest.mark.thorough
def test_float32_under_x64():
    s = hs.find_saddle(hs.models.muller_brown(), np.float32([-0.8, 0.6]), 1)
    assert s.success and s.x.dtype == np.float32
    np.testing.assert_allclose(s.x, [-0.822001559, 0.624312803], atol=1e-5)
    assert hs.find_saddle(hs.models.muller_brown(), s.x, 1, tol=1e-12).status == hs.Status.STALLED


@pytest.mark.thorough
def test_float64_without_x64_warns_once_and_the_import_is_light():
    script = """
        import sys, warnings, jax, numpy as np
        before = dict(jax.config.values)
        import jaxhisd as hs
        assert before.items() <= dict(jax.config.values).items()
        assert not {"matplotlib", "diffrax", "lineax", "networkx", "ase"} & set(sys.modules)
        with warnings.catch_warnings(record=True, action="always") as caught:
            s = hs.find_saddle(hs.models.muller_brown(), np.array([-0.8, 0.6]), 1)
            hs.find_saddle(hs.models.muller_brown(), [-0.8, 0.6], 1)
            land = hs.explore(hs.models.muller_brown(), [-0.5, 1.5])
        assert s.success and s.x.dtype == np.float32 and land.counts() == {0: 3, 1: 2}
        print(*(w.message for w in caught), sep="\\n")
    """
    [line] = output(python(script, JAX_ENABLE_X64="0")).splitlines()
    assert "jax_enable_x64" in line


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    ["euler", "barzilai-borwein", optax.sgd(optax.cosine_decay_schedule(0.05, 50, 0.5), 0.5, True)],
    ids=["euler", "barzilai-borwein", "nesterov"],
)
def test_other_methods_also_respect_a_space(method):
    system = hs.Energy(lambda x: x @ (jnp.arange(4.0) * x), space=hs.Spheres())
    s = hs.find_saddle(system, [0.2, 0.3, 1.0, 0.3], 2, method=method, record=True, max_steps=5000)
    assert s.success and abs(s.x[2]) == pytest.approx(1) and len(s.path) == s.steps + 1
    np.testing.assert_allclose(np.linalg.norm(s.path, axis=1), 1, atol=1e-15)


@pytest.mark.thorough
def test_the_euler_method_is_the_dynamics():
    s = hs.find_saddle(wells, [0.3, 0.8], 1, v0=[[1, 1]], method=hs.FixedStep(0.01), record=True)
    path = hs.simulate(wells, [0.3, 0.8], 1, v0=[[1, 1]], dt=0.01, t_end=0.5)
    assert s.success
    np.testing.assert_allclose(s.path[:51], path.x, atol=1e-13)
    blown = hs.find_saddle(wells, [0.3, 0.8], 1, v0=[[1, 1]], method=hs.FixedStep(5.0), record=True)
    assert blown.status == hs.Status.DIVERGED


@pytest.mark.thorough
def test_derivatives_and_sweeps_over_args():
    def measures(a):
        s = hs.find_saddle(wells, [0.9, 0.1], 1, args=a)
        return jnp.array([s.x[0], s.energy + a, s.eigenvalues[1]])

    a = np.array([0.7, 1.3])
    slopes = jax.jit(jax.vmap(jax.jacrev(measures)))(a)
    np.testing.assert_allclose(slopes, np.c_[0.5 / np.sqrt(a), [1, 1], [8, 8]], rtol=1e-9)


def test_derivatives_without_jit_and_through_a_closure():
    assert jax.grad(lambda a: hs.find_saddle(wells, [0.1, 0.9], 1, args=a).energy)(
        1.5
    ) == pytest.approx(3)
    slope = jax.grad(lambda a: hs.find_saddle(lambda x: wells(x, a), [0.1, 0.9], 1).energy)
    assert slope(1.5) == pytest.approx(3)


@pytest.mark.thorough
def test_slots_are_refilled_and_a_failure_spoils_no_other():
    a = np.random.default_rng(0).uniform(0.5, 2, 8200)
    a[77] = np.nan
    found = hs.find_saddles(wells, np.tile([0.2, 0.9], (8200, 1)), 1, args=a, args_per_start=True)
    assert np.flatnonzero(~found.success).tolist() == [77] and "NaN" in found.message[77]
    np.testing.assert_allclose(found.energy, a**2, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "newton"}, ValueError, "method must be one of"),
        ({"method": 3}, TypeError, "method must be one of"),
        ({"tol": 0}, ValueError, "tol must be"),
        ({"max_steps": -1}, ValueError, "max_steps"),
        ({"args": [1.0, 2.0], "args_per_start": True}, ValueError, "leading axis of 3"),
    ],
)
def test_wrong_calls(options, error, words):
    with pytest.raises(error, match=words):
        hs.find_saddles(wells, np.ones((3, 2)), 1, **options)
