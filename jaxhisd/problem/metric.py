"""The mass matrix M, in which lengths, eigenvalues and the dynamics are measured."""

from typing import Any

import jax
import numpy as np
import scipy.sparse as sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import PyTree

from jaxhisd.arrays import Module, xp
from jaxhisd.linalg.factor import is_definite
from jaxhisd.linalg.operator import Map
from jaxhisd.linalg.solve import solve_linear
from jaxhisd.linalg.vectors import dot
from jaxhisd.problem.layout import Layout, as_arrays, is_traced

_ASYMMETRY = 1e-6  # of the diagonal: more than assembly in single precision leaves
_FORMS = "a number, an array shaped like x (the diagonal), or a SciPy sparse matrix"


class Metric(Module):
    """The diagonal and, if there are any, each row's other entries, padded with zeros."""

    diagonal: PyTree
    columns: Any = None
    entries: Any = None

    @classmethod
    def of(cls, value: Any) -> "Metric | None":
        if value is None or isinstance(value, Metric):
            return value
        if isinstance(value, BCOO | BCSR):
            value = value if isinstance(value, BCOO) else value.to_bcoo()
            places = tuple(np.asarray(value.indices).T)
            value = sparse.coo_array((np.asarray(value.data), places), value.shape)
        if sparse.issparse(value):
            return cls._of_matrix(value)
        if callable(value):
            raise TypeError(f"metric must be {_FORMS}, not a function.")
        value = as_arrays(value, "metric")
        leaves = jax.tree.leaves(value)
        usable = is_traced(value) or all(np.all((a.real > 0) & np.isfinite(a)) for a in leaves)
        if not usable or any(map(np.iscomplexobj, leaves)):
            raise ValueError(
                "metric must be real, finite and > 0 in every entry. If it is a whole matrix, "
                "pass scipy.sparse.csr_array(M)."
            )
        return cls(value)

    @classmethod
    def _of_matrix(cls, matrix: Any) -> "Metric":
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or np.iscomplexobj(matrix):
            raise ValueError(f"metric must be a real square matrix, not {matrix!r}.")
        matrix = sparse.csr_array(matrix, dtype=float)
        diagonal = matrix.diagonal()
        usable = np.all(diagonal > 0) and np.isfinite(matrix.data).all()
        if usable:
            balance = sparse.diags_array(diagonal**-0.5)
            balanced = balance @ matrix @ balance
            usable = abs(balanced - balanced.T).max() <= _ASYMMETRY and is_definite(balanced)
        if not usable:
            raise ValueError(
                "metric must be symmetric and positive definite. On a mesh with fixed nodes, keep "
                "only the rows and columns of the free ones."
            )
        others = sparse.csr_array((matrix + matrix.T) / 2 - sparse.diags_array(diagonal))
        others.eliminate_zeros()
        counts = np.diff(others.indptr)
        used = np.arange(max(counts.max(), 1)) < counts[:, None]
        columns, entries = np.zeros(used.shape, np.int32), np.zeros(used.shape)
        columns[used], entries[used] = others.indices, others.data
        return cls(diagonal, columns, entries)

    @property
    def is_diagonal(self) -> bool:
        return self.columns is None

    def fitted(self, layout: Layout, dtype: np.dtype) -> "Metric":
        """On the flat vector. A complex number's two parts have the same mass."""
        if self.is_diagonal:
            try:
                return Metric(layout.broadcast(self.diagonal).astype(dtype))
            except (TypeError, ValueError):
                own = [np.shape(leaf) for leaf in jax.tree.leaves(self.diagonal)]
                a, b = (", ".join(map(str, shapes)) for shapes in (own, layout.shapes))
                raise ValueError(
                    f"metric does not fit x0: their shapes are {a} and {b}. Change x0 or the mesh, "
                    f"or give {_FORMS}."
                ) from None
        parts, size = 2 if all(layout.complex_leaves) else 1, len(self.diagonal)
        if parts * size != layout.size:
            raise ValueError(
                f"metric has {size} rows, but x0 has {layout.size // parts} numbers. Give one row "
                "for each, in the order of x0.ravel()."
            )
        columns = parts * self.columns[:, None] + np.arange(parts, dtype=np.int32)[:, None]
        entries = self.entries.repeat(parts, 0).astype(dtype)
        diagonal = self.diagonal.repeat(parts).astype(dtype)
        return Metric(diagonal, columns.reshape(entries.shape), entries)

    def times(self, v: Any) -> Array:
        """M v, along the last axis."""
        if self.is_diagonal:
            return self.diagonal * v
        return self.diagonal * v + xp.sum(self.entries * xp.asarray(v)[..., self.columns], -1)

    def times_along(self, tangent: Map, v: Array) -> Array:
        """M v within the tangent space. Across it the diagonal stands in, to keep M definite."""
        along = tangent(v)
        across = self.diagonal * (v - along)
        return tangent(self.times(along)) + across - tangent(across)

    def in_units(self, units: Any) -> "Metric":
        """The same lengths, for x / units."""
        if units is None:
            return self
        if self.is_diagonal:
            return Metric(self.diagonal * units**2)
        entries = self.entries * units[:, None] * xp.asarray(units)[self.columns]
        return Metric(self.diagonal * units**2, self.columns, entries)

    def solve(self, b: Array, tangent: Map | None = None) -> Array:
        """M⁻¹ b; with a projector, the tangent v for which M v and b have one tangent part."""
        if self.is_diagonal and tangent is None:
            return b / self.diagonal
        project, root = tangent or (lambda v: v), xp.sqrt(self.diagonal)

        def balanced(y: Array) -> Array:
            return self.times_along(project, y / root) / root

        return solve_linear(balanced, project(b) / root, symmetric=True, most_direct=0) / root

    def beside(self, motions: Array | None, v: Array) -> Array:
        """The part of v that is orthogonal, in M, to some independent or zero rows."""
        if motions is None:
            return v
        weighted = self.times(motions)
        gram = dot(motions, weighted.T) + xp.diag(~xp.any(motions != 0, axis=1)).astype(v.dtype)
        return v - dot(xp.linalg.solve(gram, dot(weighted, v)), motions)
