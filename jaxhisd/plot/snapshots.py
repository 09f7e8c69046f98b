"""What matplotlib draws for the report, as images that a page can hold. No pyplot is involved."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxhisd.landscape.graph import Landscape
from jaxhisd.plot import style
from jaxhisd.plot.depiction import Depiction
from jaxhisd.plot.pictures import panel, scale
from jaxhisd.plot.terrain import Scene

_SIDE = 2.2  # inches, for the 220 CSS pixels of a state's height
_SURFACE = 8.0, 6.0


def _encoded(figure: Figure, dpi: float) -> str:
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format="webp", dpi=dpi, bbox_inches=figure.bbox_inches, facecolor="white",
        pil_kwargs={"quality": 85},
    )  # fmt: skip
    return "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode()


def picture(depiction: Depiction, x: np.ndarray, index: int, pixels: int) -> str:
    """A square without axes, `pixels` a side."""
    figure = Figure((_SIDE / 2, _SIDE / 2))
    panel(figure.add_axes((0, 0, 1, 1)), depiction, style.colour(index), small=True)(x)
    return _encoded(figure, 2 * pixels / _SIDE)


def own_picture(depiction: Depiction, x: np.ndarray, pixels: int) -> str:
    """What the user's function draws, with its axes, `pixels` high."""
    figure = Figure((3.4, _SIDE), layout="constrained")
    panel(figure.add_subplot(), depiction, style.INK)(x)
    return _encoded(figure, pixels / _SIDE)


def key(depiction: Depiction) -> str:
    """The scale that goes beside a `picture` of a field."""
    figure = Figure((1.2, _SIDE))
    unseen = figure.add_axes((0, 0, 1, 1), visible=False)
    panel(unseen, depiction, style.INK)
    bounds = (0.12, 0.2, 0.36, 0.76) if depiction.form == "complex" else (0.1, 0.04, 0.12, 0.92)
    scale(figure.add_axes(bounds), unseen, depiction)
    return _encoded(figure, 200)


def surface(landscape: Landscape, system: Any, args: Any) -> dict[str, Any]:
    """The ground as an image, and where points and descents lie on it, in hundredths of an inch."""
    scene = Scene(system, landscape, (), None, None, args)
    figure = Figure(_SURFACE, dpi=100)
    ax = figure.add_axes((0.12, 0.09, 0.73, 0.89))
    scene.draw_ground(ax)
    ax.set_title("")

    def on_page(xy: np.ndarray) -> list[Any]:
        """None marks a gap in a line, as where it leaves the axes."""
        pixels = ax.transData.transform(xy)
        frame = ax.bbox.padded(1)
        return [
            [round(x, 1), round(figure.bbox.height - y, 1)] if frame.contains(x, y) else None
            for x, y in pixels.tolist()
        ]

    return {
        "places": on_page(scene.place(scene.states)),
        "descents": [
            [int(edge.source), int(edge.target), on_page(scene.line(track))]
            for edge, track in scene.descents
        ],
        "size": [figure.bbox.width, figure.bbox.height],
        "ground": _encoded(figure, 200),
        "hasSystem": system is not None,
    }
