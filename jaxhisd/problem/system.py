"""Energies and vector fields written in JAX."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import Module, xp
from jaxhisd.linalg.backend import fenced, mapped, on_cpu
from jaxhisd.linalg.operator import products
from jaxhisd.linalg.vectors import norm
from jaxhisd.problem.evaluation.evaluator import call_jax
from jaxhisd.problem.evaluation.products import MOST_ROWS, DiffMode, with_products
from jaxhisd.problem.evaluation.settings import call
from jaxhisd.problem.layout import Layout, as_arrays, is_traced
from jaxhisd.problem.metric import Metric
from jaxhisd.problem.spaces.flat import Space
from jaxhisd.problem.symmetries.group import Group


def checked_function(fn: Any, name: str) -> Callable:
    if not callable(fn):
        raise TypeError(f"{name} must be a function of x, not {type(fn).__name__}.")
    return fn


def _sizes(value: Any, name: str) -> PyTree:
    if value is None:
        return None
    value = as_arrays(value, name)
    leaves = [] if is_traced(value) else jax.tree.leaves(value)
    parts = [leaf.real for leaf in leaves] + [leaf.imag for leaf in leaves if np.iscomplexobj(leaf)]
    if not all(np.all((part > 0) & np.isfinite(part)) for part in parts):
        raise ValueError(f"{name} must be finite and > 0; leave it out to have it measured.")
    return value


class System(Module):
    """A force, the space it acts in and its symmetries."""

    space: Space
    symmetry: tuple[Group, ...]
    preconditioner: Callable | None
    scale: PyTree
    noise: PyTree
    metric: Metric | None
    conserved: bool = eqx.field(static=True)  # whether to look for totals, and hold them
    mode: DiffMode = eqx.field(static=True, repr=False)  # of taking Jacobian products
    on_host: ClassVar[bool] = False  # called back from compiled code, one call at a time
    # Whether it knows its scale, its symmetry and roughly its Hessian without a call.
    has_model: ClassVar[bool] = False
    suspected_noise: ClassVar[float] = 0.0  # in a force, though a second call may not show it
    most_failures: ClassVar[int | None] = None  # undefined points that end a short search
    longest_step: ClassVar[float | None] = None  # in any coordinate, of a search or a probe

    def __init__(
        self,
        space: Any,
        symmetry: Any,
        preconditioner: Any,
        scale: Any,
        noise: Any,
        metric: Any,
        conserved: bool = False,
    ):
        self.scale, self.noise = _sizes(scale, "scale"), _sizes(noise, "noise")
        self.metric = Metric.of(metric)
        self.conserved = bool(conserved)
        self.mode = DiffMode.DIFFERENCES if self.on_host else DiffMode.FORWARD
        self.space = Space() if space is None else space
        if not isinstance(self.space, Space):
            raise TypeError(
                f"space must be hs.Torus(period), hs.Spheres() or hs.LevelSet(c), not {space!r}."
            )
        several = isinstance(symmetry, list | tuple)
        self.symmetry = () if symmetry is None else tuple(symmetry) if several else (symmetry,)
        if not all(isinstance(group, Group) for group in self.symmetry):
            raise TypeError(
                "symmetry must be hs.Particles(), hs.Translations(), hs.Rotations(), hs.Phase(), "
                "hs.Mirror(...), hs.Turn(), hs.Symmetry(...) or a list of them, not "
                f"{symmetry!r}."
            )
        self.preconditioner = (
            None if preconditioner is None else checked_function(preconditioner, "preconditioner")
        )

    @property
    def is_gradient(self) -> bool:
        return True

    @property
    def has_energy(self) -> bool:
        return self.is_gradient

    @property
    def name(self) -> str:
        fn = getattr(self, "fn", self)
        fn = getattr(fn, "func", fn)
        return getattr(fn, "__name__", type(fn).__name__).strip("_<>")

    @abc.abstractmethod
    def evaluate(
        self, layout: Layout, x: Array, args: PyTree, spacing: Any = None
    ) -> tuple[Array, Array]:
        """The energy (0 where it is not computed along the way) and the force, at flat x.

        `spacing` is the step for derivatives that are taken by differences.
        """

    def product(self, layout: Layout, x: Array, args: PyTree, v: Array, spacing: Any) -> Array:
        """The force's Jacobian times v, or times each row of v."""
        spacing = None if self.mode.exact else spacing
        return call_jax(_product, (self, layout, args), x, v, spacing)

    def each(self, fn: Callable, rows: Array) -> PyTree:
        """fn of each row, for an fn that takes a few forces. A black box's may overlap."""
        return mapped(fn, rows)

    @property
    def product_cost(self) -> int:
        """In calls; 0 where derivatives are exact and cheap."""
        return 0 if self.mode.exact else 2

    def _changed(self, **static: Any) -> Self:
        other = object.__new__(type(self))  # Equinox would keep a `copy.copy` alive for ever
        vars(other).update(vars(self), **static)
        return other

    def taking(self, mode: DiffMode) -> Self:
        return self._changed(mode=mode)

    def within(self, space: Space) -> Self:
        return self._changed(space=space)

    def weighed_by(self, metric: Metric | None) -> Self:
        return self._changed(metric=metric)

    def for_derivatives(self, layout: Layout) -> Self:
        formed = not (self.mode.exact or self.on_host) and layout.size <= MOST_ROWS
        return self.taking(DiffMode.MATRIX) if formed else self

    @property
    def given_spacing(self) -> float | None:
        return None

    @property
    def least_spacing(self) -> float:
        """Of a central difference, whose step is otherwise measured."""
        return 0.0

    @property
    def shortest_step(self) -> float:
        """The same for a one-sided difference."""
        return self.given_spacing or 0.0

    def guess_hessian(self, layout: Layout, x: Array) -> Array:
        """With `has_model`: a positive definite matrix that takes no call."""
        raise NotImplementedError

    @property
    def is_molecule(self) -> bool:
        """Whether it offers `fragments` and `molecule`, from which a chart is made."""
        return False

    def fragments(self, x: np.ndarray, last: np.ndarray | None = None) -> np.ndarray:
        raise NotImplementedError

    def molecule(self, x: np.ndarray, fragments: np.ndarray) -> Any:
        raise NotImplementedError

    def audited(self) -> "System":
        """With `has_model`: the system less those continuous motions that its force breaks."""
        return self

    def same_energy(self, first: float, second: float) -> bool:
        """With `has_model`: whether two copies of a point may have these energies."""
        raise NotImplementedError

    @property
    def stored_symmetries(self) -> tuple[str, ...]:
        """Other symmetries, under which a landscape of this system may have been stored."""
        return ()

    @property
    def surroundings(self) -> dict[str, Any] | None:
        """For atoms, what a file of structures needs beside x, as JSON values."""
        return None

    @property
    def has_strain(self) -> bool:
        """For atoms, whether x ends in the strain of their cell."""
        return "strain_length" in (self.surroundings or {})

    @property
    def masses(self) -> np.ndarray | None:
        """For atoms, one for each coordinate."""
        return None

    def state_of(self, given: Any, name: str, near: PyTree = None) -> PyTree:
        """x from what a user holds; of its periodic images, the one that is `near` another x."""
        return given

    def fit(self, layout: Layout) -> None:
        """Raise if the system cannot take such an x."""

    def size_of(self, force: Array) -> Array:
        """What `tol` bounds."""
        return norm(force)

    def forgiving(self) -> "System":
        """The system that gives NaN where this one would raise."""
        return self

    def energy(self, layout: Layout, x: Array, args: PyTree) -> Array:
        return xp.full((), xp.nan, x.dtype)


