"""One state in one set of axes, and the key to its colours."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxhisd.plot import canvas, fields, style
from jaxhisd.plot.depiction import Depiction, bonds
from jaxhisd.plot.inputs import coordinate_names

Show = Callable[[np.ndarray], None]

_MOST_GLYPHS, _FEW_GLYPHS = 16, 12  # along a side
# The length, in spacings, and the head, in widths.
_GLYPHS: dict[Any, tuple[float, dict[str, Any]]] = {
    "line": (0.74, {"headwidth": 1, "headlength": 0, "headaxislength": 0}),
    "arrow": (0.95, {"headwidth": 3.6, "headlength": 3.6, "headaxislength": 3.2}),
}
_FAINT = 1e-3  # of the largest modulus; the phase of anything less is left blank
_PHASES = [-np.pi, 0, np.pi], ["−π", "0", "π"]
_DASHES: tuple[Any, ...] = "solid", "dashed", "dotted"
_BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "fontsize": "small",
}


def panel(ax: Axes, depiction: Depiction, colour: str, small: bool = False) -> Show:
    """Set up the axes, and return the function that shows a flat state in them.

    A `small` picture has no ticks, labels or frame, and fewer lines or arrows.
    """
    ax.tick_params(labelsize="small")
    if depiction.form == "own":
        show = _own(ax, depiction)
    else:
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axis.label.set_fontsize("small")
        if depiction.look:
            show = _field(ax, depiction, depiction.look, _FEW_GLYPHS if small else _MOST_GLYPHS)
        else:
            draw = {"particles": _particles, "image": _image, "lines": _lines, "bars": _bars}
            show = draw[depiction.form](ax, depiction, colour)

    def show_flat(x: np.ndarray) -> None:
        show(depiction.shown(x))
        if small:
            ax.set_axis_off()
            ax.set_title("")

    return show_flat


def has_scale(depiction: Depiction) -> bool:
    return depiction.form == "image" or depiction.look is not None


def has_key(depiction: Depiction) -> bool:
    return has_scale(depiction) or bool(depiction.curves) or _has_species(depiction)


def _has_species(depiction: Depiction) -> bool:
    return depiction.form == "particles" and len(set(depiction.species)) > 1


def scale(bar: Axes, picture: Axes, depiction: Depiction) -> None:
    """Fill `bar` with the key to the colours of `picture`."""
    if depiction.form == "complex":
        phase, density = np.meshgrid(np.linspace(-np.pi, np.pi, 64), np.linspace(0, 1, 64))
        extent = -np.pi, np.pi, 0, depiction.high
        colours = fields.phase_colours(phase, density)
        bar.imshow(colours, origin="lower", extent=extent, aspect="auto")
        bar.set_xticks(*_PHASES)
        bar.set_xlabel("phase", fontsize="small")
        bar.yaxis.set(ticks_position="right", label_position="right")
    else:
        bar.figure.colorbar(picture.images[-1], cax=bar)
    if depiction.form == "phase":
        bar.set_yticks(*_PHASES)
    else:
        bar.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    bar.set_ylabel(depiction.caption, fontsize="small")
    bar.tick_params(labelsize="small")


def explain(picture: Axes, depiction: Depiction, beside: Axes, bar: Axes | None = None) -> None:
    """The key to colours, curves or species, once for all panels. `bar` is room for a scale."""
    if has_scale(depiction):
        width = 0.24 if depiction.form == "complex" else 0.06
        scale(bar or beside.inset_axes((1.08, 0, width, 1)), picture, depiction)
    elif depiction.curves:
        beside.legend(
            [Line2D([], [], color=style.INK, linestyle=dashes) for dashes in _DASHES],
            depiction.curves, **_BESIDE,
        )  # fmt: skip
    elif _has_species(depiction):
        kinds = list(dict.fromkeys(depiction.species))[: len(style.TINTS)]
        look: dict[str, Any] = {"marker": "o", "linestyle": "", "markeredgecolor": style.INK}
        key = beside.legend(
            [Line2D([], [], color=tint, **look) for tint in style.TINTS[: len(kinds)]],
            ["?"] * len(kinds), **_BESIDE,
        )  # fmt: skip
        # Set afterwards, because a legend skips a label that starts with an underscore.
        for text, kind in zip(key.get_texts(), kinds, strict=True):
            text.set(text=canvas.shorten(kind, 12), **canvas.LITERAL)


def _particles(ax: Axes, depiction: Depiction, colour: str) -> Show:
    tints = np.take(style.TINTS, depiction.species_numbers(), mode="wrap")
    sticks = LineCollection([], colors=style.GREY, linewidths=1.5, zorder=1)
    balls = EllipseCollection(
        [], [], 0, units="xy", offsets=np.empty((0, 2)), offset_transform=ax.transData,
        edgecolors=style.INK, linewidths=0.6, zorder=2,
    )  # fmt: skip
    ax.add_collection(sticks, autolim=False)
    ax.add_collection(balls, autolim=False)
    limits = depiction.low, depiction.high
    across, up = ("x", "y") if depiction.layout.shapes[0][1] == 2 else ("view x", "view y")
    ax.set(xlim=limits, ylim=limits, aspect="equal", xlabel=across, ylabel=up)

    def show(x: np.ndarray) -> None:
        depth = x[:, 2] if x.shape[1] == 3 else np.zeros(len(x))
        order = np.argsort(depth, kind="stable")
        widths = 0.42 * depiction.spacing * (1 + 0.35 * depth[order] / depiction.high)
        balls.set(offsets=x[order, :2], widths=widths, heights=widths, facecolor=tints[order])
        sticks.set_segments(list(x[bonds(x), :2]))

    return show


def _own(ax: Axes, depiction: Depiction) -> Show:
    used = False

    def show(x: Any) -> None:
        nonlocal used
        if used:  # the first time, the caller's own settings of the axes stay
            ax.clear()
        used = True
        depiction.draw(ax, x)  # type: ignore[misc, operator]

    return show


def _raster(ax: Axes, depiction: Depiction, interpolation: str) -> AxesImage:
    shape = depiction.shown(np.zeros(depiction.layout.size)).shape[:2]
    return ax.imshow(
        np.zeros(shape).T, origin="lower", cmap=depiction.colour_map, vmin=depiction.low,
        vmax=depiction.high, interpolation=interpolation,
        aspect="auto" if max(shape) > 2 * min(shape) and not depiction.look else "equal",
    )  # fmt: skip


def _image(ax: Axes, depiction: Depiction, colour: str) -> Show:
    image = _raster(ax, depiction, "nearest")
    ax.set(xlabel="cell i", ylabel="cell j")
    ax.locator_params(integer=True)
    return lambda x: image.set_data(x.T)


def _field(ax: Axes, depiction: Depiction, look: fields.Look, most: int) -> Show:
    # Blending the two sides of the phase's jump would draw a line that is not there.
    image = _raster(ax, depiction, "nearest" if depiction.form == "phase" else "bilinear")
    ax.set(xticks=[], yticks=[])
    show_glyphs = _glyphs(ax, depiction, look, most) if look.glyph else None

    def show(cells: np.ndarray) -> None:
        shade = look.shade(cells).T
        if depiction.form == "complex":
            shade = fields.phase_colours(np.angle(cells).T, shade / depiction.high)
        elif depiction.form == "phase":
            shade = np.ma.masked_where(np.abs(cells.T) < _FAINT * depiction.longest, shade)
        image.set_data(shade)
        if show_glyphs:
            show_glyphs(cells / depiction.longest)

    return show


def _glyphs(ax: Axes, depiction: Depiction, look: fields.Look, most: int) -> Show:
    shape = depiction.shown(np.zeros(depiction.layout.size)).shape
    across, up, spacing = fields.glyph_places(shape, most)
    length, head = _GLYPHS[look.glyph]
    # Sizes are in cells, so the picture looks the same however large it is printed.
    marks = ax.quiver(
        across, up, 0 * across, 0 * up, pivot="middle", units="x", width=0.12 * spacing,
        scale=1 / (length * spacing), minlength=0, color=style.INK, snap=False, **head,
    )  # fmt: skip
    ax.set(xlim=(-0.5, shape[0] - 0.5), ylim=(-0.5, shape[1] - 0.5))
    return lambda cells: marks.set_UVC(*fields.glyphs(look, cells, across, up))


def _lines(ax: Axes, depiction: Depiction, colour: str) -> Show:
    first = depiction.shown(np.zeros(depiction.layout.size))
    lines = [
        ax.plot(row, color=colour, linestyle=dashes)[0]
        for row, dashes in zip(first, _DASHES, strict=False)
    ]
    ax.set(xlabel="entry", ylabel=depiction.caption, ylim=_padded(depiction))

    def show(x: np.ndarray) -> None:
        for line, row in zip(lines, x, strict=True):
            line.set_ydata(row)

    return show


def _bars(ax: Axes, depiction: Depiction, colour: str) -> Show:
    layout = depiction.layout
    bars = ax.bar(range(layout.size), 0.0, color=colour)
    ax.axhline(0, color=style.INK, linewidth=0.6)
    ax.set(xlabel="component", ylabel="x", ylim=_padded(depiction))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    if (layout.is_complex or not layout.is_array) and layout.size <= 8:
        names = coordinate_names(layout)
        if not layout.is_array:
            names = [canvas.shorten(re.sub(r"x\.?", "", name, count=1), 10) for name in names]
        ax.set_xticks(range(layout.size), names, rotation=90, **canvas.LITERAL)

    def show(x: np.ndarray) -> None:
        for bar, value in zip(bars, x, strict=True):
            bar.set_height(value)

    return show


def _padded(depiction: Depiction) -> tuple[float, float]:
    pad = 0.06 * (depiction.high - depiction.low)
    return depiction.low - pad, depiction.high + pad
