"""A landscape in the formats that other programs read."""

import csv
import json
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhisd.landscape.storage.evidence import Evidence
from jaxhisd.landscape.storage.records import Contents, hull
from jaxhisd.landscape.storage.store_file import File, locate, replacing
from jaxhisd.landscape.storage.store_layout import describe
from jaxhisd.landscape.storage.xyz import write_xyz
from jaxhisd.problem.layout import Layout

_SCALARS = {
    "id": int,
    "index": int,
    "energy": float,
    "nullity": int,
    "residual": float,
    "hits": int,
}


def export(contents: Contents, file: File, format: str | None = None) -> None:
    """Write a landscape in one of `FORMATS`, by default the one that the suffix of `file` names.

    CSV and XYZ hold the points only; the other formats hold the edges too.
    """
    writer = chosen_writer(_WRITERS, file, format)
    with replacing(locate(file)) as draft:
        writer(contents, draft)


def chosen_writer(writers: dict[str, Callable], file: File, format: str | None) -> Callable:
    """The one for this format or suffix."""
    locate(file)  # explains what is no name of a file
    chosen = Path(file).suffix if format is None else format
    writer = writers.get(str(chosen).lower().removeprefix("."))
    if writer is None:
        problem = f"the suffix of {file}" if format is None else f"format={format!r}"
        raise ValueError(
            f"No export format matches {problem}. Use one of {', '.join(writers)}, "
            "as the suffix or as format; for a file that hs.load reads, use save."
        )
    return writer


def states_as_json(layout: Layout, x: np.ndarray) -> dict[str, Any]:
    """JSON has no complex numbers, so the imaginary parts stand apart."""
    leaves = jax.tree.leaves(layout.unflatten(x))
    parts = {"x": np.real, "x_imag": np.imag} if layout.is_complex else {"x": np.real}
    return {key: _nest(describe(layout), map(part, leaves)) for key, part in parts.items()}


def as_json(contents: Contents) -> dict[str, Any]:
    """The landscape as values that strict JSON can hold: NaN and infinities become None."""
    about, layout = _about(contents), contents.header.layout
    points = []
    for point in contents.records:
        entry = {**_scalars(point), "copies": plain(point.copies)}
        entry |= states_as_json(layout, point.x)
        entry["eigenvalues"] = [_number(v) for v in np.real(point.eigenvalues)]
        if about["kind"] == "field":
            entry["eigenvalues_imag"] = [_number(v) for v in np.imag(point.eigenvalues)]
        if (enclosure := contents.enclosure(point)) is not None:
            entry["enclosure"] = _corners(*enclosure)
        points.append(entry)
    edges = [
        {"source": int(e.source), "target": int(e.target), "kind": e.kind, "branch": int(e.branch)}
        for e in contents.linked_edges()
    ]
    return {**about, "points": points, "edges": edges}


def _about(contents: Contents) -> dict[str, Any]:
    header = contents.header
    evidence = Evidence.of(contents)
    undecided = [{"cause": one.cause, **_corners(*hull(one.boxes))} for one in evidence.undecided]
    signs = {key: plain(value) for key, value in vars(evidence).items() if key[0] != "_"}
    box = None if contents.proof is None else _corners(*contents.proof.box)
    keys = ("name", "kind", "dtype", "space", "symmetry", "state")
    return {
        **{key: str(getattr(header, key)) for key in keys},
        "species": list(header.species),
        "layout": describe(header.layout),
        "complex": list(header.layout.complex_leaves),
        "counts": {str(index): n for index, n in contents.counts().items()},
        "evidence": signs | {"box": box, "undecided": undecided},
    }


def _corners(lower: np.ndarray, upper: np.ndarray) -> dict[str, list[float]]:
    return {"lower": lower.tolist(), "upper": upper.tolist()}


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return _number(value) if isinstance(value, float) else value


def _scalars(point: Any) -> dict[str, Any]:
    return {key: plain(kind(getattr(point, key))) for key, kind in _SCALARS.items()}


def _nest(node: Any, leaves: Iterator[np.ndarray]) -> Any:
    """A state as nested lists and dicts, following the description of its layout."""
    if node is None:
        return None
    [(kind, items)] = node.items()
    if kind == "array":
        return next(leaves).tolist()
    if kind in ("list", "tuple"):
        return [_nest(item, leaves) for item in items]
    return {str(key): _nest(item, leaves) for key, item in items}


def columns(layout: Layout) -> Iterator[str]:
    """A name for each coordinate, such as x[0], x.weights[2][1] or x[0].imag."""
    names = _leaf_names(describe(layout), "x")
    for name, shape, paired in zip(names, layout.shapes, layout.complex_leaves, strict=True):
        for position in np.ndindex(*shape):
            entry = name + "".join(f"[{i}]" for i in position)
            yield from (f"{entry}.real", f"{entry}.imag") if paired else (entry,)


def _leaf_names(node: Any, prefix: str) -> Iterator[str]:
    if node is None:
        return
    [(kind, items)] = node.items()
    if kind == "array":
        yield prefix
        return
    for key, item in enumerate(items) if kind in ("list", "tuple") else items:
        yield from _leaf_names(
            item, prefix + (f"[{key}]" if isinstance(key, int) else f".{_word(key)}")
        )


