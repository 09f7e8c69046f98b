"""ASE `Atoms`, with any calculator, as a system."""

import collections
import contextlib
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxhisd.arrays import xp
from jaxhisd.problem.atoms.calculation import Calculation, results_of, takes_batches
from jaxhisd.problem.atoms.constraints import Constraints
from jaxhisd.problem.atoms.copies import INPUTS, Sampler, same_energy, stored_names, symmetry_of
from jaxhisd.problem.atoms.extent import Extent
from jaxhisd.problem.atoms.molecule import Molecule, fragments_of
from jaxhisd.problem.atoms.motions import Motions
from jaxhisd.problem.atoms.springs import spring_hessian
from jaxhisd.problem.atoms.strain import ROWS, Strain, atoms_of, is_cell_filter
from jaxhisd.problem.black_box.concurrent_calls import ConcurrentCalls
from jaxhisd.problem.black_box.copying import Made
from jaxhisd.problem.black_box.dispatch import Batching, batch_size
from jaxhisd.problem.black_box.system import BlackBox
from jaxhisd.problem.evaluation.callbacks import call_back
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.spaces.level_set import LevelSet
from jaxhisd.problem.symmetries.group import Group

_BOND_SCALE = 0.2  # Å over which the force of a bond is roughly linear
_SHORTEST_STEP = 2e-3  # Å: the best for the suspected noise
_KEPT_RESULTS = 4096
_SAME_PLACE = 1e-2  # Å by which two files may differ in their cells or fixed atoms