def _product(
    system: System, layout: Layout, args: PyTree, x: Array, v: Array, spacing: Any
) -> Array:
    def times(v: Array) -> Array:
        return jax.jvp(lambda x: system.evaluate(layout, x, args, spacing)[1], (x,), (v,))[1]

    return times(v) if v.ndim == 1 else products(times, v)


class _Traced(System):
    """One whose function JAX traces."""

    fn: Callable

    def __init__(self, fn: Callable, *common: Any):
        super().__init__(*common)
        self.fn = checked_function(fn, "fn")

    @abc.abstractmethod
    def _evaluate(self, layout: Layout, x: Array, args: PyTree) -> tuple[Array, Array]: ...

    def _energy(self, layout: Layout, x: Array, args: PyTree) -> Array:
        return super().energy(layout, x, args)

    def _pure(self, method: str, layout: Layout, args: PyTree) -> tuple[Callable, PyTree]:
        """The method as a function of x and of all other arrays that it reads, and those."""
        numbers, rest = eqx.partition((self, args), eqx.is_array)

        def pure(x: Array, numbers: PyTree) -> Any:
            system, args = eqx.combine(numbers, rest)
            return getattr(system, method)(layout, x, args)

        return pure, numbers

    def energy(self, layout: Layout, x: Array, args: PyTree) -> Array:
        if xp.eager:  # the force is compiled already
            return self.evaluate(layout, x, args)[0] if self.is_gradient else x[0] * xp.nan
        energy, numbers = self._pure("_energy", layout, args)
        return self.mode.batched(energy)(x, numbers)

    def evaluate(
        self, layout: Layout, x: Array, args: PyTree, spacing: Any = None
    ) -> tuple[Array, Array]:
        if xp.eager:
            return call_jax(_force, (self, layout, args), x)
        if self.mode is DiffMode.FORWARD:
            return self._evaluate(layout, x, args)
        evaluate, numbers = self._pure("_evaluate", layout, args)
        energy = self._pure("_energy", layout, args)[0] if self.is_gradient else None
        return with_products(self.mode, evaluate, energy, x, numbers, spacing)


def _force(system: _Traced, layout: Layout, args: PyTree, x: Array) -> tuple[Array, Array]:
    return system._evaluate(layout, x, args)


