"""The public names and signatures are promised for good."""

import dataclasses
import inspect
from pathlib import Path

import jaxhisd as hs
from jaxhisd.cli.arguments import _parser
from jaxhisd.continuation.curves.curve import CurveEvent
from jaxhisd.continuation.cycles.branch import Cycle, CycleBranch
from jaxhisd.continuation.diagram import Branch, Event
from jaxhisd.landscape.graph import Point, Route
from jaxhisd.landscape.running.connections import Connection
from jaxhisd.landscape.storage.evidence import Evidence
from jaxhisd.landscape.storage.records import Edge

RESULTS = hs.Path, hs.Study, hs.Saddle, hs.Spectrum, Point, Route, Connection, Evidence
RESULTS += hs.Transition, hs.Rate, Branch, Event, CycleBranch, Cycle, CurveEvent, hs.ActionPath
METHODS = {
    hs.Landscape: "counts route confirm to_networkx save export add",
    hs.Transition: "export",
    hs.ActionPath: "save",
    hs.Diagram: "at cycles_at save export",
    hs.Curve: "export",
    hs.Atomistic: "to_atoms",
    hs.SaddleOptimizer: "run irun attach converged get_number_of_steps close",
    hs.Scheme: "step refined",
    hs.Method: "init step",
}


def public():
    for prefix, module in ("", hs), ("models.", hs.models), ("plot.", hs.plot):
        yield from ((prefix + name, getattr(module, name)) for name in module.__all__)


def signature(fn):
    found = inspect.signature(fn.__init__ if inspect.isclass(fn) else fn)
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(kept))


def surface():
    for name, value in public():
        opaque = value in (
            *RESULTS,
            hs.Status,
            hs.Landscape,
            hs.Diagram,
            hs.Curve,
        ) or inspect.ismodule(value)
        yield name if opaque else name + signature(value)
    for kind, names in METHODS.items():
        yield from (f"{kind.__name__}.{n}{signature(getattr(kind, n))}" for n in names.split())
    for kind in RESULTS:
        fields = [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]
        yield f"{kind.__name__}: {' '.join(fields)}"
    yield f"Edge: {' '.join(Edge._fields)}"
    yield f"Status: {' '.join(f'{status.name}={status.value}' for status in hs.Status)}"
    [commands] = _parser()._subparsers._group_actions
    for name, parser in commands.choices.items():
        yield f"jaxhisd {name}: {' '.join(sorted(parser._option_string_actions))}"


def test_names_and_signatures_are_pinned():
    assert list(surface()) == Path(__file__).with_name("surface.txt").read_text().splitlines()


def test_every_name_has_an_example_and_is_in_the_manual():
    manual = "".join(
        page.read_text("utf-8") for page in Path(__file__).parents[1].glob("docs/*.md")
    )
    for name, value in public():
        assert ">>>" in value.__doc__, name
        assert f"`{name.split('.')[-1]}" in manual or f"`hs.{name}`" in manual, name
