"""The butterfly surface with its descents, beside its graph."""

import jax
import matplotlib.pyplot as plt

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

system = hs.models.butterfly()
land = hs.explore(system, [1.0, 1.0])
descents = [land.confirm(edge) for edge in land.edges if edge.kind == "flow"]
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
hs.plot.surface(system, land, paths=descents, ax=left)
hs.plot.graph(land, ax=right)
figure.savefig("landscape.png", dpi=90)
print(land)
