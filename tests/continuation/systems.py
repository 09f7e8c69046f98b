"""Systems with a parameter, and a check that every diagram must pass."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxhisd as hs
from jaxhisd.models.boundary_layers import _carrier
from jaxhisd.models.nematic import _landau_de_gennes
from tests.meshes import lumped


def polynomial(x, args):
    """The sum of c[i, j] xⁱ pʲ, so that one compiled system serves many cases."""
    powers = jnp.stack([x**0, x, x * x, x * x * x])
    return jnp.array([1, args["p"], args["p"] ** 2]) @ args["c"].T @ powers


POLYNOMIAL = hs.Field(polynomial)


def terms(**given):
    """terms(x3=-1, x1p1=1) stands for -x³ + x p."""
    c = np.zeros((4, 3))
    for name, value in given.items():
        c[int(name[1]), int(name[3:] or 0)] = value
    return {"c": c, "p": 0.0}


def followed(args, over, x0=(0.3,), **options):
    return hs.follow(POLYNOMIAL, list(x0), over=over, parameter="p", args=args, **options)


def planar(u, args):
    """r' = r (c · (1, p, p², r², r⁴)), and the angle turns at the rate 1 - lag · y."""
    p, r2 = args["p"], u @ u
    growth = args["c"] @ jnp.array([1, p, p * p, r2, r2 * r2])
    return growth * u + (1 - args["lag"] * u[1]) * jnp.array([-u[1], u[0]])


PLANAR = hs.Field(planar)
BAUTIN = {"c": np.array([0.0, 1, 0, 1, -1]), "lag": 0.0, "p": -0.5}


def with_cycles(args, over, **options):
    options = {"explore_at": [], "cycles": True} | options
    return hs.follow(PLANAR, [0.0, 0.0], over=over, parameter="p", args=args, **options)


def lorenz(v, args):
    x, y, z = v
    return jnp.array([args["sigma"] * (y - x), x * (args["r"] - z) - y, x * y - 8 / 3 * z])


def brusselator(w, length):
    """With diffusion on a line whose ends are held at the steady state."""
    (u, v), h = w, length / (w.shape[1] + 1)
    u2, v2 = (jnp.diff(jnp.pad(z, 1), 2) / h**2 for z in (u - 2, v - 5.45 / 2))
    return jnp.stack([0.008 * u2 + 2 - 6.45 * u + u * u * v, 0.004 * v2 + 5.45 * u - u * u * v])


def carrier(inner):
    nodes = np.linspace(-1, 1, inner + 2)
    return hs.Energy(
        lambda y, eps: _carrier(eps, nodes, y), symmetry=hs.Mirror(0), metric=lumped(nodes)
    )


def nematic():
    symmetry = hs.models.landau_de_gennes().symmetry
    return hs.Energy(lambda q, lambda2: _landau_de_gennes(lambda2, q), symmetry=symmetry)


def assert_true_samples(diagram, force, tol=1e-8):
    """Each is a zero of force(x, p), with the index that NumPy finds."""
    both = jax.jit(lambda x, p: (force(x, p), jax.jacfwd(force)(x, p)))
    for branch in diagram.branches:
        for p, x, index, nullity in zip(
            branch.parameter, branch.x, branch.index, branch.nullity, strict=True
        ):
            value, matrix = map(np.asarray, both(x, p))
            rates = np.linalg.eigvals(matrix.reshape(x.size, x.size)).real
            assert np.abs(value).max() <= tol * max(np.abs(matrix).max() * np.abs(x).max(), 1)
            assert nullity or index == np.sum(rates > 0)


def assert_events(diagram, expected, tol=1e-9):
    assert [event.kind for event in diagram.events] == [kind for kind, _ in expected]
    found = [event.parameter for event in diagram.events]
    np.testing.assert_allclose(found, [p for _, p in expected], atol=tol, rtol=tol)
