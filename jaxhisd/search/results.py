"""What a search and a classification return."""

import functools

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.problem.advice import Traits, remedies
from jaxhisd.problem.binding import Located
from jaxhisd.search.status import Status


class Spectrum(eqx.Module):
    """The linear stability of a point.

    Attributes:
        index: The number of unstable eigenvalues; -1 where the Jacobian is not finite.
        nullity: Eigenvalues with zero real part that the declared symmetry does not explain.
        eigenvalues: The Hessian's, ascending, for an energy; the Jacobian's, by descending real
            part, for a field. They reach at least the first stable one, and leave out constraints
            and symmetries. Under `jit`, and in a batch, NaN pads the end.
        directions: Orthonormal eigenvectors for the leading eigenvalues, of shape (m, *x.shape).
            For a field they are Schur vectors, whose leading sets span the invariant subspaces.
        energy: NaN for a field.
        residual: The length of the force.
        conserved: How many linear totals a field conserves. Their zero modes are left out.
        converged: False if the spectrum did not converge; `index` is then a lower bound. Also False
            if a field's eigenvalues are too ill-conditioned to have signs; it is then unknown.

    >>> spectrum = hs.classify(hs.models.butterfly(), [0, 0])
    >>> int(spectrum.index), spectrum.eigenvalues.round(3).tolist()
    (1, [-4.0, 2.0])
    """

    index: Array
    nullity: Array
    eigenvalues: Array
    directions: PyTree
    energy: Array
    residual: Array
    converged: Array
    conserved: Array


class Saddle(eqx.Module, Located):
    """The end of a search. In a batch, each field has a leading axis of starts.

    Attributes:
        x: Where the search ended, shaped like x0.
        success: Whether x is stationary and of the requested index.
        status: A `Status`; `message` spells it out.
        energy, index, nullity, eigenvalues, directions, residual, conserved: As in `Spectrum`.
        steps: Steps taken, over all attempts.
        gradients: Evaluations of the force, those of the verdict and of a model's probes included.
        products: Jacobian-vector products, likewise. A dense Jacobian counts as N.
        path: With `record`, the iterates. Under `jit`, and in a batch, NaN pads the end.

    >>> saddle = hs.find_saddle(hs.models.butterfly(), [0.1, 0.1], 1)
    >>> saddle.message
    'Found a stationary point of the requested index.'
    """

    x: PyTree
    success: Array
    status: Array | Status
    energy: Array
    index: Array
    nullity: Array
    eigenvalues: Array
    directions: PyTree
    residual: Array
    steps: Array
    gradients: Array
    products: Array
    path: PyTree = None
    conserved: Array | int = 0
    _traits: Traits = eqx.field(static=True, default=Traits())

    @property
    def message(self) -> str | list[str]:
        """The status in words, with the remedies that suit the system; a list for a batch."""

        @functools.cache
        def words(code: int, nullity: int, conserved: int) -> str:
            status = Status(code)
            return " ".join([str(status), *remedies(status.name, self._traits, nullity, conserved)])

        return np.vectorize(words, [object])(self.status, self.nullity, self.conserved).tolist()

    def __repr__(self) -> str:
        if not isinstance(self.status, Status):
            return eqx.tree_pformat(self)
        shown = {name: getattr(self, name) for name in ("x", "energy", "index", "nullity", "steps")}
        fields = ", ".join(f"{name}={value}" for name, value in shown.items())
        return f"Saddle({fields}, residual={self.residual:.2g})\n{self.message}"
