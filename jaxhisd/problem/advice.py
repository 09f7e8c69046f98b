"""What to tell the user of a search's outcome. A remedy is offered only where it can work."""

from typing import Any, NamedTuple

import numpy as np

from jaxhisd.problem.system import System

REASONS = {
    "SUCCESS": "Found a stationary point of the requested index.",
    "WRONG_INDEX": (
        "The point is stationary but has another index; see .index and .nullity. Try another "
        "start or v0."
    ),
    "MAX_STEPS": (
        "No stationary point was reached before the steps ran out or led nowhere. There may be "
        "none of this index nearby: try another start or v0, a larger max_steps, or hs.explore."
    ),
    "STALLED": "The force has fallen to its own noise, but not to the tolerance.",
    "DIVERGED": (
        "The search ran off to infinity. Try another start or v0, or a smaller step if you chose "
        "one."
    ),
    "FLAT": (
        "The force is tiny all over a flat region, which is not a stationary point. Start nearer "
        "to where the system varies."
    ),
    "UNDEFINED": (
        "The system is NaN or infinite at the start, or the search was pushed to the edge of its "
        "domain, which is not a stationary point. Check the function there, or try another start."
    ),
    "NAN_GRADIENT": "The value is finite but its gradient or Hessian is NaN.",
    "SPECTRUM": (
        "The spectrum did not converge up to the first stable eigenvalue, so .index is only a "
        "lower bound."
    ),
    "NOT_SYMMETRIC": "A force remains along a direction in which the system should have none.",
    "POLE": (
        "The search ran into a pole: the force grows without bound there, so it is not a "
        "stationary point. Try another start or v0, or soften the singularity."
    ),
    "CUSP": (
        "The search ran into a cusp or kink: the force jumps, or its slope is infinite, so it is "
        "not a stationary point. Try another start or v0, or round the corner off."
    ),
    "NOISY": (
        "The force has fallen to its noise, but that noise hides the sign of .nullity eigenvalues, "
        "so .index is only a lower bound. Tighter settings in your own code may lower it."
    ),
    "MAX_CALLS": (
        "The budget of calls ran out before a point was confirmed. .x is the last point reached; "
        "start from it with a larger max_calls."
    ),
    "OUT_OF_BOUNDS": (
        "The point is stationary and of the requested index, but lies outside the bounds. Try "
        "another start or v0, or widen them."
    ),
    "ILL_CONDITIONED": (
        "The Jacobian is so far from normal, as under strong advection, that rounding hides the "
        "signs of its eigenvalues or the place of the zero. Take the values at a mesh's nodes as "
        "the unknowns, and divide them by their growth along the flow."
    ),
}


class Traits(NamedTuple):
    """What the remedies depend on."""

    field: bool = False
    black_box: bool = False
    single: bool = False  # float32
    preconditioned: bool = False
    symmetric: bool = False
    gridded: bool = False
    tol: bool = False
    traced: bool = False

    @classmethod
    def of(cls, system: System, dtype: Any, tol: bool = False, traced: bool = False) -> "Traits":
        return cls(
            field=not system.is_gradient,
            black_box=system.on_host,
            single=np.dtype(dtype) == np.float32,
            preconditioned=system.preconditioner is not None,
            symmetric=bool(system.symmetry),
            gridded=any(group.state == "grid" for group in system.symmetry),
            tol=tol,
            traced=traced,
        )


def remedies(status: str, has: Traits, nullity: int = 0, conserved: int = 0) -> list[str]:
    """The sentences that follow the reason."""
    zero_modes = (
        "If the zero modes come from a conserved quantity c(x), hold it with "
        "space=hs.LevelSet(lambda x: c(x) - c(x0))."
        if has.field
        else "If the zero modes come from a symmetry, declare it."
    )
    offers = {
        "WRONG_INDEX": [(nullity > 0, zero_modes)],
        "NOISY": [(True, zero_modes)],
        "STALLED": [
            (has.tol, "Pass a larger tol, or leave it out to stop at the noise."),
            (not has.tol, "Pass a tol above .residual."),
            (has.single, "In float64 the noise is lower."),
            (has.black_box, "Tighter settings in your own code may lower the noise."),
        ],
        "NAN_GRADIENT": [
            (has.black_box, "Your function fails right beside x; check it there."),
            (
                not has.black_box,
                "The usual cause is sqrt or norm at 0, as on a distance matrix's diagonal, or a "
                "NaN in the unused branch of jnp.where. Keep the argument safe: sum over pairs "
                "i < j, or add jnp.eye(n) before the sqrt.",
            ),
        ],
        "SPECTRUM": [
            (has.traced, "Call hs.classify outside jit."),
            (nullity > 0, zero_modes),
            (not has.preconditioned, "A preconditioner speeds the spectrum up."),
            (True, "If the matrix fits in memory, use method=hs.TrustRegion(dense=True)."),
        ],
        "ILL_CONDITIONED": [
            (not has.tol, "If a small force is all that you need of the point, pass a tol."),
            (conserved > 0, "A total may only seem to be conserved; pass conserved=False."),
            (has.traced, "For over 500 unknowns, call hs.classify outside jit."),
            (has.preconditioned, "Without your preconditioner, a sparse Jacobian is balanced."),
            (has.single, "In float64 the rounding is smaller."),
        ],
        "NOT_SYMMETRIC": [
            (has.gridded, "The pattern travels, or the grid pins it: refine the grid."),
            (has.gridded, "Translations(lattice=True), Mirror and Turn hold on any grid."),
            (has.symmetric, "If the declared symmetry does not hold here, drop it."),
            (
                conserved > 0,
                "If the totals are conserved only near the start, pass conserved=False.",
            ),
        ],
    }
    plural = "total was" if conserved == 1 else "totals were"
    held = f"{conserved} conserved {plural} held as at the start."
    return [text for suits, text in [(conserved > 0, held), *offers.get(status, [])] if suits]
