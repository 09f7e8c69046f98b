"""A run goes on from its store, and only for the system that made it."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.cli import main
from jaxhisd.continuation import store
from jaxhisd.continuation.follow import Run
from jaxhisd.continuation.stepping import Walker
from tests.continuation.systems import BAUTIN, PLANAR, assert_events, followed, terms, with_cycles

HERE = Path(__file__).parent
S_CURVE, FOLD = terms(x0p1=1, x1=1, x3=-1), 2 / 27**0.5
KILLED = """
import os, signal, sys, jax
from jaxhisd.continuation import store
from tests.continuation.systems import BAUTIN, with_cycles
jax.config.update("jax_enable_x64", True)
write = store.Store.write
def dying(self, sheet):
    write(self, sheet)
    if sheet.cycles and len(sheet.cycles[0].orbits) > 5:
        os.kill(os.getpid(), signal.SIGKILL)
store.Store.write, store._PAUSE, store._SHARE = dying, 0, 1e9
with_cycles(BAUTIN, (-1, 1), store=sys.argv[1])
"""


def in_parts(monkeypatch, pauses, run):
    """Ctrl-C after so many pauses, again and again. Returns the last diagram."""
    rounds = Run.rounds

    def interrupted(self):
        for count, _ in enumerate(rounds(self)):
            if count == pauses:
                raise KeyboardInterrupt
            yield

    monkeypatch.setattr(Run, "rounds", interrupted)
    diagrams = [run()]
    while diagrams[-1].stopped != "exhausted" and len(diagrams) < 40:
        diagrams.append(run())
    assert len(diagrams) > 2
    return diagrams[-1]


@pytest.mark.parametrize(
    ("args", "events", "count"),
    [
        (terms(x1p1=1, x3=-1) | {"p": -0.5}, [("branch", 0)], 2),
        (terms(x0=0.25, x2=-1, x0p2=-1), [("fold", -0.5), ("fold", 0.5)], 1),
    ],
    ids=["pitchfork", "isola"],
)
def test_a_run_in_parts_gives_the_whole(monkeypatch, tmp_path, args, events, count):
    options = {"x0": [0.0], "explore_at": [], "store": tmp_path / "d.npz"}
    diagram = in_parts(monkeypatch, 23, lambda: followed(args, (-1, 1), **options))
    assert_events(diagram, events)
    assert len(diagram.branches) == count and len(diagram.at(0.3)) == count + 1
    assert repr(hs.load(tmp_path / "d.npz")) == repr(diagram)
    assert os.listdir(tmp_path) == ["d.npz"]


@pytest.mark.thorough
def test_a_killed_run_goes_on(tmp_path):
    command = [sys.executable, "-c", KILLED, file := tmp_path / "d.npz"]
    assert subprocess.run(command, cwd=HERE.parents[1], timeout=300).returncode == -signal.SIGKILL
    part = hs.load(file)
    assert part.stopped == "running" and "not ended" in part.message
    whole = with_cycles(BAUTIN, (-1, 1), store=file)
    assert_events(whole, [("cycle fold", -1 / 4), ("hopf", 0)])
    assert [branch.ends for branch in whole.cycles] == [("hopf", "range")]
    np.testing.assert_array_equal(whole.cycles[0].x[:6], part.cycles[0].x)


def test_a_finished_store_takes_no_step(monkeypatch, tmp_path):
    first = followed(S_CURVE, (-1, 1), explore_at=[0.5], store=(file := tmp_path / "d.npz"))
    monkeypatch.setattr(Walker, "step", None)
    again = followed(S_CURVE, (-1, 1), explore_at=[0.5], store=file)
    np.testing.assert_array_equal(again.branches[0].x, first.branches[0].x)
    assert repr(again) == repr(first)


def test_format_1_goes_on_over_a_wider_range(tmp_path):
    file = shutil.copy(HERE / "folds-v1.npz", tmp_path)
    diagram = followed(S_CURVE, (-2, 3), explore_at=[], store=file)
    assert_events(diagram, [("fold", -FOLD), ("fold", FOLD)])
    [branch] = hs.load(file).branches
    assert list(branch.parameter[[0, -1]]) == [-2, 3]
    assert set(hs.load(HERE / "folds-v1.npz").branches[0].parameter) < set(branch.parameter)


def test_format_2_opens_and_goes_on(tmp_path):
    stored = hs.load(file := shutil.copy(HERE / "cycles-v2.npz", tmp_path))
    assert_events(stored, [("cycle fold", -1 / 4), ("hopf", 0)])
    orbits = stored.cycles_at(-0.24, system=PLANAR, args=BAUTIN)
    assert [orbit.x[0] @ orbit.x[0] for orbit in orbits] == pytest.approx([0.4, 0.6])
    assert stored.proved and with_cycles(BAUTIN, (-1, 1), store=file).cycles[0].parameter[-1] == 1


@pytest.mark.parametrize(
    ("args", "options", "words"),
    [
        (BAUTIN | {"c": np.array([0, 1, 0, 1, -1.001])}, {}, "forces differ"),
        (BAUTIN, {"over": (-1, 0)}, "wider"),
    ],
)
def test_another_call_is_refused_and_changes_nothing(tmp_path, args, options, words):
    file = Path(shutil.copy(HERE / "cycles-v2.npz", tmp_path))
    with pytest.raises(ValueError, match=words):
        with_cycles(args, **{"over": (-1, 1), "store": file} | options)
    assert file.read_bytes() == (HERE / "cycles-v2.npz").read_bytes()


@pytest.mark.parametrize(
    ("place", "width", "height", "words"),
    [(-0.8, 0.1, 5.0, "has index 2"), (0.0, 0.01, 0.002, "no hopf"), (0.7, 0.1, 0.1, "its orbit")],
)
def test_a_change_that_the_probes_cannot_see_is_refused(tmp_path, place, width, height, words):
    def field(u, args):
        bump = args["height"] * jnp.maximum(1 - ((args["p"] - args["at"]) / args["width"]) ** 2, 0)
        return PLANAR.fn(u, BAUTIN | {"p": args["p"] + bump})

    def run(height):
        args = {"p": -0.5, "height": height, "at": place, "width": width}
        options = {"explore_at": [], "cycles": True, "store": tmp_path / "d.npz"}
        return hs.follow(
            hs.Field(field), [0.0, 0], over=(-1, 1), parameter="p", args=args, **options
        )

    run(0.0)
    with pytest.raises(ValueError, match=words):
        run(height)


def test_a_store_has_one_writer_and_replaces_nothing_else(tmp_path):
    with store.opened(file := tmp_path / "d.npz"), pytest.raises(OSError, match="in use"):
        followed(S_CURVE, (-1, 1), store=file)
    file.write_text("notes")
    with pytest.raises(ValueError, match="left alone"):
        followed(S_CURVE, (-1, 1), store=file)
    assert file.read_text() == "notes"


@pytest.mark.parametrize("key", ["cycle_mesh_0", "cycle_values_0", "cycle_period_0", "probes"])
def test_a_damaged_cycle_is_named(tmp_path, key):
    with np.load(HERE / "cycles-v2.npz") as saved:
        np.savez(tmp_path / "d.npz", **dict(saved) | {key: saved[key][1:]})
    with pytest.raises(ValueError, match="damaged"):
        hs.load(tmp_path / "d.npz")


@pytest.mark.thorough
def test_a_black_box_is_checked_in_few_calls(tmp_path):
    box = hs.BlackBox(lambda x, p: x**3 - x - p)
    options = {"over": (-1, 1), "explore_at": [], "store": tmp_path / "d.npz"}
    hs.follow(box, [0.3], **options)
    before, again = box.calls, hs.follow(box, [0.3], **options)
    assert box.calls - before < 1500 < before and "not checked" in again.message


@pytest.mark.thorough
def test_the_command_adds_cycles_to_its_store(tmp_path, capsys):
    command = [
        "follow",
        "y",
        "(p - x^2)*y - x",
        "--over",
        "-1,1",
        "--store",
        str(tmp_path / "d.npz"),
    ]
    assert main([*command, "--explore-at", "none"]) == 0 and "cycles" not in capsys.readouterr().out
    assert main([*command, "--cycles", "--bounds", "-9,9"]) == 0
    printed = capsys.readouterr().out
    assert "hopf, range  6.28319 to 6.66329" in printed and "It is proved" in printed
