"""The pathway map of a nematic liquid crystal in a square well: the picture in the README."""

import jax
import numpy as np

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

land = hs.explore(hs.models.landau_de_gennes(30), np.zeros((16, 16, 2)), name="nematic, λ² = 30")
for point in sorted(land.points, key=lambda point: -point.energy):
    print(f"index {point.index}  E = {point.energy:.6f}  copies: {point.copies}")
print(land)
hs.plot.pathways(land).figure.savefig("nematic.png", dpi=120)
