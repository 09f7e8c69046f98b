"""Asking an ASE calculator for its results. A worker runs this too, so it does not import JAX."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


def consistent_energy(atoms: Any) -> float:
    """With smeared occupations, the forces are the slope of the free energy."""
    try:
        return atoms.get_potential_energy(force_consistent=True, apply_constraint=False)
    except (NotImplementedError, KeyError, TypeError):  # calculators refuse it in all these ways
        return atoms.get_potential_energy(apply_constraint=False)


def results_of(atoms: Any, stress: bool) -> dict:
    """All that the calculator is asked for. The stress comes first, since it brings the rest."""
    results = {"stress": atoms.get_stress(apply_constraint=False)} if stress else {}
    forces = atoms.get_forces(apply_constraint=False)
    return results | {"forces": forces, "energy": consistent_energy(atoms)}


def takes_batches(calculator: Any) -> bool:
    return callable(getattr(calculator, "get_batch_results", None))


@dataclass
class Calculation:
    """The results for atoms that come without a calculator, or for a list of them."""

    calculator: Any
    stress: bool

    def __call__(self, atoms: Any) -> Any:
        if not isinstance(atoms, list):
            atoms.calc = self.calculator
            return results_of(atoms, self.stress)
        if not takes_batches(self.calculator):
            raise TypeError(
                "batch needs a calculator with a method get_batch_results(images), which returns "
                'a dict with "energy" and "forces" for each image. Add one, or leave batch out.'
            )
        return _checked(self.calculator.get_batch_results(atoms), atoms, self.stress)


def _checked(batch: Any, images: list, stress: bool) -> list[dict]:
    shapes = {"forces": (len(images[0]), 3)} | ({"stress": (6,)} if stress else {})

    def fits(results: Any) -> bool:
        complete = isinstance(results, dict) and "energy" in results
        return complete and all(np.shape(results.get(key)) == shapes[key] for key in shapes)

    listed = isinstance(batch, Sequence) and len(batch) == len(images)
    if not (listed and all(map(fits, batch))):
        arrays = " and ".join(f'"{key}" of shape {shape}' for key, shape in shapes.items())
        raise ValueError(
            f"get_batch_results must return a list with a dict for each of its {len(images)} "
            f'images, holding "energy" and {arrays}.'
        )
    return [_in_float64(results, shapes) for results in batch]


def _in_float64(results: dict, arrays: Iterable[str]) -> dict:
    energy = np.asarray(results.get("free_energy", results["energy"]), float).item()
    return {key: np.array(results[key], float) for key in arrays} | {"energy": energy}
