"""Symmetries that a grid breaks slightly, against the continuum's states."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import root

import jaxhisd as hs

pytestmark = pytest.mark.thorough

CELLS, WIDTH = np.arange(24), 2.0
SIGN = hs.Mirror(components=-1)
LOW = {"max_index": 2, "max_energy": 3.5}  # which leaves u = 0 and one soliton


def chain(u):
    """In the continuum its soliton is √2 sech(x / WIDTH), of index 1 and energy 4 WIDTH / 3."""
    return jnp.sum(WIDTH**2 / 2 * (u - jnp.roll(u, 1)) ** 2 + u**2 / 2 - u**4 / 4)


def soliton(centre):
    return 2**0.5 / np.cosh((CELLS - centre) / WIDTH)


def pinned_energy(centre):
    def gradient(u):
        return WIDTH**2 * (2 * u - np.roll(u, 1) - np.roll(u, -1)) + u - u**3

    return float(chain(root(gradient, soliton(centre), tol=1e-13).x))


def slope(u):
    return [jnp.roll(u, 1) - jnp.roll(u, -1)]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "shifts",
    [
        hs.Translations(),
        pytest.param(hs.Symmetry(zero_modes=slope, approximate=True), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_pinned_soliton_is_listed_once(shifts):
    system = hs.Energy(chain, symmetry=[shifts, SIGN])
    land = hs.explore(system, soliton(12), starts=soliton(np.c_[[11.5, 12.25]]), **LOW)
    rest, bump = sorted(land.points, key=lambda point: point.energy)
    assert (rest.index, bump.index, bump.nullity, bump.copies) == (0, 1, 0, None)
    assert bump.energy == pytest.approx(4 * WIDTH / 3, rel=0.02)


def test_on_the_lattice_it_is_two_states():
    system = hs.Energy(chain, symmetry=[hs.Translations(lattice=True), SIGN])
    land = hs.explore(system, soliton(12), starts=soliton(np.c_[[11.5, 7]]), max_points=3, **LOW)
    found = sorted((point.index, point.energy, point.copies) for point in land.points)
    wanted = [(0, 0, 1), (1, pinned_energy(12), 48), (2, pinned_energy(11.5), 48)]
    np.testing.assert_allclose(found, wanted, 0, 1e-9)


def test_undeclared_shifts_are_named():
    with pytest.warns(UserWarning, match=r"nearly copies.*hs\.Translations\(\)") as caught:
        hs.explore(chain, soliton(12), starts=soliton(11.5)[None], max_points=4, **LOW)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_shifts_are_not_named_where_they_are_no_symmetry():
    def walled(u):
        return chain(u) + u[0] ** 2

    land = hs.explore(walled, soliton(12), starts=soliton(11.5)[None], max_points=4, **LOW)
    assert {1, 2} <= set(land.counts())


def condensate(n, beta=50, half_width=6):
    """The energy in a round trap, and the cells' places as x + iy."""
    h = 2 * half_width / n
    x, k = (np.arange(n) + 0.5) * h - half_width, 2 * np.pi * np.fft.fftfreq(n, h)
    trap, kinetic = (x[:, None] ** 2 + x**2) / 2, (k[:, None] ** 2 + k**2) / 2

    def energy(z):
        f, density = jnp.fft.fft2(z, norm="ortho"), z.real**2 + z.imag**2
        repulsion = beta / (2 * h**2) * density**2
        return jnp.sum(kinetic * (f.real**2 + f.imag**2) + trap * density + repulsion)

    return energy, x[:, None] + 1j * x


def cloud_and_dipoles(w, angles):
    cloud, turned = (
        np.exp(-(abs(w) ** 2) / 4) + 0j,
        w * np.exp(-1j * np.reshape(angles, (-1, 1, 1))),
    )
    left, right = turned + 0.8, turned - 0.8
    return cloud, cloud * left * right.conj() / np.hypot(abs(left), 0.6) / np.hypot(abs(right), 0.6)


EXACT = [hs.Phase(), hs.Mirror(0), hs.Mirror(conjugate=True)]


@pytest.mark.slow
def test_each_state_of_a_condensate_once():
    energy, w = condensate(40)
    cloud, dipoles = cloud_and_dipoles(w, [0, 0.4, np.pi / 4])
    system = hs.Energy(energy, space=hs.Spheres(axis=None), symmetry=[hs.Rotations(), *EXACT])
    land = hs.explore(system, cloud, starts=dipoles, max_index=4, max_points=5)
    found = sorted((point.energy, point.index) for point in land.points)
    # By a radial solver: no vortex, one, and a double one. Between them the dipole and the stripe.
    wanted = [(2.896031, 0), (3.416734, 2), (3.64229, 3), (4.178699, 4)]
    np.testing.assert_allclose(found[:3] + found[4:], wanted, 0, 2e-5)
    stripe = next(point.x for point in land.points if point.energy == found[3][0])
    assert abs(np.sum(stripe**2)) == pytest.approx(1, abs=1e-3)  # real but for its phase
    turned = hs.explore(system, dipoles[0], starts=dipoles[1:], max_index=3, max_seconds=0)
    [dipole] = [point for point in turned.points if point.index == 3]
    assert dipole.hits >= len(dipoles)


@pytest.mark.slow
def test_undeclared_turns_are_named():
    energy, w = condensate(32)
    _, dipoles = cloud_and_dipoles(w, [0, np.pi / 4])
    system = hs.Energy(energy, space=hs.Spheres(axis=None), symmetry=[hs.Turn(), *EXACT])
    with pytest.warns(UserWarning, match=r"nearly copies.*hs\.Rotations\(\)"):
        hs.explore(system, dipoles[0], starts=dipoles[1:], max_index=4, max_seconds=0)


def test_an_oval_trap_has_no_turns():
    energy, w = condensate(24)
    oval = hs.Energy(lambda z: energy(z) + jnp.vdot(z, w.real**2 * z).real, symmetry=hs.Rotations())
    with pytest.raises(ValueError, match="does not have the symmetry Rotations"):
        hs.classify(oval, np.exp(-(abs(w) ** 2)) / 5 + 0j)
