"""What only a real process can show."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxhisd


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
