"""The files that a command writes: checked before the run, written after it."""

import contextlib
import io
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxhisd as hs
from jaxhisd.cli.script import names_script
from jaxhisd.cli.subject import Subject
from jaxhisd.continuation.curves.curve import export as export_curves
from jaxhisd.continuation.files import require_readable_if_diagram
from jaxhisd.landscape.storage.export import FORMATS
from jaxhisd.landscape.storage.store_file import locate, replacing, require_writable, saved_kind
from jaxhisd.paths.export import FORMATS as PATH_FORMATS

_SUFFIXES = {
    "plot": ("png", "svg", "pdf"),
    "report": ("html", "htm"),
    "file": FORMATS,
    "save": ("npz",),
}


def check(options: Namespace, exports: tuple[str, ...] = PATH_FORMATS) -> None:
    """Refuse now what would otherwise fail after a long run."""
    taken = _other_files(options)
    suffixes = _SUFFIXES | {"export": exports}
    saves = {"store": "diagram" if hasattr(options, "over") else "store", "save": "diagram"}
    # To show and export, the store is an input.
    for name in ["store"] * hasattr(options, "system") + list(suffixes):
        if (file := getattr(options, name, None)) is None:
            continue
        path = locate(file)
        if name != "store" and _suffix(file) not in suffixes[name]:
            endings = ", .".join(suffixes[name])
            raise ValueError(f"Cannot write {file}: its name must end in .{endings}.")
        require_writable(path)
        role = taken.get(_identity(path))
        if not role and (kind := saved_kind(path)) not in (None, saves.get(name)):
            role = f"a {kind}"
        if role:
            raise ValueError(f"Cannot write {file}: it is {role}; choose another name.")
        if name == "save":
            require_readable_if_diagram(file)
        taken[_identity(path)] = "a store" if name == "store" else f"the file of --{name} too"


def _other_files(options: Namespace) -> dict[Any, str]:
    """What the command reads or prints to, each with the words for it."""
    if hasattr(options, "system"):
        files = [*options.start, getattr(options, "end", None)]
        files += [text.rpartition(":")[0] for text in options.system if names_script(text)]
    else:
        files = [options.store]
    taken = {_identity(file): "an input of this command" for file in files if file}
    for descriptor, name in (1, "stdout"), (2, "stderr"):
        with contextlib.suppress(OSError):
            found = os.fstat(descriptor)
            taken[found.st_dev, found.st_ino] = f"where {name} goes"
    return taken


def _identity(file: str | Path) -> Any:
    """The same for every link to a file, and every spelling of its name."""
    path = os.path.realpath(os.path.expanduser(file))
    try:
        found = os.stat(path)
    except OSError:
        return os.path.normcase(path)
    return found.st_dev, found.st_ino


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


def write_action(options: Namespace, path: hs.ActionPath, subject: Subject) -> None:
    if options.export:
        path.save(options.export)
    if not options.plot:
        return
    if path._layout.size == 2:
        _draw(options.plot, hs.plot.surface, subject.system, path, args=subject.args)
    else:
        _draw(options.plot, hs.plot.action, path)


def write_diagram(options: Namespace, diagram: hs.Diagram) -> None:
    if file := getattr(options, "save", None):
        diagram.save(file)
    if file := getattr(options, "export", None):
        diagram.export(file)
    if options.plot:
        _draw(options.plot, hs.plot.bifurcation, diagram)


def write_curves(options: Namespace, curves: list[hs.Curve]) -> None:
    if options.export and curves:
        export_curves(curves, options.export)
    if options.plot and curves:
        _draw(options.plot, hs.plot.phase_diagram, curves)


def write_study(options: Namespace, study: hs.Study) -> None:
    if options.plot:
        _draw(options.plot, hs.plot.convergence, study)


def _suffix(file: str) -> str:
    return Path(file).suffix.lower().removeprefix(".")


def _draw(file: str, figure_of: Any, *arguments: Any, **options: Any) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # needs no display, whatever the user's settings ask for
    figure = figure_of(*arguments, **options).figure
    picture = io.BytesIO()  # matplotlib hides a full disk behind errors of its own
    try:
        figure.savefig(picture, format=_suffix(file), dpi=150)
    finally:
        pyplot.close(figure)
    with replacing(locate(file)) as draft:
        draft.write_bytes(picture.getvalue())
