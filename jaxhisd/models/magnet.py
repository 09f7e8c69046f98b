"""A thin magnetic film that holds skyrmions."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxhisd.models.parameters import finite
from jaxhisd.problem.spaces.spheres import Spheres
from jaxhisd.problem.symmetries.grids import Translations
from jaxhisd.problem.symmetries.mirrors import Mirror, Turn
from jaxhisd.problem.system import Energy

ZEEMAN = 2.894190903  # meV: 50 tesla on one Bohr magneton


def _chiral_magnet(exchange: float, dmi: float, zeeman: float, m: Array) -> Array:
    if m.ndim != 3 or m.shape != (len(m), len(m), 3) or jnp.iscomplexobj(m):
        raise ValueError(
            f"The magnet needs real spins of shape (n, n, 3), not {m.dtype} of shape {m.shape}."
        )
    east, north = jnp.roll(m, -1, 0), jnp.roll(m, -1, 1)
    bend = 2 - jnp.sum(m * (east + north), axis=-1)
    twist = jnp.cross(m, east)[..., 1] - jnp.cross(m, north)[..., 0]
    return jnp.sum(exchange * bend + dmi * twist + zeeman * (1 - m[..., 2]))


def chiral_magnet(
    exchange: float = 10.0, dmi: float = 6.0, zeeman: float = ZEEMAN, *, lattice: bool = True
) -> Energy:
    """Σ J (1 - mᵢ·mⱼ) + D (ẑ × eᵢⱼ)·(mᵢ × mⱼ) over the bonds, plus Σ B (1 - mᵢ·ẑ).

    x has shape (n, n, 3): unit spins on a periodic square lattice. The ferromagnet has energy 0,
    and the defaults are in meV.

    Args:
        lattice: As for `Translations`. The lattice pins a skyrmion slightly, so its lowest saddle
            only shifts it. With False that shift is a zero mode instead.

    >>> down = np.broadcast_to([0.0, 0.0, -1.0], (4, 4, 3))
    >>> float(hs.models.chiral_magnet(zeeman=1).fn(down))
    32.0
    """
    numbers = finite(exchange, "exchange"), finite(dmi, "dmi"), finite(zeeman, "zeeman")
    symmetry = (
        Translations((0, 1), lattice=lattice),
        Mirror(0, components=[-1, 1, 1]),
        Turn(components=[[0, -1, 0], [1, 0, 0], [0, 0, 1]]),
    )
    return Energy(eqx.Partial(_chiral_magnet, *numbers), space=Spheres(), symmetry=symmetry)
