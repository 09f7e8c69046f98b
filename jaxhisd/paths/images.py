"""Moving the points of a route, where a symmetry is only suggested by a structure."""

import numpy as np

from jaxhisd.landscape.identity.alignment import TIE, Aligner
from jaxhisd.landscape.running.profiles import profile
from jaxhisd.landscape.storage.records import Record
from jaxhisd.paths.geodesic import PairDistances
from jaxhisd.problem.symmetries.group import Freedom


class CheckedAligner(Aligner):
    """It can hold a point's image to the energy of the point."""

    def nearest_copy(
        self, record: Record, x: np.ndarray, target: np.ndarray, freedom: Freedom
    ) -> np.ndarray:
        """The same for a copy x of a point. An image at another energy is no copy."""
        image = self.nearest(x, target, freedom)
        if not self._problem.system.has_model:
            return image
        rigid = self.nearest(x, target, Freedom.RIGID)
        if self._problem.system.is_molecule:
            # The nearest atoms in space may be those for which more bonds have to break.
            distances = PairDistances(self._problem.system, target)
            kept, exchanged = distances.lengths(np.array([rigid, target, image]) - target)
            image = rigid if kept < (1 - TIE) * exchanged else image
        return image if self._tied(image, rigid) or self.energy_at(record, image)[1] else rigid

    def energy_at(self, record: Record, x: np.ndarray) -> tuple[float, bool]:
        """The energy at a point's image, and whether that is the point's own.

        It is computed where the symmetry was read from a structure, and not declared and audited.
        """
        problem = self._problem
        if not problem.system.has_model or self._tied(x, problem.from_user(record.x)):
            return record.energy, True
        energy = float(profile(problem, x[None]).energy[0])
        return energy, problem.system.same_energy(record.energy, energy)

    def _tied(self, x: np.ndarray, other: np.ndarray) -> bool:
        return self.distance(x, other) <= TIE * float(self._problem.scales.length)