def _word(text: str) -> str:
    """Percent-escape all but letters and digits: no reader can split this or see a formula."""

    def escape(match: re.Match[str]) -> str:
        return "".join(f"%{byte:02X}" for byte in match[0].encode(errors="surrogatepass"))

    return re.sub(r"\W", escape, text)


def _printable(text: str) -> str:
    """Replace the characters that XML cannot hold even when escaped."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text)


def _write_json(contents: Contents, path: Path) -> None:
    path.write_text(json.dumps(as_json(contents), allow_nan=False) + "\n", encoding="ascii")


def _proof_flags(contents: Contents) -> list[dict[str, bool]]:
    """What a table's row for each point can say of a proof: nothing, if there is none."""
    if contents.proof is None:
        return [{} for _ in contents.records]
    proved, enclosures = Evidence.of(contents).proved, contents.proof.enclosures
    return [{"enclosed": point.id in enclosures, "proved": proved} for point in contents.records]


def _write_csv(contents: Contents, path: Path) -> None:
    # Programs take all columns after `hits` for the coordinates, so new ones go before it.
    proof = _proof_flags(contents)
    names = [*list(_SCALARS)[:-1], "copies", *(proof[0] if proof else ()), "hits"]
    with open(path, "w", encoding="utf-8", newline="") as stream:
        rows = csv.writer(stream)
        rows.writerow([*names, *columns(contents.header.layout)])
        for point, flags in zip(contents.records, proof, strict=True):
            values = _scalars(point) | {"copies": plain(point.copies)} | flags
            rows.writerow([*(values[name] for name in names), *point.x.tolist()])


def _write_graphml(contents: Contents, path: Path) -> None:
    import networkx

    data = as_json(contents)
    graph = networkx.MultiDiGraph()
    graph.graph.update({k: _printable(data[k]) for k in ("name", "kind", "space", "symmetry")})
    if contents.proof:
        evidence = data["evidence"]
        graph.graph.update(proved=evidence["proved"], undecided=json.dumps(evidence["undecided"]))
    for point in data["points"]:
        known = [key for key in (*_SCALARS, "copies") if key != "id" and point[key] is not None]
        parts = {
            key: json.dumps(point[key]) for key in ("x", "x_imag", "enclosure") if key in point
        }
        graph.add_node(point["id"], **{key: point[key] for key in known}, **parts)
    for number, edge in enumerate(data["edges"]):
        # The key becomes the edge's id, which GraphML wants unique in the whole file.
        graph.add_edge(edge.pop("source"), edge.pop("target"), key=f"e{number}", **edge)
    with open(path, "wb") as stream:
        networkx.write_graphml_xml(graph, stream)


def _arrays(contents: Contents) -> dict[str, Any]:
    header, records, edges = contents.header, contents.records, contents.linked_edges()
    layout = header.layout
    x = np.array([r.x for r in records], None if records else header.dtype).reshape(-1, layout.size)
    spectra = [np.asarray(point.eigenvalues) for point in contents.records]
    dtype = np.result_type(header.dtype, *{spectrum.dtype for spectrum in spectra})
    eigenvalues = np.full((len(spectra), max(map(len, spectra), default=0)), np.nan, dtype)
    for row, spectrum in zip(eigenvalues, spectra, strict=True):
        row[: len(spectrum)] = spectrum
    proof = {}
    if contents.proof:
        proof["enclosure"] = np.full((len(records), 2, layout.size), np.nan)
        for number, corners in contents.proof.enclosures.items():
            proof["enclosure"][number] = corners
    return {
        **proof,
        **{k: np.array([getattr(p, k) for p in records], kind) for k, kind in _SCALARS.items()},
        "copies": np.array([np.nan if p.copies is None else p.copies for p in records], float),
        "x": layout.unflatten(x) if layout.is_array else x,
        "eigenvalues": eigenvalues,
        "edges": np.array([(e.source, e.target) for e in edges], int).reshape(-1, 2),
        "edge_kind": np.array([e.kind for e in edges], str),
        "edge_branch": np.array([e.branch for e in edges], int),
        "name": _printable(header.name),
        "about": json.dumps(_about(contents), allow_nan=False),
    }


def _write_npz(contents: Contents, path: Path) -> None:
    with open(path, "wb") as stream:
        np.savez_compressed(stream, **_arrays(contents))


def _write_mat(contents: Contents, path: Path) -> None:
    from scipy.io import savemat

    arrays = _arrays(contents)
    arrays["edge_kind"] = arrays["edge_kind"].astype(object)  # a cell array, so not padded
    with open(path, "wb") as stream:
        savemat(stream, arrays, oned_as="column")


def _write_xyz(contents: Contents, path: Path) -> None:
    pairs = zip(contents.records, _proof_flags(contents), strict=True)
    scalars = [{**_scalars(point), "copies": point.copies, **flags} for point, flags in pairs]
    write_xyz(contents, [point.x for point in contents.records], scalars, path)


_WRITERS: dict[str, Callable[[Contents, Path], None]] = {
    "json": _write_json,
    "csv": _write_csv,
    "graphml": _write_graphml,
    "npz": _write_npz,
    "mat": _write_mat,
    "xyz": _write_xyz,
    "extxyz": _write_xyz,
}
FORMATS = tuple(_WRITERS)