class Energy(_Traced):
    """A scalar energy written in JAX. Wherever a system is wanted, a bare function means this.

    Args:
        fn: Called as `fn(x)`, or as `fn(x, args)` if `args` is given.
        space: `Torus`, `Spheres` or `LevelSet`; flat space by default.
        symmetry: `Particles`, `Translations`, `Rotations`, `Phase`, `Mirror`, `Turn`, `Symmetry`,
            or a list of them.
        preconditioner: A symmetric positive definite linear map r -> M⁻¹r on things shaped like
            x, with M roughly the Hessian in magnitude, up to any factor. Large searches use it.
        scale: A number, or one for each coordinate: the distance over which the force changes
            its slope. By default it is measured at the start.
        noise: The force's error, shaped likewise. It is measured too; this sets its least value.
        metric: A mass matrix M: a number, its diagonal shaped like x, or a SciPy sparse matrix.
            The flow is then x' = M⁻¹F, eigenvalues are those of H v = λ M v, and directions have
            length 1 in M. An energy's points and their indices do not depend on it.

    >>> wells = hs.Energy(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2)
    >>> round(float(hs.find_saddle(wells, [0.3, 0.2], 1).energy), 4)
    1.0
    """

    def __init__(
        self,
        fn: Callable,
        *,
        space: Space | None = None,
        symmetry: Group | Sequence[Group] | None = None,
        preconditioner: Callable | None = None,
        scale: PyTree = None,
        noise: PyTree = None,
        metric: Any = None,
    ):
        super().__init__(fn, space, symmetry, preconditioner, scale, noise, metric)

    def _energy(self, layout: Layout, x: Array, args: PyTree) -> Array:
        return self._scalar(layout.unflatten(x), layout, args).astype(x.dtype)

    def _scalar(self, unknowns: PyTree, layout: Layout, args: PyTree) -> Array:
        value = call(self.fn, layout.whole(unknowns), args)
        shape = getattr(value, "shape", () if isinstance(value, int | float) else None)
        if shape != () or jnp.iscomplexobj(value):
            found = type(value).__name__ if shape is None else f"{value.dtype} of shape {shape}"
            remedy = (
                "Return its .real, if it is real in exact arithmetic."
                if shape == ()
                else "Sum its terms, or use hs.Field(fn) if it is a vector field."
            )
            raise ValueError(f"The energy must return one real scalar, not {found}. {remedy}")
        return 1.0 * jnp.asarray(value)

    def _evaluate(self, layout: Layout, x: Array, args: PyTree) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(self._scalar)(layout.unflatten(x), layout, args)
        uphill = jax.tree.map(jnp.conj, gradient)  # JAX gives ∂E/∂Re - i ∂E/∂Im
        return value.astype(x.dtype), -layout.flatten(jax.tree.map(_fenced, uphill))


class Field(_Traced):
    """The system M x' = fn(x), which need not be a gradient. Arguments are as for `Energy`.

    Linear totals that the field conserves are found, and held at the start's values, unless
    `conserved` is False.

    >>> pendulum = hs.Field(lambda x: jnp.array([x[1], -jnp.sin(x[0]) - x[1]]))
    >>> round(float(hs.find_saddle(pendulum, [3.0, 0.1], 1).x[0]), 3)
    3.142
    """

    def __init__(
        self,
        fn: Callable,
        *,
        space: Space | None = None,
        symmetry: Group | Sequence[Group] | None = None,
        preconditioner: Callable | None = None,
        scale: PyTree = None,
        noise: PyTree = None,
        conserved: bool = True,
        metric: Any = None,
    ):
        super().__init__(fn, space, symmetry, preconditioner, scale, noise, metric, conserved)

    @property
    def is_gradient(self) -> bool:
        return False

    def _evaluate(self, layout: Layout, x: Array, args: PyTree) -> tuple[Array, Array]:
        value = jax.tree.map(_fenced, call(self.fn, layout.state(x), args))
        value = flat_like(layout, value, "The field")
        return jnp.zeros((), x.dtype), jnp.asarray(value, x.dtype)


def _fenced(grid: Any) -> Any:
    """Finish a grid in its own shape. Fused with the flattening, a stencil is not vectorised."""
    if np.ndim(grid) < 2 or grid.size < 2048 or not on_cpu():
        return grid
    return fenced(grid)


def flat_like(layout: Layout, value: PyTree, what: str) -> Any:
    """Flatten what a user's function returned, which must be shaped like x."""
    if not layout.fits(value):
        value = as_arrays(value, f"{what}'s value")
    if not layout.fits(value):
        found = Layout.of(value)
        shapes = [str(one.shapes[0] if one.is_array else one.shapes) for one in (layout, found)]
        if shapes[0] == shapes[1]:
            shapes = [str(layout.treedef), str(found.treedef)]
        raise ValueError(
            f"{what} must return a value with the structure and shape of x, {shapes[0]}, "
            f"not {shapes[1]}."
        )
    layout.require_types(value, f"{what}'s value")
    return layout.flatten(value)
