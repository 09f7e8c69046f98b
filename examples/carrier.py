"""All 16 solutions of Carrier's problem at ε = 0.01. A mirrored pair is listed once."""

import jax
import numpy as np

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

# Without max_points the run finds the same 12, and then searches twice as long again for more.
land = hs.explore(hs.models.carrier(0.01, mesh=100), np.zeros(100), max_points=12)
print(f"{sum(point.copies for point in land.points)} solutions")
hs.plot.gallery(land).flat[0].figure.savefig("carrier.png", dpi=120)
