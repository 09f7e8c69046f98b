"""The parameter that changes: its range, and its place among the args."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxhisd.problem.attributes import WithAttributes
from jaxhisd.problem.problem import Problem


class Parameter(NamedTuple):
    """`key` is an index, a key or an attribute of args; None if the parameter is args itself."""

    key: Any = None

    @classmethod
    def checked(cls, key: Any, args: PyTree) -> "Parameter":
        if key is None and args is not None:
            raise TypeError(
                "Say which of args changes, as in parameter='r' for args={'r': 1.0, 'b': 2.0}; or "
                "leave out args, and the system is called as fn(x, p)."
            )
        if not isinstance(key, str | int | np.integer | None) or isinstance(key, bool):
            raise TypeError(
                f"parameter must name an entry of args, not {key!r}; the range goes in over=."
            )
        parameter = cls(int(key) if isinstance(key, np.integer) else key)
        if not (key is None or args is None or isinstance(args, Mapping)):
            parameter._require_entry(args)
        elif args is not None and key not in args:
            raise ValueError(f"args has no {key!r}; parameter must be one of {list(args)}.")
        return parameter

    def _require_entry(self, args: PyTree) -> None:
        try:
            entry = self._entry(args)
        except (AttributeError, IndexError, TypeError):
            raise ValueError(
                f"args has no entry {self.key!r}; parameter must be a key of a dict, an index of a "
                "list, tuple or array, or a field's name."
            ) from None
        if np.ndim(entry):
            raise ValueError(f"The entry {self.key!r} of args must be one number.")

    def _entry(self, args: PyTree) -> Any:
        return getattr(args, self.key) if isinstance(self.key, str) else args[self.key]

    def value_in(self, args: PyTree) -> float:
        """NaN if args has none."""
        try:
            return float(args[self.key] if isinstance(args, Mapping) else self._entry(args))
        except (AttributeError, LookupError, TypeError, ValueError):
            return np.nan

    @property
    def name(self) -> str:
        if isinstance(self.key, int):
            return f"args[{self.key}]"
        return "p" if self.key is None else self.key

    def put(self, args: PyTree, p: Any) -> PyTree:
        if self.key is None:
            return p
        if args is None or isinstance(args, Mapping):
            return {**(args or {}), self.key: p}
        if eqx.is_array(args):
            return jnp.asarray(args, jnp.result_type(args, p)).at[self.key].set(p)
        if isinstance(args, WithAttributes):
            return WithAttributes(args.holder, args.values | {self.key: p})
        if jax.tree_util.all_leaves([args]):
            return WithAttributes(args, {self.key: p})
        return eqx.tree_at(self._entry, args, p)

    def at(self, problem: Problem, p: Any) -> Problem:
        return dataclasses.replace(problem, args=self.put(problem.args, p))


def checked_range(over: Any) -> tuple[float, float]:
    """The ends, in the order given."""
    try:
        first, last = map(float, over)
    except (TypeError, ValueError):
        raise TypeError(f"over must be two numbers, (low, high), not {over!r}.") from None
    if not np.isfinite([first, last]).all() or first == last:
        raise ValueError(
            f"over must be two different finite numbers, not {over!r}; for one value, use explore."
        )
    return first, last
