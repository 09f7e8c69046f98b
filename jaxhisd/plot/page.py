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
from jaxhisd.landscape.storage.store_file import File, locate, replacing, require_replaceable
from jaxhisd.plot import snapshots, style
from jaxhisd.plot.chart import FONT, LEADING, MOST_NODES, Chart
from jaxhisd.plot.depiction import Depiction, Draw, bonds, depictions
from jaxhisd.plot.descents import own_problem
from jaxhisd.plot.inputs import checked_landscape, coordinate_names, lowest_of_each_index, states_of
from jaxhisd.plot.layers import arrange

# The page is for looking, and these keep it small; an export holds every digit.
_MOST_COORDINATES = 128
_MOST_PIXELS = 128  # along each side
_MOST_SAMPLES = 512  # along a line
_MOST_RENDERED = 300  # pictures of fields, or from the user's function
_STABLE_EIGENVALUES = 12


def report(
    landscape: Landscape, file: File, *, draw: Draw = None, system: Any = None, args: Any = None
) -> Path:
    """Write one HTML file in which to browse the landscape, and return its path.

    Click a point for its state, energy, spectrum and neighbours; filter by index. The page loads
    nothing else, so it works offline. Writing it needs no display.

    Args:
        draw: A function `draw(ax, x)` or the name of a ready picture, as for `gallery`.
        system, args: For the surface and descents of two unknowns. A landscape from `explore`
            knows its own, but a black box is called only if it is given here.

    >>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
    >>> hs.plot.report(land, "butterfly.html").name
    'butterfly.html'
    """
    checked_landscape(landscape)
    path = locate(file)
    require_replaceable(path)
    if system is None and args is not None:
        raise TypeError("args needs its system; pass system= as well.")
    content = _data(landscape, draw)
    if landscape.points and landscape._contents.header.layout.size == 2:
        content["surface"] = snapshots.surface(landscape, _system(landscape, system), args)
    data = json.dumps(content, allow_nan=False, separators=(",", ":"))
    parts = {
        # Without a "<", no name can close the script element or open a comment in it.
        "data": data.replace("<", "\\u003c"),
        "style": _asset("report.css"),
        "script": "".join(map(_asset, ["state.js", "sheets.js", "report.js"])),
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


def _system(landscape: Landscape, given: Any) -> Any:
    if given is not None:
        return given
    problem = own_problem(landscape)
    # A surface takes thousands of calls, which nobody should pay for unawares.
    return None if problem is None or problem.system.on_host else problem


def _data(landscape: Landscape, draw: Draw) -> dict[str, Any]:
    header, states = landscape._contents.header, states_of(landscape)
    depiction = Depiction(header, states, draw)
    rendered = _rendered(landscape, depiction, states)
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
                "copies": point.copies,
                "real": _rounded(spectrum.real, 6),
                "imag": _rounded(spectrum.imag, 6) if spectrum.imag.any() else [],
                "place": _rounded(place, 5),
                "x": _rounded(x, 8) if listed else [],
                "picture": rendered.get(point.id),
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
        "map": _map(landscape, states, draw) if points else None,
    }


def _rendered(landscape: Landscape, depiction: Depiction, states: np.ndarray) -> dict[int, str]:
    """By id, the pictures that the page's script cannot draw from numbers."""
    points = lowest_of_each_index(landscape.points, _MOST_RENDERED)
    pixels = 330 if len(points) <= MOST_NODES else 220
    if depiction.form == "own":
        return {p.id: snapshots.own_picture(depiction, states[p.id], pixels) for p in points}
    if depiction.look:
        return {p.id: snapshots.picture(depiction, states[p.id], p.index, pixels) for p in points}
    return {}


def _map(landscape: Landscape, states: np.ndarray, draw: Draw) -> dict[str, Any]:
    """In hundredths of a picture, with y downwards."""

    def on_page(xy: Any) -> Any:
        return np.round(np.multiply(xy, [100, -100]), 1).tolist()

    shown = lowest_of_each_index(landscape.points, MOST_NODES)
    chart, states = Chart(landscape, shown), states[[point.id for point in shown]]
    pictures = depictions(landscape._contents.header, states, draw)
    (left, right), (bottom, top) = chart.box
    return {
        "box": on_page([left, top]) + on_page([right - left, bottom - top]),
        "levels": [[int(index), -100 * y] for index, y in chart.levels.items()],
        "font": 100 * FONT,
        "leading": 100 * LEADING,
        "labelOffset": on_page(chart.label_offset),
        "labelsBelow": bool(chart.labels_below),
        "nodes": [
            {
                "id": int(node.point.id),
                "at": on_page([node.x, node.y]),
                "label": node.label,
                # A field's point has its picture already.
                "picture": None if how.look else snapshots.picture(how, x, node.point.index, 200),
            }
            for node, x, how in zip(chart.nodes, states, pictures, strict=True)
        ],
        "arrows": [
            arrow._asdict() | {"curve": on_page(arrow.curve), "head": on_page(arrow.head)}
            for arrow in sorted(chart.arrows, key=lambda arrow: not arrow.shortcut)
        ],
    }


def _about_pictures(depiction: Depiction) -> dict[str, Any]:
    if depiction.form == "own":
        return {"form": "rendered", "caption": ""}
    if depiction.look:
        caption = f"{depiction.look.reading} The first axis runs across."
        return {"form": "rendered", "caption": caption, "key": snapshots.key(depiction)}
    about = {key: getattr(depiction, key) for key in ("form", "caption", "low", "high")}
    if depiction.curves:
        about["caption"] = "{} (solid), {} (dashed) and {} (dotted)".format(*depiction.curves)
    if depiction.form == "image":
        about["shape"] = depiction.shown(np.zeros(depiction.layout.size)).shape
        about["colours"] = colormaps[depiction.colour_map](np.arange(256), bytes=True).tolist()
    if depiction.form == "particles":
        about["spacing"], about["species"] = depiction.spacing, depiction.species
        about["tints"] = np.take(style.TINTS, depiction.species_numbers(), mode="wrap").tolist()
    return about


def _picture(depiction: Depiction, x: np.ndarray) -> dict[str, Any]:
    shown = depiction.shown(x)
    if depiction.form == "bars" and len(x) > _MOST_COORDINATES:
        return {"x": _rounded(x, 4)}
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
