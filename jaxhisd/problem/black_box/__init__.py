"""Systems that are computed outside JAX."""
