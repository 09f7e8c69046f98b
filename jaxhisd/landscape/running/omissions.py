"""Telling the user, and the evidence, of states that a landscape leaves out."""

import numpy as np

from jaxhisd.landscape.running.kernels import Kernels
from jaxhisd.landscape.running.limits import Limits
from jaxhisd.landscape.storage.records import Progress
from jaxhisd.problem.system import System
from jaxhisd.problem.warning import warn
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import Verdict

_NOISY = (
    "A stationary point was left out, because noise hides the sign of an eigenvalue. "
    "Tighten the settings of your own code, or declare the symmetry of a zero mode."
)
_PINNED = (
    "A state was left out, because the declared symmetry does not hold there. If the grid pins it, "
    "refine the grid, or declare only what is exact: Translations(lattice=True), Mirror and Turn."
)


def note_unjudged(statuses: set[int], kernels: Kernels, progress: Progress) -> None:
    """Of stationary points whose index could not be told."""
    if Status.NOISY in statuses and not kernels.is_late:
        progress.note("noisy")
        warn(_NOISY)
    if Status.ILL_CONDITIONED in statuses:
        progress.note("left_out")
        warn(f"A stationary point was left out. {Status.ILL_CONDITIONED}")
    if Status.SPECTRUM in statuses:
        progress.note("left_out")
        preconditioned = kernels.problem.system.preconditioner is not None
        warn(
            "A stationary point was left out, because its spectrum did not converge within "
            f"{kernels.jacobian.tracked} modes. Set max_index"
            f"{'' if preconditioned else ', or give a preconditioner'}."
        )


def note_pinned(verdicts: Verdict, system: System, limits: Limits, progress: Progress) -> None:
    """Of states that a grid pins against their declared symmetry."""
    # In a field such a state is a travelling wave, and so rightly left out.
    gridded = system.is_gradient and any(group.approximate for group in system.symmetry)
    wanted = (verdicts.index <= limits.max_index) & (verdicts.energy <= limits.max_energy)
    pinned = gridded and np.any(wanted & (verdicts.status == Status.NOT_SYMMETRIC))
    if pinned and not progress.noted("pinned"):
        progress.note("pinned")
        warn(_PINNED)
