"""Measuring the order of a scheme, as the paper does."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.dynamics.equations import Dimer
from jaxhisd.dynamics.schemes import Euler, Scheme
from jaxhisd.dynamics.simulate import simulate
from jaxhisd.problem.arguments import positive
from jaxhisd.problem.black_box.precision import black_box_in_float64
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.networks import unknowns_of


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Errors against a reference path, each the maximum over the time grid. Printing gives a table.

    Attributes:
        dts: The steps, of shape (n,).
        error_x: The error in x, of shape (n,).
        error_v: The error in each direction, of shape (n, index).
        scheme: The name of the scheme.

    >>> study = hs.convergence_study(hs.models.eckhardt(), [1.5, 1.2], 1, dts=[2**-5, 2**-6],
    ...                              reference_dt=2**-12, t_end=1)
    >>> round(float(study.rate_x[0]))
    1
    """

    dts: np.ndarray
    error_x: np.ndarray
    error_v: np.ndarray
    scheme: str

    def _rates(self, errors: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (np.diff(np.log(errors.T)) / np.diff(np.log(self.dts))).T

    @property
    def rate_x(self) -> np.ndarray:
        """The observed order between each step and the next."""
        return self._rates(self.error_x)

    @property
    def rate_v(self) -> np.ndarray:
        return self._rates(self.error_v)

    def __repr__(self) -> str:
        errors = np.column_stack([self.error_x, self.error_v])
        names = ["x", *(f"v{i}" for i in range(1, errors.shape[1]))]
        lines = [f"{'dt':>11}" + "".join(f"{f'Err({name})':>12}{'rate':>7}" for name in names)]
        for i, dt in enumerate(self.dts):
            rates = [f"{r:.2f}" for r in self._rates(errors)[i - 1]] if i else [""] * len(names)
            cells = (
                f"{error:12.2e}{rate:>7}" for error, rate in zip(errors[i], rates, strict=True)
            )
            lines.append(f"{dt:11.6g}{''.join(cells)}".rstrip())
        return "\n".join(lines)


@black_box_in_float64
def convergence_study(
    system: Any,
    x0: PyTree,
    index: int,
    *,
    dts: Sequence[float],
    reference_dt: float,
    t_end: float,
    v0: PyTree = None,
    beta: float = 1.0,
    gamma: float = 1.0,
    scheme: Scheme = Euler(),  # noqa: B008  (immutable)
    args: PyTree = None,
    jacobian: str | Dimer = "products",
) -> Study:
    """Compare the path at each of `dts` with the same scheme's path at `reference_dt`.

    Each step must be a whole multiple of `reference_dt`. Other arguments are as for `simulate`.

    >>> study = hs.convergence_study(hs.models.minyaev_quapp(), [1, 1], 1, v0=[[0, 1]],
    ...                              dts=[1 / 32, 1 / 64], reference_dt=2**-13, t_end=1)
    >>> f"{study.error_x[0]:.2e}"
    '2.19e-02'
    """
    wide = np.dtype(float)
    steps = np.array([positive(dt, "Each of dts", wide) for dt in np.atleast_1d(dts)])
    ratios = steps / positive(reference_dt, "reference_dt", wide)
    strides = np.round(ratios).astype(int)
    if not steps.size or (strides < 2).any() or not np.allclose(ratios, strides, rtol=1e-9, atol=0):
        raise ValueError(
            f"Each of dts must be a whole multiple of reference_dt = {reference_dt}, at least "
            "twice it, so that the time grids meet; powers of two are simplest."
        )

    def path(dt: float, save_every: int) -> tuple[np.ndarray, np.ndarray]:
        result = simulate(
            system, x0, index, dt=dt, t_end=t_end, v0=v0, beta=beta, gamma=gamma, scheme=scheme,
            save_every=save_every, args=args, jacobian=jacobian,
        )  # fmt: skip
        x, v = jax.tree.map(np.asarray, (unknowns_of(result.x), result.v))
        layout = Layout.of(x, leading=1)
        return layout.flatten(x), layout.flatten(v)

    common = int(np.gcd.reduce(strides))
    reference = path(reference_dt, common)
    errors = []
    for dt, stride in zip(steps, strides // common, strict=True):
        coarse = path(dt, 1)
        rows = np.minimum(np.arange(len(coarse[0])) * stride, len(reference[0]) - 1)
        pairs = zip(coarse, reference, strict=True)
        errors.append([np.linalg.norm(a - b[rows], axis=-1).max(axis=0) for a, b in pairs])
    error_x, error_v = map(np.array, zip(*errors, strict=True))
    return Study(steps, error_x, error_v, type(scheme).__name__)
