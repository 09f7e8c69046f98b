"""The double vortex of a trapped condensate. Each turn of the phase adds 2 to the index."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

condensate = hs.models.gross_pitaevskii(50)
x, y = 0.3 * (np.mgrid[:40, :40] - 19.5)  # the centres of the cells of [-6, 6]²
cloud = np.exp(-((np.hypot(x, y) / 2.6) ** 3)) + 0j

# hs.explore(condensate, cloud, max_index=4) looks for all the states up to it, and takes minutes.
found = hs.find_saddle(condensate, cloud * (x + 1j * y) ** 2 / (x**2 + y**2 + 0.8), 4)
print(f"index {found.index}  E = {found.energy:.5f}")

modulus, phase = np.abs(found.x.T), np.angle(found.x.T)
figure, (left, right) = plt.subplots(1, 2, figsize=(6, 3.2), layout="constrained")
left.imshow(modulus**2, origin="lower", cmap="magma")
right.imshow(phase, origin="lower", cmap="hsv", alpha=modulus / modulus.max())
left.set(title="density", xticks=[], yticks=[])
right.set(title="phase", xticks=[], yticks=[])
figure.savefig("condensate.png", dpi=120)
