"""High-index saddle dynamics in JAX."""
