import dataclasses
import json
import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.cli import printing
from jaxhisd.cli.arguments import _FLAGS
from jaxhisd.cli.starts import read_starts
from jaxhisd.landscape.running.planner import Planner
from tests.plot import samples
from tests.truth import positions, reference

MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"


def test_a_proof(run):
    done = run("explore", "(x^2 - 1)^2 + y^2", "--bounds", "-2,2", "--prove", "--json")
    assert (done.code, done.json["evidence"]["proved"], len(done.json["points"])) == (0, True, 3)
    refused = run("explore", "(x^2 - 1)^2 + y^2", "--prove")
    assert refused.code == 2
    assert "give --bounds" in refused.err


def test_muller_brown_from_table_to_export(run):
    truth = reference("muller-brown")
    first = run("explore", "muller-brown", "--store", "a.db", "--plot", "a.png")
    rows = np.loadtxt(first.out.split("\n\n")[1].splitlines(), skiprows=1)
    assert first.code == 0
    np.testing.assert_array_equal(rows[:, 1], truth["index"])
    np.testing.assert_allclose(rows[:, 2], truth["energy"], rtol=1e-9)
    np.testing.assert_allclose(rows[:, 3:], positions(truth), rtol=1e-5)
    assert first.out.endswith(f"{hs.load('a.db').evidence}\n")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")

    assert run("show", "a.db", "--report", "a.html").out == first.out
    assert "muller-brown" in Path("a.html").read_text("utf-8")
    points = run("show", "a.db", "--json").json["points"]
    assert run("export", "a.db", "a.csv") == (0, "", "")
    assert read_starts(["a.csv"]).values.tolist() == [point["x"] for point in points]

    Path("a.db").rename("b.png")
    assert "it is a store" in run("explore", "muller-brown", "--plot", "b.png").err


def test_complex_states_from_table_to_export_and_back(run):
    store = str(Path(__file__).parents[1] / "landscape" / "roots-v2.db")
    shown = run("show", store)
    assert [row.split()[-1] for row in shown.out.split("\n\n")[1].splitlines()[1:]] == [
        "2+1j",
        "0+0j",
    ]
    assert run("export", store, "a.csv").code == 0 and not shown.err
    np.testing.assert_allclose(read_starts(["a.csv"]).values, [[0], [2 + 1j]], atol=1e-9)

    found = samples.searches([[0.0]], energy=[1.0])
    found = dataclasses.replace(
        found, x=np.array([[2 + 1j]]), eigenvalues=np.ones((1, 2)), conserved=np.zeros(1)
    )
    [record] = json.loads(printing.strict_json(printing.search_records(found, True)))
    assert (record["x"], record["x_imag"]) == ([2], [1])


def test_the_states_of_a_grid_are_plotted_as_a_pathway_map(run):
    samples.waves(16, 16).save("a.db")
    samples.butterfly().save("b.db")
    for name, images in ("a", True), ("b", False):
        assert run("show", f"{name}.db", "--plot", f"{name}.svg").code == 0
        assert ('id="edge-1-0"' in Path(f"{name}.svg").read_text("utf-8")) == images


def test_bounds_for_each_coordinate(run):
    done = run("explore", "muller-brown", "--bounds", "-1,0", "--bounds", "0.5,inf", "--json")
    assert done.json["counts"] == {"0": 1, "1": 1}


def test_ctrl_c_prints_and_keeps_what_was_found(run, monkeypatch):
    rounds = Planner.rounds

    def interrupted(self, xs):
        yield next(rounds(self, xs))
        raise KeyboardInterrupt

    monkeypatch.setattr(Planner, "rounds", interrupted)
    done = run("explore", "muller-brown", "--store", "a.db", "--json")
    assert (done.code, done.json["evidence"]["stopped"]) == (130, "interrupted")
    assert len(done.json["points"]) == len(hs.load("a.db").points) > 0


def test_search_reports_each_start(run):
    done = run("search", "muller-brown", "--start", "-0.8,0.6", "--start", "1e3,1e3", "--json")
    good, bad = done.json["searches"]
    assert (done.code, good["status"], bad["success"], bad["energy"]) == (0, "success", False, None)
    assert good["energy"] == pytest.approx(-40.664843509, abs=1e-8)
    failed = run("search", "muller-brown", "--max-steps", "1")
    assert failed.code == 1 and "max_steps (1 of 1): No stationary point" in failed.out


@pytest.mark.thorough
def test_search_keeps_to_the_bounds(run):
    done = run("search", "muller-brown", "--start", "-0.8,0.6", "--bounds", "5,6", "--json")
    assert (done.code, done.json["searches"][0]["status"]) == (1, "out_of_bounds")


def test_convergence_gives_the_papers_error(run):
    done = run("convergence", "minyaev-quapp", "--direction", "0,1", "--json")
    assert done.json["error_x"][0] == pytest.approx(2.19e-2, rel=3e-3)
    assert done.json["rate_x"] == pytest.approx([1, 1, 1], abs=0.1)


