"""The subcommands. Each returns what to print, and leaves the printing to `main`."""

import enum
import functools
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse

import jaxhisd as hs
from jaxhisd.cli import outputs, printing
from jaxhisd.cli.advice import in_flags
from jaxhisd.cli.catalogue import MODELS
from jaxhisd.cli.subject import Subject, subject_of
from jaxhisd.continuation.curves.curve import as_json as curves_as_json
from jaxhisd.continuation.export import FORMATS as DIAGRAM_FORMATS
from jaxhisd.continuation.export import as_json as diagram_as_json
from jaxhisd.landscape.storage.export import as_json
from jaxhisd.paths.action.least_action import INTERRUPTED
from jaxhisd.paths.action.result import FORMATS as ACTION_FORMATS
from jaxhisd.paths.action.result import as_json as action_as_json
from jaxhisd.paths.export import as_json as route_as_json
from jaxhisd.problem.layout import Layout

SCHEMES: dict[str, Callable[[], hs.Scheme]] = {
    "euler": hs.Euler,
    "heun": hs.Heun,
    "rk4": hs.RK4,
    "semi-implicit": hs.SemiImplicit,
}
_MAX_REFERENCE_STEPS = 2**24


class Exit(enum.IntEnum):
    OK = 0
    NOT_FOUND = 1
    MISTAKE = 2
    BUG = 3
    INTERRUPTED = 130
    CLOSED_PIPE = 141


class Result(NamedTuple):
    """`write` is apart so that a closed pipe loses no file, and a full disk no table."""

    text: str
    code: Exit = Exit.OK
    write: Callable[[], None] | None = None


def explore(options: Namespace) -> Result:
    """Find the stationary points of every index, and how they connect."""
    outputs.check(options)
    subject = subject_of(options)
    bounds = _bounds(options.bounds, subject)
    progress = _announce(options, f"Exploring {subject.name}")
    land = hs.explore(
        subject.system,
        subject.x0,
        starts=subject.start(slice(1, None)) if subject.count > 1 else None,
        args=subject.args,
        name=subject.name,
        bounds=bounds,
        max_index=options.max_index,
        max_energy=options.max_energy,
        max_points=options.max_points,
        max_seconds=options.max_seconds,
        upward=not options.no_upward,
        prove=options.prove,
        coarse=not options.no_coarse,
        seed=options.seed,
        store=options.store,
        progress=progress,
    )
    code = Exit.OK if land.points else Exit.NOT_FOUND
    if land.evidence.stopped == "interrupted":
        code = Exit.INTERRUPTED
    elif not land.points and land.evidence.proved:
        printing.say("There is no stationary point within the bounds.")
    elif not land.points:
        printing.say("No point was found. Try another --start, or wider limits.")
    write = functools.partial(outputs.write_landscape, options, land, subject)
    return Result(_landscape_text(options, land), code, write)


def search(options: Namespace) -> Result:
    """Find one stationary point of a given index from each start."""
    subject = subject_of(options)
    v0, bounds = _frame(options, subject), _bounds(options.bounds, subject)
    progress = _announce(options, f"Searching {subject.name}")
    found = hs.find_saddles(
        subject.system,
        subject.starts,
        options.index,
        v0=v0,
        method=options.method,
        tol=options.tol,
        max_steps=options.max_steps,
        bounds=bounds,
        args=subject.args,
        progress=progress,
    )
    if options.json:
        rows = printing.search_records(found, subject.system.is_gradient)
        text = printing.strict_json({"name": subject.name, "searches": rows})
    else:
        text = printing.searches(found, options.all)
    return Result(text, Exit.OK if np.any(found.success) else Exit.NOT_FOUND)


def connect(options: Namespace) -> Result:
    """Find the chain of minima and saddles from one state to another."""
    outputs.check(options)
    subject = _with_two_states(options, "connect")
    outputs.check_path(options, subject)
    route = hs.connect(
        subject.system,
        subject.start(0),
        subject.start(1),
        args=subject.args,
        name=subject.name,
        labelled=options.labelled,
        max_seconds=options.max_seconds,
        seed=options.seed,
        store=options.store,
        progress=_announce(options, f"Connecting two states of {subject.name}"),
    )
    code = Exit.OK if route.success else Exit.NOT_FOUND
    if route.landscape.evidence.stopped == "interrupted":
        code = Exit.INTERRUPTED
    if options.json:
        text = printing.strict_json(route_as_json(route, route.landscape._contents))
    else:
        text = printing.route(route, options.all)
    return Result(text, code, functools.partial(outputs.write_route, options, route, subject))


