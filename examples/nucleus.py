"""The critical nucleus of a hexagonal crystal, for the Landau-Brazovskii energy."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

n, tau, gamma = 128, 0.015, 0.5
width, height = 44 * np.pi, 76 * np.pi / np.sqrt(3)  # a whole number of the crystal's cells
kx, ky = 2 * np.pi * np.fft.fftfreq(n, width / n), 2 * np.pi * np.fft.rfftfreq(n, height / n)
k2 = np.add.outer(kx**2, ky**2)


def landau_brazovskii(phi):
    misfit = jnp.fft.irfft2((1 - k2) * jnp.fft.rfft2(phi), phi.shape)  # (1 + Δ) φ
    return jnp.mean(misfit**2 / 2 + tau * phi**2 / 2 - gamma * phi**3 / 6 + phi**4 / 24)


system = hs.Energy(landau_brazovskii, space=hs.LevelSet(jnp.mean), symmetry=hs.Translations())
x, y = np.meshgrid(np.arange(n) * width / n, np.arange(n) * height / n, indexing="ij")
crystal = 0.3 * (np.cos(x) + 2 * np.cos(x / 2) * np.cos(np.sqrt(3) / 2 * y))

route = hs.connect(system, np.zeros((n, n)), crystal)
print(route)

# The box is periodic, so the nucleus may be drawn at its centre.
nucleus = route.points[1]
peak = np.unravel_index(np.argmax(nucleus.x), (n, n))
shift = [n // 2 - cell for cell in peak]
figure, axes = plt.subplots(1, 3, figsize=(8.4, 3.1), layout="tight")
for ax, point in zip(axes, route.points, strict=True):
    state = np.roll(point.x, shift, (0, 1))
    ax.imshow(state.T, origin="lower", cmap="RdBu_r", vmin=-0.5, vmax=0.5, interpolation="bicubic")
    ax.set(title=f"index {point.index}, E = {point.energy:.3g}", xticks=[], yticks=[])
figure.savefig("nucleus.png", dpi=100)
