"""`make gpu`: its report, its isolation of tasks, and what a GPU's image lacks."""

import json
import os
import sys
import time

import jax
import numpy as np
import pytest
import scipy.sparse as sparse

import jaxhisd as hs
from benchmarks.gpu import __main__ as command
from benchmarks.gpu.worker import Task, outcomes
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.linalg.factor import is_definite
from tests.truth import output, python


@pytest.mark.thorough
def test_a_check_on_virtual_devices_is_compared_and_reported(tmp_path, monkeypatch, capsys):
    file = tmp_path / "gpu.json"
    monkeypatch.setattr(sys, "argv", ["", "simulate_batch", "--virtual", "--output", str(file)])
    assert command.main() == 0
    assert "This is a CPU" in capsys.readouterr().out
    device, *checks = json.loads(file.read_text())["rows"]
    assert device["platform"] == "cpu" and device["machine"].startswith("2 x")
    assert sorted(row["precision"] for row in checks) == ["float32", "float64"]
    assert all(row["difference_from_cpu"] < 1e-5 for row in checks)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("run", "name", "seconds", "status", "words"),
    [
        (int, "one", 600, "failed", "ValueError"),
        (os._exit, 3, 600, "failed", "code 3"),
        (time.sleep, 600, 0.5, "out of time", ""),
    ],
    ids=["error", "crash", "hang"],
)
def test_a_task_that_goes_wrong_is_reported(run, name, seconds, status, words):
    [row] = outcomes(Task(run, name), time.monotonic() + seconds)
    assert row["status"] == status and words in row.get("error", "")


def test_the_default_device_chooses_the_branches(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not on_cpu()
    for chosen in "cpu", jax.devices("cpu")[0]:
        with jax.default_device(chosen):
            assert on_cpu()


def test_the_library_is_imported_without_the_optional_packages():
    script = """
        import sys
        sys.modules.update(qdldl=None, ase=None, skfem=None)
        import benchmarks.gpu.__main__, jaxhisd as hs, scipy.sparse as sparse
        print(hs.Energy(sum, metric=sparse.eye_array(3)).name)
    """
    assert output(python(script)) == "sum\n"


@pytest.mark.thorough
def test_a_large_system_takes_products_without_qdldl(monkeypatch):
    monkeypatch.setitem(sys.modules, "qdldl", None)
    spectrum = hs.classify(hs.models.hypercube(), np.r_[0, np.ones(399)])
    np.testing.assert_allclose(spectrum.eigenvalues[:2], [-4, 16])


def test_definiteness_agrees_with_the_eigenvalues():
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        half = rng.normal(size=(6, 6)) * (rng.random((6, 6)) < 0.2)
        matrix = half + half.T + np.diag(rng.choice([0, 3, 3, 3, 3, 3], 6))
        found.append(is_definite(sparse.csr_array(matrix)))
        assert found[-1] == (np.linalg.eigvalsh(matrix)[0] > 1e-12)
    assert 20 < sum(found) < 180
