"""The barrier that keeps a skyrmion from collapsing into the ferromagnet."""

import jax
import numpy as np

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

# A skyrmion that has shrunk to four sites is near the saddle.
x, y = np.mgrid[:21, :21] - 10.5
tilt, around = np.pi * np.exp(-np.hypot(x, y)), np.arctan2(y, x)
spins = np.dstack([np.sin(tilt) * np.cos(around), np.sin(tilt) * np.sin(around), np.cos(tilt)])

land = hs.explore(hs.models.chiral_magnet(), spins, upward=False, max_points=3)
ferromagnet, skyrmion, _ = sorted(land.points, key=lambda point: point.energy)
barrier = land.route(skyrmion, ferromagnet).barrier
print(f"skyrmion {skyrmion.energy:.4f} meV, barrier {barrier:.3f} meV")
hs.plot.pathways(land).figure.savefig("skyrmion.png", dpi=150)
