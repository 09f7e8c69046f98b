"""Derivatives of a stationary point and its eigenvalues, by the implicit function theorem."""
