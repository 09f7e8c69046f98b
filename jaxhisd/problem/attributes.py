"""Varying attributes of an object that JAX cannot look into."""

import copy
from typing import Any

import equinox as eqx


class WithAttributes(eqx.Module):
    """A plain object as `args`, with some attributes that JAX can see and vary."""

    holder: Any
    values: dict[str, Any]

    def whole(self) -> Any:
        holder = copy.copy(self.holder)
        for name, value in self.values.items():
            object.__setattr__(holder, name, value)  # it may be frozen
        return holder