class Structure:
    """A private copy of the atoms, driven by the user's calculator."""

    strain: Strain | None = None

    def __init__(self, atoms: Any, make: Callable | None = None):
        try:
            from ase import Atoms
        except ImportError:
            raise ImportError(
                'Atomistic needs ASE: install jaxhisd with the extra "ase".'
            ) from None
        if not isinstance(atoms_of(atoms), Atoms):
            raise TypeError(
                "atoms must be an ase.Atoms, alone or in one of ASE's own four cell filters, not "
                f"{type(atoms_of(atoms)).__name__}."
            )
        if make is not None and not callable(make):
            raise TypeError(
                "calculator must be a function that makes one, as in calculator=lambda: EMT(). "
                "Attach one that exists as atoms.calc."
            )
        if atoms.calc is None and make is None:
            raise ValueError("atoms has no calculator; set atoms.calc first.")
        self.take(atoms)
        self.make = make
        # A worker or a batch may take its place.
        self.results_of: Callable[[Any], dict] = partial(results_of, stress=bool(self.strain))
        self.constraints = self._read_constraints()
        self.free = self.constraints.free

    def _read_constraints(self) -> Constraints:
        constraints = Constraints(self.template)
        if not constraints.free.any():
            raise ValueError("Every atom is fixed; free at least one.")
        return constraints

    @property
    def reference(self) -> Any:
        """The atoms in the cell that the positions in x refer to."""
        return self.template

    @property
    def x0(self) -> np.ndarray:
        return self.reference.positions[self.free]

    @property
    def space(self) -> LevelSet | None:
        return LevelSet(self.constraints.misses) if self.constraints.restrict_free_atoms else None

    def motions(self) -> Motions:
        return Motions(self.template, self.constraints)

    def symmetry(self, motions: Motions, sample: Sampler) -> Group | None:
        return symmetry_of(self.template, motions, sample)

    def place(self, atoms: Any, x: np.ndarray) -> None:
        atoms.positions[self.free] = x

    def take(self, atoms: Any) -> None:
        """From now on compute these atoms, whose constraints must be the same."""
        self.template, self.calculator = atoms.copy(), atoms.calc
        self._results: collections.OrderedDict[bytes, dict] = collections.OrderedDict()
        vars(self).pop("molecule_shifts", None)
        self._latest = b""  # the x whose results the calculator holds

    def at(self, x: Any) -> Any:
        x, atoms = np.asarray(x, float), self.template.copy()
        self.require_shape(x.shape)
        self.place(atoms, x)
        atoms.calc = self.calculator
        return atoms

    def x_of(self, atoms: Any, name: str) -> np.ndarray:
        template = self.reference
        if not np.array_equal(atoms.numbers, template.numbers):
            raise ValueError(
                f"{name} has other elements than the system, or has them in another order. Make it "
                "from a copy of the system's atoms."
            )
        for key in set(INPUTS) & set(atoms.arrays):
            own, given = template.arrays.get(key, 0 * atoms.arrays[key]), atoms.arrays[key]
            if own.shape != given.shape or not np.allclose(own, given, atol=1e-6):
                raise ValueError(
                    f"{name} has other {key} than the system, so it lies on another energy "
                    "surface. Make it from a copy of the system's atoms."
                )
        moved = self.shortest(atoms.positions - template.positions)[~self.free]
        strained = (atoms.cell.array - template.cell.array)[template.pbc]
        if np.abs(np.vstack([moved, strained])).max(initial=0) > _SAME_PLACE:
            raise ValueError(
                f"{name} differs from the system in its cell or its fixed atoms. Make it from a "
                "copy of the system's atoms, and move only free ones."
            )
        return atoms.positions[self.free]

    def shortest(self, gaps: np.ndarray) -> np.ndarray:
        from ase.geometry import find_mic

        return find_mic(gaps, self.reference.cell, self.reference.pbc)[0]

    def require_shape(self, shape: tuple) -> None:
        if shape != (self.free.sum(), 3):
            raise ValueError(
                f"x must hold the free atoms' positions, of shape ({self.free.sum()}, 3), not "
                f"{shape}; start from the system's .x0."
            )

    def gradient(self, x: np.ndarray) -> np.ndarray:
        atoms, self._latest = self.at(x), b""
        self._results[x.tobytes()] = results = self.results_of(atoms)
        self._results.move_to_end(x.tobytes())
        self._latest = x.tobytes()
        if len(self._results) > _KEPT_RESULTS:
            self._results.popitem(last=False)
        return self.slope(x, results)

    def slope(self, x: np.ndarray, results: dict) -> np.ndarray:
        """The gradient that follows from the calculator's results at x."""
        return -results["forces"][self.free]

    def results(self, x: Any) -> dict | None:
        """The energy and all the forces at x, if they were computed lately."""
        return self._results.get(np.asarray(x, float).tobytes())

    def is_latest(self, x: np.ndarray) -> bool:
        return x.tobytes() == self._latest

    def energy(self, x: np.ndarray) -> float:
        if self.results(x) is None:
            self.gradient(x)
        return self._results[np.asarray(x, float).tobytes()]["energy"]

    @cached_property
    def molecule_shifts(self) -> np.ndarray | None:
        """Those that put a molecule together; None for atoms that are best moved as a solid."""
        extent = Extent.of(self.template)
        finite = len(extent.axes) == 3 and len(self.template) > 1 and not self.strain
        return extent.shifts if finite and not self.constraints.restrict_free_atoms else None

    def whole(self, x: np.ndarray) -> Any:
        """A molecule in one piece, with no cell."""
        atoms = self.at(x.reshape(-1, 3))
        atoms.positions, atoms.pbc = atoms.positions + self.molecule_shifts, False
        return atoms

    def hessian(self, x: np.ndarray) -> np.ndarray:
        free = self.free.repeat(3)
        if not np.isfinite(x).all():
            return np.eye(len(x), dtype=x.dtype)
        return spring_hessian(self.at(x.reshape(-1, 3)))[free][:, free].astype(x.dtype)


def structure_of(atoms: Any, make: Callable | None = None) -> Structure:
    from jaxhisd.problem.atoms.strained import StrainedStructure  # which builds on this module

    return (StrainedStructure if is_cell_filter(atoms) else Structure)(atoms, make)


