"""The saddles of the paper's surfaces from a grid of starts, with a picture of their basins."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

surfaces = {
    "Minyaev-Quapp": (hs.models.minyaev_quapp(), np.linspace(0.01, 3.13, 80)),
    "Eckhardt": (hs.models.eckhardt(), np.linspace(-2, 2, 80)),
}
figure, axes = plt.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
for ax, (name, (system, side)) in zip(axes, surfaces.items(), strict=True):
    starts = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    found = hs.find_saddles(system, starts, 1)
    saddles, counts = np.unique(found.x[found.success].round(6) + 0, axis=0, return_counts=True)
    for saddle, count in zip(saddles, counts, strict=True):
        print(f"{name}: index-1 saddle at {saddle}, from {count} of {len(starts)} starts")
    hs.plot.basins(starts, found, ax=ax).set_title(name)
figure.savefig("basins.png", dpi=120)
