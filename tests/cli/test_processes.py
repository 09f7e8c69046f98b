"""What only a real process can show."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxhisd

pytestmark = pytest.mark.thorough


def python(*arguments, **options):
    root = str(Path(jaxhisd.__file__).parents[1])
    env = {**os.environ, "PYTHONPATH": root, "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(
        [sys.executable, *arguments], env=env, stderr=subprocess.PIPE, text=True, **options
    )


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_fuzzed_input_gives_only_clear_errors():
    done = python(Path(__file__).with_name("fuzz.py"), "600", stdout=subprocess.PIPE)
    assert done.returncode == 0, done.stderr
    assert min(map(int, done.stdout.split())) > 100


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "jaxhisd", "models", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


@pytest.mark.parametrize("module", ["numpy", "jaxlib", "equinox"])
def test_ctrl_c_during_the_import_shows_no_traceback(module):
    script = f"""
import runpy, signal, sys

def interrupt(event, details):
    if event == "import" and details[0] == "{module}":
        signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(interrupt)
runpy.run_module("jaxhisd", run_name="__main__")
"""
    done = python("-c", script, "models")
    assert (done.returncode, done.stderr) == (130, "jaxhisd: Interrupted.\n")
