"""Tracing, differentiating and compiling the user's functions."""