@dataclass(frozen=True)
class _Sampler:
    """The calculator for host code. Its calls count, and are remembered, as a search's are."""

    structure: Structure
    host: Any

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy and the flat force. Both are NaN beyond the budget."""
        x = np.asarray(x, float)
        force = self.host.force(Layout.of(x), None, x.ravel())
        return self.structure.energy(x) if np.isfinite(force).all() else np.nan, force

    def force_or_nan(self, x: np.ndarray) -> np.ndarray:
        """For a point that no search has asked for."""
        with contextlib.suppress(Exception):
            return self(x)[1]
        return np.full(x.size, np.nan)


class Atomistic(BlackBox):
    """ASE `Atoms` and their calculator as a `BlackBox`. Needs the extra "ase".

    x holds the positions of the atoms that are not wholly fixed, in Å. The given atoms are never
    changed. Their cell and constraints decide the space. They also suggest a symmetry, of which
    only the part that the calculator bears out is used.

    Args:
        atoms: With a calculator attached. Inside one of ASE's cell filters their cell may change
            too: two more rows of x then hold the strain, and the energy is the enthalpy.
        dimer_length: The shortest step of a difference. Measured noise lengthens it.
        symmetric: False to use no symmetry at all.
        workers: As for `BlackBox`. Each worker has its own copy of the calculator, whose
            `directory` is a folder of its own.
        calculator: A function that makes the calculator, in place of `atoms.calc`. Each worker
            calls it, so the calculator need not be pickled.
        batch: Whether to use the calculator's `get_batch_results(images)`, which gives a dict
            with "energy" and "forces" for each; or the most images in one call. By default it is
            used if there is one.

    >>> from ase import Atoms
    >>> from ase.calculators.emt import EMT
    >>> system = hs.Atomistic(Atoms("Cu2", [[0, 0, 0], [2.4, 0, 0]], calculator=EMT()))
    >>> minimum = hs.find_saddle(system, system.x0, 0, tol=1e-4)
    >>> round(float(system.to_atoms(minimum.x).get_distance(0, 1)), 1)
    2.2
    """

    structure: Structure = eqx.field(static=True, repr=False)
    motions: Motions | None = eqx.field(static=True, repr=False)
    _least: float = eqx.field(static=True)
    has_model: ClassVar[bool] = True
    longest_step: ClassVar[float] = 0.3
    suspected_noise: ClassVar[float] = 1e-4  # eV/Å, as an SCF leaves
    most_failures: ClassVar[int] = 6
    energy_is_free: ClassVar[bool] = True

    def __init__(
        self,
        atoms: Any,
        *,
        dimer_length: float = 1e-4,
        symmetric: bool = True,
        workers: Any = None,
        calculator: Callable | None = None,
        batch: bool | int | None = None,
    ):
        self.structure = structure = structure_of(atoms, calculator)
        if not 0 < dimer_length < np.inf:
            raise ValueError(f"dimer_length must be positive, not {dimer_length}.")
        self._least = float(dimer_length)
        super().__init__(
            structure.gradient,
            energy=structure.energy,
            space=structure.space,
            scale=_BOND_SCALE,
            failures=(RuntimeError, subprocess.CalledProcessError),
        )
        if calculator is not None and workers is None:
            structure.calculator = calculator()
        known = calculator is None or workers is None
        size = batch_size(known and takes_batches(structure.calculator) if batch is None else batch)
        self._dispatch(workers, Batching(size, list, lambda results, _: results) if size else None)
        self.motions = structure.motions() if symmetric else None
        sample = _Sampler(structure, self._host)
        group = self.motions and structure.symmetry(self.motions, sample)
        self.symmetry = (group,) if group else ()

    def _functions(self, in_worker: bool) -> Sequence:
        make = self.structure.make
        calculator = Made(make) if make and in_worker else self.structure.calculator
        return (Calculation(calculator, bool(self.structure.strain)),)

    def _dispatch(self, workers: Any, batching: Batching | None) -> None:
        """Only the calculation is sent. The structure stays here, and keeps the results."""
        super()._dispatch(workers, batching)
        calls = self._host.calls
        if not isinstance(calls, ConcurrentCalls):
            return

        def dispatched(atoms: Any) -> dict:
            atoms.calc = None
            return calls.call(0, atoms)

        self._host.dispatches_itself, self.structure.results_of = True, dispatched

    def audited(self) -> "Atomistic":
        if self.motions is None:
            return self
        sample = _Sampler(self.structure, self._host)
        broken = self.motions.broken_by(sample.force_or_nan, self.structure.template)
        if not len(broken):
            return self
        group = self.motions.without(broken)
        return self._changed(symmetry=(group,) if group else ())

    def same_energy(self, first: float, second: float) -> bool:
        return same_energy(first, second)

    @property
    def name(self) -> str:
        return self.structure.template.get_chemical_formula()

    @property
    def x0(self) -> np.ndarray:
        """The free atoms' positions as given, and with a cell filter the strain."""
        return self.structure.x0

    def to_atoms(self, x: Any) -> Any:
        """New `Atoms` at x, with the cell, the constraints and the calculator."""
        return self.structure.at(x)

    @property
    def least_spacing(self) -> float:
        return self._least

    @property
    def shortest_step(self) -> float:
        return max(self._least, _SHORTEST_STEP)

    @property
    def stored_symmetries(self) -> tuple[str, ...]:
        return stored_names(self.structure.template, self.motions) if self.motions else ()

    @property
    def surroundings(self) -> dict[str, Any]:
        atoms, free, strain = self.structure.reference, self.structure.free, self.structure.strain
        return ({"strain_length": strain.length} if strain else {}) | {
            "symbols": atoms.get_chemical_symbols(),
            "free": free.tolist(),
            "fixed": atoms.positions[~free].tolist(),
            "cell": atoms.cell.array.tolist(),
            "pbc": atoms.pbc.tolist(),
        }

    @property
    def masses(self) -> np.ndarray:
        masses, rows = self.structure.template.get_masses(), ROWS * bool(self.structure.strain)
        # A strain has no mass, but a descent needs one.
        return np.append(masses[self.structure.free], [masses.mean()] * rows)[:, None].repeat(3, 1)

    def state_of(self, given: Any, name: str, near: Any = None) -> np.ndarray:
        structure, given = self.structure, atoms_of(given)
        x = structure.x_of(given, name) if hasattr(given, "positions") else np.asarray(given)
        structure.require_shape(x.shape)
        dtype = np.result_type(x, np.float32)
        x, strain = np.split(x, [structure.free.sum()])
        if near is not None and len(x):
            near = near[: len(x)]
            gaps = structure.shortest(x - near)
            # Half a cell away there are two nearest images, and the user has chosen one.
            nearer = np.linalg.norm(gaps, axis=1) < np.linalg.norm(x - near, axis=1) - _SAME_PLACE
            x = np.where(nearer[:, None], near + gaps, x)
        if self.motions and np.isfinite(x).all():
            anchor = int(structure.free.argmin())  # a fixed atom, if there is one
            atoms = structure.reference.copy()
            atoms.positions[structure.free] = x
            x = x + self.motions.extent.rejoining(atoms, anchor)[structure.free]
        return structure.constraints.centred(np.vstack([x, strain]).astype(dtype))

    def fit(self, layout: Layout) -> None:
        self.structure.require_shape(layout.shapes[0] if layout.is_array else layout.shapes)

    @property
    def is_molecule(self) -> bool:
        return self.structure.molecule_shifts is not None

    def fragments(self, x: np.ndarray, last: np.ndarray | None = None) -> np.ndarray:
        return fragments_of(self.structure.whole(x), last)

    def molecule(self, x: np.ndarray, fragments: np.ndarray) -> Molecule:
        return Molecule(self.structure.whole(x), self.structure.free, fragments)

    def guess_hessian(self, layout: Layout, x: Any) -> Any:
        if xp.eager:
            return self.structure.hessian(x)
        return call_back(self.structure.hessian, jax.ShapeDtypeStruct((len(x),) * 2, x.dtype), x)
