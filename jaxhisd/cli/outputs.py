"""The files that a command writes: checked before the run, written after it."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxhisd as hs
from jaxhisd.cli.subject import Subject
from jaxhisd.landscape.storage.export import FORMATS
from jaxhisd.landscape.storage.store_file import (
    explained,
    is_store,
    locate,
    replacing,
    require_writable,
)
from jaxhisd.routes.export import FORMATS as PATH_FORMATS

_SUFFIXES = {
    "plot": ("png", "svg", "pdf"),
    "report": ("html", "htm"),
    "file": FORMATS,
    "save": ("npz",),
}


def check(options: Namespace, exports: tuple[str, ...] = PATH_FORMATS) -> None:
    """Refuse now what would otherwise fail after a long run."""
    store = getattr(options, "store", None)
    taken = [] if store is None else [locate(store)]
    if taken and hasattr(options, "system"):
        require_writable(taken[0])
    for name, suffixes in (_SUFFIXES | {"export": exports}).items():
        if (file := getattr(options, name, None)) is None:
            continue
        path = locate(file)
        if _suffix(file) not in suffixes:
            raise ValueError(f"Cannot write {file}: its name must end in .{', .'.join(suffixes)}.")
        require_writable(path)
        with explained(path):
            if path in taken or is_store(path):
                raise ValueError(f"Cannot write {file}: it is a store; choose another name.")


def write_landscape(options: Namespace, land: hs.Landscape, subject: Subject | None) -> None:
    if options.report:
        hs.plot.report(land, options.report)
    if not options.plot:
        return
    from jaxhisd.plot.chart import MOST_NODES  # loads matplotlib

    header = land._contents.header
    few = header.layout.size <= 2 and header.layout.is_array and len(header.layout.shapes[0]) == 1
    if subject and land.points and few:
        _draw(options.plot, hs.plot.surface, subject.system, land, args=subject.args)
    elif header.state == "grid" and 0 < len(land.points) <= MOST_NODES:
        _draw(options.plot, hs.plot.pathways, land)
    else:
        _draw(options.plot, hs.plot.graph, land)


def check_path(options: Namespace, subject: Subject) -> None:
    system = subject.system
    particles = system.surroundings or any(g.state == "particles" for g in system.symmetry)
    if options.export and _suffix(options.export) in ("xyz", "extxyz") and not particles:
        raise ValueError(
            f"Cannot write {options.export}: XYZ holds particles. Use .csv, .json or .npz, or "
            "declare --symmetry particles."
        )


def write_route(options: Namespace, route: hs.Transition, subject: Subject) -> None:
    if options.export and route.points:
        route.export(options.export)
    if not (options.plot and route.points):
        return
    if subject.system.has_energy:
        _draw(options.plot, hs.plot.profile, route)
    else:
        _draw(options.plot, hs.plot.surface, subject.system, route, args=subject.args)


def write_diagram(options: Namespace, diagram: hs.Diagram) -> None:
    if file := getattr(options, "save", None):
        diagram.save(file)
    if file := getattr(options, "export", None):
        diagram.export(file)
    if options.plot:
        _draw(options.plot, hs.plot.bifurcation, diagram)


def write_study(options: Namespace, study: hs.Study) -> None:
    if options.plot:
        _draw(options.plot, hs.plot.convergence, study)


def _suffix(file: str) -> str:
    return Path(file).suffix.lower().removeprefix(".")


def _draw(file: str, figure_of: Any, *arguments: Any, **options: Any) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # needs no display, whatever the user's settings ask for
    figure = figure_of(*arguments, **options).figure
    try:
        with replacing(locate(file)) as draft:
            figure.savefig(draft, format=_suffix(file), dpi=150)
    finally:
        pyplot.close(figure)
