"""Searches that are run as the optimisers of ASE are."""
