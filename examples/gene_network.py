"""GHiSD: the dynamics of a field that is not a gradient settles on an index-2 equilibrium."""

import jax

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

network = hs.models.three_gene()
path = hs.simulate(network, [4.5, 3.8, 5.5], 2, dt=0.01, t_end=40, save_every=500)
for t, x in zip(path.t, path.x, strict=True):
    print(f"t = {t:4.0f}  x = {x}")
spectrum = hs.classify(network, path.x[-1])
print(f"index {spectrum.index}, eigenvalues {spectrum.eigenvalues}")
