"""The vortices of a trapped condensate. Each turn of the phase adds 2 to the index."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

condensate = hs.models.gross_pitaevskii(50)
x, y = 0.3 * (np.mgrid[:40, :40] - 19.5)  # the centres of the cells of [-6, 6]²
cloud = np.exp(-(x**2 + y**2) / 6)

# hs.explore(condensate, cloud + 0j, max_index=4) finds the states in between too, in minutes.
figure, axes = plt.subplots(2, 2, figsize=(5, 5), layout="constrained")
for winding, (left, right) in enumerate(axes, 1):
    found = hs.find_saddle(condensate, (x + 1j * y) ** winding * cloud, 2 * winding)
    print(f"index {found.index}  E = {found.energy:.5f}")
    modulus, phase = np.abs(found.x.T), np.angle(found.x.T)
    left.imshow(modulus**2, origin="lower", cmap="magma")
    right.imshow(phase, origin="lower", cmap="hsv", alpha=modulus / modulus.max())
    left.set(title=f"density, index {found.index}", xticks=[], yticks=[])
    right.set(title="phase", xticks=[], yticks=[])
figure.savefig("condensate.png", dpi=120)
