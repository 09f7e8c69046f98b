"""What an optimiser writes as it goes: its log, its trajectory and its restart file."""

import os
import sys
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxhisd.landscape.storage.store_file import locate, replacing
from jaxhisd.problem.atoms.atomistic import Structure
from jaxhisd.search.results import Saddle

_NAME = "SaddleOptimizer"
_SHOWN = 3  # eigenvalues beyond the unstable ones
_RESTART_FORMAT = 1


class Log:
    """A file given by name is opened for each line, so that a kill loses none."""

    def __init__(self, target: Any):
        self._target, self._begun = target, False
        self.write("", end="")

    def write(self, text: str, end: str = "\n") -> None:
        target = sys.stdout if self._target == "-" else self._target
        if isinstance(target, str | os.PathLike):
            with open(target, "a", encoding="utf-8") as stream:
                stream.write(text + end)
        elif target is not None:
            target.write(text + end)
            target.flush()

    def step(self, number: int, energy: float, fmax: float, calls: int) -> None:
        if not self._begun:
            self.write(f"{'':{len(_NAME)}}  Step     Time          Energy          fmax  Calls")
            self._begun = True
        clock = time.strftime("%H:%M:%S")
        self.write(f"{_NAME}: {number:4d} {clock} {energy:15.6f} {fmax:13.6f} {calls:6d}")

    def verdict(self, result: Saddle, calls: int) -> None:
        if result.index >= 0:
            lowest = np.asarray(result.eigenvalues)[: int(result.index) + _SHOWN]
            values = " ".join(f"{value:.3f}" for value in lowest)
            self.write(f"Index {result.index} after {calls} calls. Lowest eigenvalues: {values}")
        self.write(str(result.message))


class Frames:
    """A trajectory. A file given by name is opened for each frame, in the format of its suffix."""

    def __init__(self, target: Any, append: bool):
        self._target, self._append = target, append
        if isinstance(target, str | os.PathLike):
            Path(target).touch()  # a wrong path should fail before the first call

    def write(self, atoms: Any, results: dict) -> None:
        import ase.io
        from ase.calculators.singlepoint import SinglePointCalculator

        frame, target = atoms.copy(), self._target
        frame.calc = SinglePointCalculator(frame, **results)
        if isinstance(target, str | os.PathLike) and Path(target).suffix in (".xyz", ".extxyz"):
            ase.io.write(target, frame, "extxyz", append=self._append)
        elif isinstance(target, str | os.PathLike):
            with ase.io.Trajectory(target, "a" if self._append else "w") as trajectory:
                trajectory.write(frame)
        elif target is not None:
            target.write(frame)
        self._append = True


class Restart:
    """An NPZ file of the positions, the cell, the model's Hessian, the radius and the steps."""

    def __init__(self, file: str | os.PathLike | None):
        self._path = None if file is None else locate(file)

    def save(self, structure: Structure, hessian: np.ndarray, radius: float, steps: int) -> None:
        if self._path is None:
            return
        state: dict[str, Any] = {
            "positions": structure.template.positions,
            "cell": structure.template.cell.array,
            "hessian": hessian,
            "radius": radius,
            "steps": steps,
        }
        with replacing(self._path) as draft, open(draft, "wb") as stream:
            np.savez(stream, **_marks(structure), **state)

    def load(self, structure: Structure) -> tuple | None:
        """The saved cell counts only where a filter lets the cell change."""
        if self._path is None or not self._path.exists() or self._path.stat().st_size == 0:
            return None
        try:
            with np.load(self._path) as data:
                marks = _marks(structure)
                fits = all(np.array_equal(data[name], marks[name]) for name in marks)
                fits = fits and len(data["hessian"]) == structure.x0.size
                state = (
                    data["positions"],
                    data["cell"] if fits and structure.strain else structure.template.cell.array,
                    data["hessian"],
                    float(data["radius"]),
                    int(data["steps"]),
                )
        except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
            raise ValueError(
                f"{self._path} is not a restart file of {_NAME}. Give another name, or delete it."
            ) from None
        if not fits:
            raise ValueError(
                f"{self._path} was written for other atoms, other fixed ones or another filter, "
                "or by a newer jaxhisd. Give another name, or delete it to start afresh."
            )
        return state


def _marks(structure: Structure) -> dict[str, Any]:
    numbers = structure.template.numbers
    return {"format": _RESTART_FORMAT, "numbers": numbers, "free": structure.free}
