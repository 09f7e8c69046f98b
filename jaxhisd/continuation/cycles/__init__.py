"""Periodic orbits, followed from Hopf points by collocation."""
