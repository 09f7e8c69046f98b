"""The base of the solver's immutable objects."""

import equinox as eqx


class Module(eqx.Module):
    """Its bound methods are plain ones. Making each a pytree would triple an eager run's time."""

    __getattribute__ = object.__getattribute__
