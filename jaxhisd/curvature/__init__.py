"""The ways in which the Jacobian can be known, behind one protocol."""
