"""Measuring how big and how exact things are, from the function and a start alone."""
