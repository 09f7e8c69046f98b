"""Every stationary point of four Lennard-Jones atoms."""

import jax

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

land = hs.explore(hs.models.lennard_jones(), [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
for point in sorted(land.points, key=lambda point: point.energy):
    print(f"index {point.index}  E = {point.energy:.6f}")
land.export("lj4.xyz")
hs.plot.gallery(land).flat[0].figure.savefig("lj4.png", dpi=120)
