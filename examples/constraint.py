"""The points of an ellipsoid that are nearest to its centre, farthest, and in between."""

import jax
import jax.numpy as jnp

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

ellipsoid = hs.LevelSet(lambda x: jnp.sum((x / jnp.array([1, 2, 3])) ** 2) - 1)
distance = hs.Energy(jnp.linalg.norm, space=ellipsoid)
saddle = hs.find_saddle(distance, [0.5, 1.0, 1.0], 1)
print(f"The middle axis is the index-1 saddle: x = {saddle.x.round(6)}. {saddle.message}")