def least_action(options: Namespace) -> Result:
    """Find the likeliest path under weak noise from one state to another."""
    outputs.check(options, ACTION_FORMATS)
    subject = _with_two_states(options, "least-action")
    path = hs.least_action(
        subject.system,
        subject.start(0),
        subject.start(1),
        _diffusion(options.diffusion, subject),
        subject.args,
        tol=options.tol,
        max_seconds=options.max_seconds,
        seed=options.seed,
        name=subject.name,
        progress=_announce(options, f"Seeking the likeliest path of {subject.name}"),
    )
    code = Exit.OK if path.success else Exit.NOT_FOUND
    if path.message == INTERRUPTED:
        code = Exit.INTERRUPTED
    text = printing.strict_json(action_as_json(path)) if options.json else printing.action(path)
    return Result(text, code, functools.partial(outputs.write_action, options, path, subject))


def _with_two_states(options: Namespace, command: str) -> Subject:
    ends = options.start + [options.end] * (options.end is not None)
    subject = subject_of(Namespace(**vars(options) | {"start": ends}))
    if not ends or subject.count != 2:
        raise ValueError(
            f"{command} needs two states, not {subject.count if ends else 0}: give --start and "
            "--end, or one file that holds both."
        )
    return subject


def _diffusion(rows: list[list[float]] | None, subject: Subject) -> Any:
    if rows is None or len(rows) > 1:
        return rows
    [diagonal], layout = rows, Layout.of(subject.x0)
    if len(diagonal) == 1:
        return diagonal[0]
    if len(diagonal) != layout.size:
        raise ValueError(
            f"--diffusion has {len(diagonal)} numbers; give one, one for each of the {layout.size} "
            "coordinates, or rows joined by semicolons."
        )
    return sparse.diags_array(np.array(diagonal, float))


def follow(options: Namespace) -> Result:
    """Follow every stationary point as a parameter changes, and locate the bifurcations."""
    outputs.check(options, DIAGRAM_FORMATS)
    diagram = _followed(options, subject_of(options), cycles=options.cycles)
    return _diagram_result(options, diagram, _exit_for(diagram, diagram.branches or diagram.proved))


def follow_event(options: Namespace) -> Result:
    """Follow the folds, branch points and Hopf points through a plane of two parameters."""
    outputs.check(options, DIAGRAM_FORMATS)
    subject, (second, ends) = subject_of(options), options.second
    diagram, curves = _followed(options, subject), list[hs.Curve]()
    over, args = {options.vary: options.over, second: ends}, subject.args or {}
    code = _exit_for(diagram, True)
    try:
        for event in diagram.events if code is Exit.OK else []:
            place = event.parameters | {second: args[second]}, event.x
            if any(one.kind == event.kind and one._passes_through(*place) for one in curves):
                continue
            try:
                curve = hs.follow_event(
                    subject.system, event, over=over, args=args, name=subject.name
                )
                curves.append(curve)
            except ValueError as refusal:  # the other events may still be followed
                printing.say(f"{event.kind} at {event.parameter:.6g}: {in_flags(str(refusal))}")
    except KeyboardInterrupt:
        code = Exit.INTERRUPTED
    if options.json:
        text = printing.strict_json(
            curves_as_json(curves) | {"diagram": diagram_as_json(diagram._sheet)}
        )
    else:
        text = "\n\n".join([printing.diagram(diagram, options.all), *map(printing.curve, curves)])
    code = Exit.NOT_FOUND if code is Exit.OK and not curves else code
    return Result(text, code, functools.partial(outputs.write_curves, options, curves))


def _followed(options: Namespace, subject: Subject, cycles: bool = False) -> hs.Diagram:
    if subject.count > 1:
        raise ValueError(f"follow takes one start, but --start gives {subject.count}.")
    return hs.follow(
        subject.system,
        subject.x0,
        over=options.over,
        parameter=options.vary,
        args=subject.args,
        name=subject.name,
        bounds=_bounds(options.bounds, subject),
        max_index=options.max_index,
        max_seconds=options.max_seconds,
        explore_at=options.explore_at,
        seed=options.seed,
        cycles=cycles,
        store=options.store,
        prove=options.prove or None,
        progress=_announce(options, f"Following {subject.name}"),
    )


