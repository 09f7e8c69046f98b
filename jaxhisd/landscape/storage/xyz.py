"""States of particles as frames of extended XYZ."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from jaxhisd.landscape.storage.records import Contents
from jaxhisd.problem.atoms.strain import ROWS, stretch_of

_ELEMENTS = re.compile(
    "H|He|Li|Be|B|C|N|O|F|Ne|Na|Mg|Al|Si|P|S|Cl|Ar|K|Ca|Sc|Ti|V|Cr|Mn|Fe|Co|Ni|Cu|Zn|Ga|Ge|As|Se|"
    "Br|Kr|Rb|Sr|Y|Zr|Nb|Mo|Tc|Ru|Rh|Pd|Ag|Cd|In|Sn|Sb|Te|I|Xe|Cs|Ba|La|Ce|Pr|Nd|Pm|Sm|Eu|Gd|Tb|"
    "Dy|Ho|Er|Tm|Yb|Lu|Hf|Ta|W|Re|Os|Ir|Pt|Au|Hg|Tl|Pb|Bi|Po|At|Rn|Fr|Ra|Ac|Th|Pa|U|Np|Pu|Am|Cm|"
    "Bk|Cf|Es|Fm|Md|No|Lr|Rf|Db|Sg|Bh|Hs|Mt|Ds|Rg|Cn|Nh|Fl|Mc|Lv|Ts|Og"
)


class _Frame(NamedTuple):
    """What all frames share."""

    labels: list[str]
    free: np.ndarray
    positions: np.ndarray  # those of the free particles are filled in
    cell: np.ndarray = np.zeros((3, 3))
    pbc: np.ndarray = np.zeros(3, bool)
    strain_length: float | None = None  # where each state ends in a strain

    def at(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions and the cell."""
        positions = self.positions.copy()
        if self.strain_length is None:
            x = state.reshape(self.free.sum(), -1)
            positions[self.free, : x.shape[1]] = x
            return positions, self.cell
        x = state.reshape(-1, 3)
        positions[self.free], stretch = x[:-ROWS], stretch_of(x, self.strain_length)
        return positions @ stretch, self.cell @ stretch


def write_xyz(contents: Contents, states: Any, scalars: list[dict[str, Any]], path: Path) -> None:
    """A frame for each flat state, with its `scalars` on the comment line."""
    stored = contents.progress.settings.get("atoms")
    frame = _of_particles(contents) if stored is None else _of_atoms(contents, stored)
    if not contents.records:
        raise ValueError("XYZ cannot hold a landscape without points; export to .json instead.")
    symbols = [label if _ELEMENTS.fullmatch(label) else "X" for label in frame.labels]
    properties, columns = "species:S:1:pos:R:3", []
    if not frame.free.all():
        properties += ":move_mask:L:1"
        columns.append(_flags(frame.free))
    if symbols != frame.labels:  # readers insist on chemical symbols
        properties += ":label:S:1"
        columns.append([quote(s, safe="", errors="surrogatepass") or "X" for s in frame.labels])
    closing = f'pbc="{" ".join(_flags(frame.pbc))}" name={_quoted(contents.header.name)}'
    with open(path, "w", encoding="ascii") as stream:
        for state, values in zip(states, scalars, strict=True):
            positions, cell = frame.at(state)
            lattice = " ".join(map(str, cell.ravel().tolist()))
            opening = f'Lattice="{lattice}" ' * bool(cell.any()) + f"Properties={properties}"
            known = " ".join(f"{k}={v}" for k, v in values.items() if v is not None)
            stream.write(f"{len(symbols)}\n{opening} {known} {closing}\n")
            for symbol, place, *rest in zip(symbols, positions.tolist(), *columns, strict=True):
                stream.write(" ".join([symbol, *map(str, place), *rest]) + "\n")


def _of_particles(contents: Contents) -> _Frame:
    header = contents.header
    shape = header.layout.real.shapes[0] if header.layout.is_array else ()
    if header.state != "particles" or shape[1:] not in ((2,), (3,)):
        raise ValueError(
            "XYZ holds particles, with x of shape (n, 2) or (n, 3), and these states are "
            "something else; export to .npz or .json instead."
        )
    labels = list(header.species or ("X",) * shape[0])
    if len(labels) != shape[0]:
        raise ValueError(
            f"There are {len(labels)} species for {shape[0]} particles; give one each."
        )
    return _Frame(labels, np.ones(shape[0], bool), np.zeros((shape[0], 3)))


def _of_atoms(contents: Contents, stored: Any) -> _Frame:
    try:
        free, labels = np.array(stored["free"], bool), list(map(str, stored["symbols"]))
        positions = np.zeros((len(labels), 3))
        positions[~free] = np.array(stored["fixed"], float).reshape(-1, 3)
        cell, pbc = np.array(stored["cell"], float), np.array(stored["pbc"], bool)
        length = float(stored["strain_length"]) if "strain_length" in stored else None
        rows = free.sum() + ROWS * (length is not None and 0 < length < np.inf)
        sizes = free.shape, 3 * rows, cell.shape, pbc.shape
        if sizes == ((len(labels),), contents.header.layout.size, (3, 3), (3,)):
            return _Frame(labels, free, positions, cell, pbc, length)
    except (KeyError, IndexError, TypeError, ValueError):
        pass
    raise ValueError(
        "The stored cell and fixed atoms are damaged; export to .npz or .json instead."
    )


def _flags(values: np.ndarray) -> list[str]:
    return ["T" if value else "F" for value in values]


def _quoted(text: str) -> str:
    """Quote a value. What could pass for a number or a flag, or break the line, goes as JSON."""
    ambiguous = re.match(r"(t|f|true|false|nan|inf|infinity)\b", text, re.IGNORECASE)
    if ambiguous or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_ ().-]*", text):
        text = "_JSON " + json.dumps(text)
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
