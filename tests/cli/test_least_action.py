from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from jaxhisd.cli.starts import read_starts

LINEAR = "least-action", "y - x", "-2*y", "--start", "0,0", "--end", "1,1"


@pytest.mark.parametrize(
    ("text", "matrix"), [("2,1;1,3", [[2, 1], [1, 3]]), ("2,3", [[2, 0], [0, 3]]), ("1", np.eye(2))]
)
def test_each_form_of_the_diffusion(run, text, matrix):
    covariance = solve_continuous_lyapunov([[-1, 1], [0, -2]], -np.array(matrix))
    found = run(*LINEAR, "--diffusion", text, "--json")
    assert found.code == 0
    assert found.json["action"] == pytest.approx(np.linalg.inv(covariance).sum() / 2, rel=1e-5)


def test_it_prints_draws_and_exports(run):
    line = "least-action (x^2-1)^2 --start -1 --end 1 --plot a.png --export a.csv"
    code, out, _ = run(*line.split())
    assert code == 0 and "action 2\n" in out and Path("a.png").stat().st_size
    assert read_starts(["a.csv"], (1,)).values[[0, -1], 0].tolist() == [-1, 1]
    assert run(*LINEAR, "--max-seconds", "1e-9").code == 1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--export ends.csv", "an input"),
        ("--export a.xyz", "must end in"),
        ("--end 2,2", "two states, not 3"),
        ("--diffusion 1,0", "--diffusion must be positive definite"),
        ("--diffusion 1,2,3", "has 3 numbers"),
        ("--diffusion 1,2;3", "square matrix"),
    ],
)
def test_mistakes(run, flags, words):
    Path("ends.csv").write_text("0,0\n1,1\n")
    code, _, err = run(*LINEAR[:3], "--start", "ends.csv", *flags.split())
    assert code == 2 and words in err and Path("ends.csv").read_text() == "0,0\n1,1\n"
