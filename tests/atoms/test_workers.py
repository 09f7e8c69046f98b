"""Each worker has its own calculator and folder, and a calculator may take batches."""

import contextlib
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator

import jaxhisd as hs
from tests.atoms.structures import adatom, true_eigenvalues


def calculator(before=lambda calc: None, **options):
    """EMT with no memory, since an old neighbour list changes the last digits."""

    class Fresh(EMT):
        def calculate(self, atoms, *rest):
            before(self)
            self.initialize(atoms)
            super().calculate(atoms, *rest)

    return Fresh(**options)


def system_with(calc, **options):
    atoms = adatom()
    atoms.calc = calc
    return hs.Atomistic(atoms, **options)


def saddle_of(system):
    found = hs.find_saddle(system, system.x0, 1, tol=1e-3)
    assert found.success
    spectrum = hs.classify(system, found.x).eigenvalues.tolist()
    return found.x.tolist(), spectrum, found.eigenvalues.tolist(), float(found.energy), system.calls


@pytest.fixture(scope="module")
def expected():
    return saddle_of(system_with(calculator()))


def test_processes_find_the_saddle_and_leave_no_files(expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    system = system_with(calculator(), workers=2)
    assert saddle_of(system) == expected
    truth = true_eigenvalues(system.to_atoms(expected[0]), system.structure.free)
    np.testing.assert_allclose(expected[1], truth, rtol=0.05, atol=0.02)
    assert not list(tmp_path.iterdir()) and not system.structure.calculator.results


def test_threads_share_no_calculator_and_no_folder(expected, tmp_path):
    users = set()

    def use(calc):
        users.add((id(calc), calc.directory, threading.get_ident()))
        time.sleep(0.005)

    inner = calculator(use, directory=tmp_path)
    with ThreadPoolExecutor(3) as threads:
        assert saddle_of(system_with(SumCalculator([inner]), workers=threads)) == expected
        atoms = adatom()
        box = hs.BlackBox(lambda x: atoms.get_forces()[0], workers=threads)
        with pytest.raises(TypeError, match="Threads would share `atoms`"):
            hs.classify(box, np.zeros(3))
    copies, folders, threads = (len(set(column)) for column in zip(*users, strict=True))
    assert copies == len(users) and folders == threads == len({user[1:] for user in users}) == 3
    assert {Path(folder).parent for _, folder, _ in users} == {tmp_path}
    assert inner.directory == str(tmp_path)


def test_a_calculator_that_cannot_be_pickled_is_made_in_the_worker(expected):
    kind = type(calculator())

    def make():
        calc = kind()
        calc.lock = threading.Lock()
        return calc

    with pytest.raises(TypeError, match="calculator=lambda"):
        saddle_of(system_with(make(), workers=2))
    for workers in None, 2:
        assert saddle_of(system_with(None, workers=workers, calculator=make)) == expected
    with pytest.raises(TypeError, match="function that makes one"):
        system_with(None, calculator=make())


def test_a_handle_that_is_opened_on_first_use_is_left_behind(expected):
    def open_handle(calc):
        calc._handle = calc._handle or threading.Lock()

    calc = calculator(open_handle)
    type(calc)._handle = None
    assert saddle_of(system_with(calc)) == saddle_of(system_with(calc, workers=2)) == expected
    assert calc._handle is not None


@pytest.mark.thorough
def test_tblite_works_after_it_has_been_used():
    atoms = molecule("NH3")
    atoms.calc = pytest.importorskip("tblite.ase").TBLite(verbosity=0)
    systems = hs.Atomistic(atoms), hs.Atomistic(atoms, workers=2)
    first, second = (hs.find_saddle(system, system.x0, 0, tol=1e-3) for system in systems)
    assert second.success and abs(second.energy - first.energy) < 1e-5


def test_a_calculator_that_takes_batches_gets_them(expected):
    sizes, calc = [], calculator()

    def batch_results(images):
        sizes.append(len(images))
        return [
            {"forces": calc.get_forces(image), "energy": calc.get_potential_energy(image)}
            for image in images
        ]

    with pytest.raises(TypeError, match="get_batch_results"):
        saddle_of(system_with(calc, batch=True))
    calc.get_batch_results = batch_results
    system = system_with(calc)
    assert saddle_of(system) == expected
    assert max(sizes) == system.x0.size and sum(sizes) == system.calls
    sizes.clear()
    assert saddle_of(system_with(calc, batch=False)) == expected and not sizes
    assert saddle_of(system_with(calc, workers=2)) == expected
    calc.get_batch_results = lambda images: [{"energy": 0.0}] * len(images)
    with pytest.raises(ValueError, match='"forces" of shape'):
        saddle_of(system)


@pytest.mark.slow
def test_a_landscape_and_a_route_are_the_same():
    def results(system):
        land = hs.explore(system, system.x0, max_index=1, max_points=4)
        route = hs.connect(system, adatom((0, 0, 0)), adatom((2.8, 0, 0)))
        assert route.success and len(land.points) > 1
        points = [point.x.tolist() for point in (*land.points, *route.points)]
        return points, list(land.edges), system.calls

    assert results(system_with(calculator(), workers=3)) == results(system_with(calculator()))


@pytest.mark.thorough
def test_a_dask_cluster_serves_and_survives_a_death(expected, tmp_path):
    from distributed import Client, LocalCluster

    def work(calc):
        Path(calc.directory, str(os.getpid())).touch()
        if len(list(tmp_path.glob("runs/*"))) > 1:
            with contextlib.suppress(FileExistsError):
                (tmp_path / "died").touch(exist_ok=False)
                os._exit(1)

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=tmp_path / "dask",
        ) as cluster,
        Client(cluster) as client,
    ):
        for workers in client, client.get_executor():
            calc = calculator(work, directory=tmp_path / "runs")
            assert saddle_of(system_with(calc, workers=workers)) == expected
    files = list(tmp_path.glob("runs/*/*"))
    assert (tmp_path / "died").exists() and len(files) == len({file.parent for file in files}) > 1
