"""No output costs another file, and no failing stream costs an output."""

import errno
import io
import os
import shutil
import sys
from pathlib import Path

import pytest

import jaxhisd as hs

DIAGRAM = Path(__file__).parents[1] / "continuation" / "folds-v1.npz"
STORE = Path(__file__).parents[1] / "landscape" / "butterfly-v1.db"
FOLLOW = "follow p+x-x^3 --field --over -1,1"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("connect muller-brown --start ends.csv --export ends.csv", "an input"),
        ("connect muller-brown --start 0,0 --end ./ends.csv --export sub/../ends.csv", "an input"),
        ("connect muller-brown --start ends.csv --export soft.json", "an input"),
        ("connect muller-brown --start soft.json --export hard.csv", "an input"),
        ("explore my.py:f --report code.html", "an input"),
        ("export d.npz d.npz", "an input"),
        ("export a.db d.npz", "it is a diagram"),
        ("explore muller-brown --store d.npz", "it is a diagram"),
        ("connect muller-brown --start ends.csv --export d.npz", "it is a diagram"),
        (f"{FOLLOW} --save new.npz --export to-new.csv", "--save too"),
        (f"{FOLLOW} --save cut.npz", "left as it is"),
    ],
)
def test_no_output_replaces_another_file(run, monkeypatch, line, cause):
    for command in "explore", "connect", "follow":
        monkeypatch.setattr(hs, command, lambda *a, **k: pytest.fail("the run began"))
    Path("sub").mkdir()
    Path("ends.csv").write_text("x,y\n-0.5,1.5\n0.6,0\n")
    Path("my.py").write_text("x0 = [1.0]\ndef f(x):\n    return x @ x\n")
    Path("cut.npz").write_bytes(DIAGRAM.read_bytes()[:500])
    shutil.copy(DIAGRAM, "d.npz")
    shutil.copy(STORE, "a.db")
    os.link("ends.csv", "hard.csv")
    for target, link in (
        ("ends.csv", "soft.json"),
        ("my.py", "code.html"),
        ("new.npz", "to-new.csv"),
    ):
        os.symlink(target, link)
    before = {file: file.read_bytes() for file in Path().iterdir() if file.is_file()}
    code, _, err = run(*line.split())
    assert code == 2 and cause in err
    assert before == {file: file.read_bytes() for file in Path().iterdir() if file.is_file()}


def test_no_output_replaces_the_file_behind_stdout(run):
    kept = os.dup(1)
    with open("a.csv", "w") as file:
        os.dup2(file.fileno(), 1)
    try:
        done = run("export", str(STORE), "a.csv")
    finally:
        os.dup2(kept, 1)
        os.close(kept)
    assert done.code == 2 and "stdout" in done.err


class Failing(io.StringIO):
    def __init__(self, number):
        super().__init__()
        self.number = number

    def write(self, text):
        raise OSError(self.number, os.strerror(self.number))


@pytest.mark.parametrize(("number", "code"), [(errno.EPIPE, 141), (errno.ENOSPC, 2), (None, 2)])
def test_failing_streams_cost_no_file(run, monkeypatch, number, code):
    def follow(*arguments, **options):
        print("from the user's code")
        return hs.load(DIAGRAM)

    monkeypatch.setattr(hs, "follow", follow)
    with monkeypatch.context() as patch:
        for name in "stdout", "stderr":
            patch.setattr(sys, name, number and Failing(number))
        done = run(*FOLLOW.split(), "--save", "d.npz")
    assert done.code == code and len(hs.load("d.npz").events) == 2


@pytest.mark.parametrize("file", ["a.pdf", "a.npz", "a.mat", "a.graphml"])
def test_a_full_disk_gives_a_message(run, file):
    resource = pytest.importorskip("resource")
    line = ["show", str(STORE), "--plot"] if file == "a.pdf" else ["export", str(STORE)]
    assert run(*line, file).code == 0
    before, limits = Path(file).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 3, limits[1]))
    try:
        done = run(*line, file)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (done.code, done.err.count("\n")) == (2, 1) and "Free some space" in done.err
    assert Path(file).read_bytes() == before and not list(Path().glob("*.tmp"))
