"""One short run that checks and times the main jobs on whichever device JAX finds."""
