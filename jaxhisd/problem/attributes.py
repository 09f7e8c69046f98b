"""Varying an attribute of an object that JAX cannot look into."""

import copy
from typing import Any

import equinox as eqx


class WithAttribute(eqx.Module):
    """A plain object as `args`, with one attribute that JAX can see and vary."""

    holder: Any
    name: str = eqx.field(static=True)
    value: Any

    def whole(self) -> Any:
        holder = copy.copy(self.holder)
        object.__setattr__(holder, self.name, self.value)  # it may be frozen
        return holder