def test_large_landscapes_are_abridged():
    points = [
        SimpleNamespace(id=i, index=i % 2, nullity=0, energy=-i, x=np.ones((7, 3)))
        for i in range(3000)
    ]
    land = SimpleNamespace(
        name="a\x1b[2J", points=points, edges=[], evidence="", counts=lambda: {0: 1500, 1: 1500}
    )
    text = printing.landscape(land, False)
    rows = [line.split() for line in text.split("\n\n")[1].splitlines()]
    assert (len(rows), rows[1][0], rows[26][0], rows[0][-1]) == (51, "2998", "2999", "21)")
    assert "the other 2950" in text and "\x1b" not in text
    table = printing.landscape(land, True).split("\n\n")[1]
    assert np.loadtxt(table.splitlines(), skiprows=1).shape == (3000, 24)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("explode", "invalid choice"),
        ("explore", "required: SYSTEM"),
        ("explore muler-brown", "Did you mean muller-brown?"),
        ("explore muller-brown --max-sec 1", "unrecognized arguments"),
        ("explore muller-brown --start", "expected one argument"),
        ("explore muller-brown --start -2 1", "join numbers with commas"),
        ("explore muller-brown --start 1,2,3", "a start has shape (2,)"),
        ("explore muller-brown --start 1,nan", "'nan' is not a finite number"),
        ("explore muller-brown --start no.csv", "no such file"),
        ("explore muller-brown --param n=3", "no parameter n"),
        ("explore muller-brown --max-points 0", "1 or more"),
        ("explore muller-brown --bounds 1,-1", "LOW <= HIGH"),
        ("explore muller-brown --space ball", "--space must be"),
        ("explore muller-brown --plot no/a.png", "folder does not exist"),
        ("explore muller-brown --store no/a.db", "folder does not exist"),
        ("explore muller-brown --report my.py", "must end in .html"),
        ("explore muller-brown --store a.png --plot a.png", "it is a store"),
        ("explore muller-brown --store .", "is a folder"),
        ("explore thomson --param n=2.5", "whole number from 2"),
        ("explore allen-cahn --param n=1e6", "cells"),
        ("explore lennard-jones --start 0,0,0,1,0,0", "--shape"),
        ("explore x*x1", "not both"),
        ("explore x z", "needs 3 formulas"),
        ("explore x^2 --start -2 1", "join the numbers with commas"),
        ("explore 1+2", "no variable"),
        ("explore x^2 --param a=1", "does not appear"),
        ("explore x^2 --param x=1", "already use"),
        ("explore no.py", "Name the function"),
        ("explore no.py:f", "does not exist"),
        ("search muller-brown --index 2 --direction 1,0", "--direction 2 time"),
        ("convergence muller-brown --reference-dt 1e-30", "2^24"),
        ("show no.db", "does not exist"),
        ("export no.db a.doc", "must end in .json"),
    ],
)
def test_mistakes_get_one_line_before_any_run(run, monkeypatch, line, cause):
    monkeypatch.setattr(hs, "explore", lambda *a, **k: pytest.fail("the run began"))
    code, out, err = run(*line.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def f(x):\n    return 1 +\n", "my.py, line 2: SyntaxError"),
        ("print('hello')\nimport absent\n", "my.py, line 2: ModuleNotFoundError"),
        ("def f(x):\n    return {}['k']\n", "my.py, line 2: KeyError: 'k'"),
        ("import math\ndef f(x):\n    return math.sin(x[0])\n", "line 3: TypeError: The system"),
        ("def g(x):\n    return x\n", "called f; it has g"),
        ("raise SystemExit\n", "exits when imported"),
    ],
)
def test_errors_in_the_users_file(run, source, cause):
    Path("my.py").write_text(source)
    code, out, err = run("search", "my.py:f", "--start", "1,2")
    assert (code, out) == (2, "")
    assert cause in err and "Traceback" not in err


def test_a_warning_is_one_line(run):
    warning, _ = run("search", "y^2", "--start", "1").err.splitlines()
    assert warning.startswith("jaxhisd: warning: x has 2 coordinates")


def test_help_and_manual_cover_the_flags(run):
    commands = "explore", "search", "connect", "follow", "follow-event", "convergence"
    commands += ("least-action",)
    text = "".join(run(name, "--help").out for name in commands)
    for flag in _FLAGS:
        assert f"--{flag}" in text and f"`--{flag}" in MANUAL.read_text("utf-8")
    assert run("--version").out == f"jaxhisd {hs.__version__}\n"
    assert "explore" in run().out


def test_the_manuals_formula(run):
    [line] = re.findall(r'^jaxhisd (search "-.*)', MANUAL.read_text("utf-8"), re.MULTILINE)
    [found] = run(*shlex.split(line)).json["searches"]
    assert found["x"] == pytest.approx([0, 0], abs=1e-9)
    assert found["eigenvalues"] == pytest.approx([-2, 6])


def test_follow_prints_its_events_and_show_prints_them_again(run, tmp_path):
    file = str(tmp_path / "folds.npz")
    code, out, _ = run(
        "follow", "a + x - x^3", "--field", "--vary", "a", "--over", "-1,1", "--save", file
    )
    assert code == 0 and "1 branch, 2 events" in out and f"{2 / 27**0.5:.10g}" in out
    assert run("show", file).out == out
    assert "--vary p does not appear" in run("follow", "x^2", "--over", "0,1").err
    assert "--vary b" in run("follow", "b*x^2", "--over", "0,1").err
    assert "for a formula" in run("follow", "carrier", "--field", "--over", "0.1,1").err


def test_one_formula_as_a_field(run):
    out = run("search", "x - x^3", "--field", "--start", "0.8", "--index", "0", "--json").out
    [found] = json.loads(out)["searches"]
    assert found["x"] == pytest.approx([1]) and found["eigenvalues"] == pytest.approx([-2])