def _exit_for(diagram: hs.Diagram, found: Any) -> Exit:
    if diagram.stopped == "interrupted":
        return Exit.INTERRUPTED
    return Exit.OK if found else Exit.NOT_FOUND


def _diagram_result(options: Namespace, diagram: hs.Diagram, code: Exit = Exit.OK) -> Result:
    if options.json:
        text = printing.strict_json(diagram_as_json(diagram._sheet))
    else:
        text = printing.diagram(diagram, options.all)
    return Result(text, code, functools.partial(outputs.write_diagram, options, diagram))


def convergence(options: Namespace) -> Result:
    """Measure the order of a time scheme along one path."""
    outputs.check(options)
    subject = subject_of(options)
    if subject.count > 1:
        raise ValueError(f"convergence follows one path, but --start gives {subject.count} starts.")
    if options.t_end / options.reference_dt > _MAX_REFERENCE_STEPS:
        raise ValueError(
            "The reference may take 2^24 steps; raise --reference-dt or lower --t-end."
        )
    v0 = _frame(options, subject)
    _announce(options, f"Integrating {subject.name}")
    study = hs.convergence_study(
        subject.system,
        subject.x0,
        options.index,
        dts=options.dts,
        reference_dt=options.reference_dt,
        t_end=options.t_end,
        v0=v0,
        scheme=SCHEMES[options.scheme](),
        args=subject.args,
    )
    data = {key: getattr(study, key) for key in ("dts", "error_x", "error_v", "rate_x", "rate_v")}
    data = {"name": subject.name, "scheme": options.scheme, **data}
    return Result(
        printing.strict_json(data) if options.json else str(study),
        Exit.OK if np.isfinite(study.error_x).all() else Exit.NOT_FOUND,
        functools.partial(outputs.write_study, options, study),
    )


def show(options: Namespace) -> Result:
    """Print a stored landscape or diagram."""
    outputs.check(options)
    land = hs.load(options.store)
    if isinstance(land, hs.Diagram):
        if options.report:
            raise ValueError("--report needs a landscape; draw a diagram with --plot.")
        return _diagram_result(options, land)
    write = functools.partial(outputs.write_landscape, options, land, None)
    return Result(_landscape_text(options, land), write=write)


def export(options: Namespace) -> Result:
    """Write a stored landscape or diagram in a format that other programs read."""
    outputs.check(options)
    hs.load(options.store).export(options.file)
    return Result("")


def models(options: Namespace) -> Result:
    """List the ready-made systems and their parameters."""
    if options.json:
        rows = [{"name": n, "about": m.about, "parameters": m.defaults} for n, m in MODELS.items()]
        return Result(printing.strict_json({"models": rows}))
    cells = [
        [name, " ".join(f"{key}={value:g}" for key, value in model.defaults.items()), model.about]
        for name, model in MODELS.items()
    ]
    return Result(printing.aligned([["model", "parameters", "about"], *cells], str.ljust))


def _landscape_text(options: Namespace, land: hs.Landscape) -> str:
    if options.json:
        return printing.strict_json(as_json(land._contents))
    return printing.landscape(land, options.all)


def _announce(options: Namespace, action: str) -> bool | None:
    """Explain the wait before the first bar, and return the library's `progress` argument."""
    if options.quiet:
        return False
    if sys.stderr.isatty():
        printing.say(f"{action[:60]}; a new system takes some seconds to compile.")
    return None


def _bounds(pairs: list[tuple[float, float]], subject: Subject) -> Any:
    if len(pairs) < 2:
        return pairs[0] if pairs else None
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(subject.x0)]
    size = sum(int(np.prod(shape)) for shape in shapes)
    if len(pairs) != size:
        raise ValueError(f"Give --bounds once, or once for each of the {size} coordinates.")
    return tuple(np.transpose(pairs).reshape(2, *getattr(subject.x0, "shape", (size,))))


def _frame(options: Namespace, subject: Subject) -> np.ndarray | None:
    if not options.direction:
        return None
    if not hasattr(subject.x0, "shape"):
        raise ValueError("--direction needs x to be one array.")
    size = subject.x0.size
    if [len(v) for v in options.direction] != [size] * min(options.index, size + 1):
        raise ValueError(
            f"With --index {options.index}, give --direction {options.index} time(s), with {size} "
            "numbers each."
        )
    return np.reshape(options.direction, (options.index, *subject.x0.shape))
