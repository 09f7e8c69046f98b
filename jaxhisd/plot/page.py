"""The HTML report: a landscape's data, put into a page with its script and style."""

import base64
import json
import math
import re
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

from jaxhisd.landscape.graph import Landscape
from jaxhisd.landscape.storage.store_file import File, explained, is_store, locate, replacing
from jaxhisd.plot import style
from jaxhisd.plot.depiction import Depiction, bonds
from jaxhisd.plot.inputs import checked_landscape, coordinate_names, states_of
from jaxhisd.plot.layers import arrange

# The page is for looking, and these keep it small; an export holds every digit.
_MOST_COORDINATES = 128
_MOST_PIXELS = 128  # along each side
_MOST_SAMPLES = 512  # along a line
_STABLE_EIGENVALUES = 12


def report(landscape: Landscape, file: File) -> Path:
    """Write one HTML file in which to browse the landscape, and return its path.

    Click a point for its state, energy, spectrum and neighbours; filter by index. The page loads
    nothing else, so it works offline. Writing it needs no display.

    >>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
    >>> hs.plot.report(land, "butterfly.html").name
    'butterfly.html'
    """
    checked_landscape(landscape)
    path = locate(file)
    with explained(path):
        if is_store(path):
            raise ValueError(f"{path} is a jaxhisd store; write the report to another file.")
    data = json.dumps(_data(landscape), allow_nan=False, separators=(",", ":"))
    parts = {
        # Without a "<", no name can close the script element or open a comment in it.
        "data": data.replace("<", "\\u003c"),
        "style": _asset("report.css"),
        "script": _asset("state.js") + _asset("report.js"),
    }
    page = re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], _asset("report.html"))
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return path


def _asset(name: str) -> str:
    return resources.files("jaxhisd.plot").joinpath(name).read_text(encoding="utf-8")


def _rounded(values: Any, digits: int) -> Any:
    if np.ndim(values):
        return [_rounded(value, digits) for value in values]
    return float(f"{values:.{digits}g}") if math.isfinite(values) else None


def _data(landscape: Landscape) -> dict[str, Any]:
    header, states = landscape._contents.header, states_of(landscape)
    depiction = Depiction(header.layout, header.state, states, header.species)
    listed = header.layout.size <= _MOST_COORDINATES
    points = []
    for point, x, place in zip(landscape.points, states, arrange(landscape), strict=True):
        spectrum = np.asarray(point.eigenvalues)[
            : point.index + point.nullity + _STABLE_EIGENVALUES
        ]
        points.append(
            {
                "index": int(point.index),
                "energy": _rounded(point.energy, 10),
                "nullity": int(point.nullity),
                "residual": _rounded(point.residual, 2),
                "hits": int(point.hits),
                "real": _rounded(spectrum.real, 6),
                "imag": _rounded(spectrum.imag, 6) if spectrum.imag.any() else [],
                "place": _rounded(place, 5),
                "x": _rounded(x, 8) if listed else [],
                **_picture(depiction, x),
            }
        )
    return {
        "name": landscape.name,
        "about": [str(text) for text in (header.kind, header.space, header.symmetry) if text],
        "size": header.layout.size,
        "kind": header.kind,
        "evidence": str(landscape.evidence),
        "layers": [
            {
                "index": int(index),
                "count": count,
                "colour": style.colour(index),
                "shape": style.shape(index).round(3).tolist(),
            }
            for index, count in landscape.counts().items()
        ],
        "names": coordinate_names(header.layout) if listed else [],
        "depiction": _about_pictures(depiction),
        "points": points,
        "edges": [[int(e.source), int(e.target), e.kind] for e in landscape.edges],
    }


def _about_pictures(depiction: Depiction) -> dict[str, Any]:
    about = {key: getattr(depiction, key) for key in ("form", "caption", "low", "high")}
    if depiction.form == "image":
        about["shape"] = depiction.shown(np.zeros(depiction.layout.size)).shape
        about["colours"] = colormaps[depiction.colour_map](np.arange(256), bytes=True).tolist()
    if depiction.form == "particles":
        about["spacing"], about["species"] = depiction.spacing, depiction.species
        about["tints"] = np.take(style.TINTS, depiction.species_numbers(), mode="wrap").tolist()
    return about


def _picture(depiction: Depiction, x: np.ndarray) -> dict[str, Any]:
    shown = depiction.shown(x)
    if depiction.form == "particles":
        return {"balls": shown.round(4 - int(math.log10(depiction.high))).tolist(),
                "sticks": bonds(shown).tolist()}  # fmt: skip
    if depiction.form == "lines":
        return {"lines": _rounded(shown[:, :: math.ceil(shown.shape[1] / _MOST_SAMPLES)], 6)}
    if depiction.form == "image":
        across, up = (math.ceil(n / _MOST_PIXELS) for n in shown.shape)
        rows = shown[::across, ::up].T[::-1]
        shades = np.round(255 * (rows - depiction.low) / (depiction.high - depiction.low))
        pixels = base64.b64encode(shades.astype(np.uint8).tobytes()).decode()
        return {"width": rows.shape[1], "pixels": pixels}
    return {}
