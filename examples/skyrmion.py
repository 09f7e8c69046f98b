"""The barrier that keeps a skyrmion from collapsing into the ferromagnet."""

import jax
import numpy as np

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

x, y = np.mgrid[:21, :21] - 10.0
tilt, around = np.pi * np.exp(-np.hypot(x, y) / 3), np.arctan2(y, x)
skyrmion = np.dstack([np.sin(tilt) * np.cos(around), np.sin(tilt) * np.sin(around), np.cos(tilt)])
ferromagnet = np.broadcast_to([0.0, 0.0, 1.0], skyrmion.shape)

route = hs.connect(hs.models.chiral_magnet(), skyrmion, ferromagnet, name="skyrmion collapse")
print(f"skyrmion {route.points[0].energy:.4f} meV, barrier {route.barrier:.3f} meV")
hs.plot.profile(route).figure.savefig("skyrmion-profile.png", dpi=150)
hs.plot.pathways(route.landscape).figure.savefig("skyrmion.png", dpi=150)
