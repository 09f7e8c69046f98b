"""One source for two array libraries.

The solver calls `xp.where`, `xp.while_loop` and so on. These are JAX's, and so can be traced and
compiled, except inside `with eagerly(dtype)`. There they are NumPy's functions and Python's loops.

Code that uses `xp` must not write `a += b`, which changes a NumPy array under its other names.
"""

from jaxhisd.arrays.module import Module
from jaxhisd.arrays.namespace import as_the_caller, eagerly, precision_of, rounded, xp

__all__ = ["Module", "as_the_caller", "eagerly", "precision_of", "rounded", "xp"]
