"""These scenarios fork or lower limits, so each runs in an interpreter of its own."""

import json
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from collections import OrderedDict
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from jaxhisd.landscape.storage import store, store_schema
from jaxhisd.landscape.storage.records import Proof, Region
from jaxhisd.landscape.storage.store import Writer, read, write
from tests.landscape.stores import exact, grow, sample

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and resource limits")


def killed_writers(folder):
    rng, wide = random.Random(0), np.zeros(600)
    for trial in range(24):
        file = folder / f"{trial // 3}.hisd"
        source, sink = os.pipe()
        if not (pid := os.fork()):
            try:
                os.write(sink, bytes(4))
                with Writer(file) as writer:
                    contents = writer.contents or sample(0, wide)
                    while True:
                        writer.commit(grow(contents, len(contents.records) + 2), [])
                        os.write(sink, len(contents.records).to_bytes(4))
            finally:
                os._exit(1)
        os.close(sink)
        with open(source, "rb") as pipe:
            try:
                reports = pipe.read(8 if trial % 3 else 4)  # a third die around creation
                if trial % 3 == 2:
                    with pytest.raises(OSError, match="another writer"):
                        Writer(file)
                    assert len(read(file).records) >= int.from_bytes(reports[-4:])
                time.sleep(rng.uniform(0, 0.012))
            finally:
                os.kill(pid, signal.SIGKILL)
            assert os.WIFSIGNALED(os.waitpid(pid, 0)[1])
            committed = int.from_bytes((reports + pipe.read())[-4:])
        with Writer(file) as writer:
            count = len(writer.contents.records) if writer.contents else 0
            assert count >= committed
            assert not count or exact(writer.contents) == exact(sample(count, wide))


def hot_journal(folder):
    file, journal = folder / "hot.hisd", folder / "hot.hisd-journal"
    write(sample(300), file)
    before = file.read_bytes()
    if not (pid := os.fork()):
        db = sqlite3.connect(file)
        db.execute("PRAGMA cache_size = 1")  # so that the changes spill into the file
        db.execute("UPDATE points SET x = zeroblob(5000)")
        os._exit(0)
    os.waitpid(pid, 0)
    assert file.read_bytes() != before
    shutil.copy(journal, folder / "new.hisd-journal")
    assert exact(read(file)) == exact(sample(300))
    write(sample(), folder / "new.hisd")
    assert exact(read(folder / "new.hisd")) == exact(sample())


def full_disk(folder):
    import resource

    file = folder / "full.hisd"
    write(sample(), file)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Writer(file) as writer:
        resource.setrlimit(resource.RLIMIT_FSIZE, (40000, limits[1]))
        with pytest.raises(OSError, match="disk is full"):
            writer.commit(sample(900), [])
        assert exact(read(file)) == exact(sample())
        writer.commit(sample(6), [])
    with pytest.raises(OSError, match="full.hisd.*disk is full"):
        write(sample(900), file)
    assert exact(read(file)) == exact(sample(6))
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    with pytest.raises(OSError, match="disk is full"):
        Writer(folder / "new.hisd")
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with Writer(folder / "new.hisd") as writer:
        assert writer.contents is None
    assert sorted(path.name for path in folder.iterdir()) == ["full.hisd", "new.hisd"]


def cap_memory():
    import resource

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    _, hard = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, hard))


def fuzzed_bytes(folder):
    file, rng, contents = folder / "fuzz.hisd", random.Random(0), sample(12, np.zeros(520))
    write(contents, file)
    healthy, refused = file.read_bytes(), 0
    cap_memory()
    for _ in range(800):
        data = bytearray(healthy)
        for _ in range(rng.choice([1, 2, 20])):
            page = rng.choice([0, rng.randrange(0, len(data), 4096)])
            offset = rng.choice([rng.randrange(12), rng.randrange(120), rng.randrange(4096)])
            data[page + offset] = rng.choice([0, 1, 255, rng.randrange(256)])
        file.write_bytes(data)
        try:
            assert exact(read(file)) == exact(contents)
        except ValueError as error:
            assert file.name in str(error)
            refused += 1
        assert file.read_bytes() == data
    assert refused > 300


def fuzzed_cells(folder):
    from jaxhisd.landscape.graph import Landscape

    file, rng = folder / "fuzz.hisd", random.Random(0)
    contents = sample(x={"a": [np.zeros(2)], "b": OrderedDict(c=np.zeros(()))})
    box = np.outer([-1.0, 1], np.ones(3))
    region = Region.of(contents.header.layout, box[None], "a kink")
    contents.proof = Proof("digest", box, {1: box}, (region,))
    write(contents, file)
    healthy, refused = file.read_bytes(), 0
    plain = [None, -1, 0, 3, 2**62, 0.5, np.inf, "", "flow", "complex64", "object"]

    def mutate(value):
        if not value or not isinstance(value, dict | list) or rng.random() < 0.1:
            return rng.choice([*plain, True, [], {}, [[]], [2**40], 10**400, {"array": [0, 2**62]}])
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        key = "layout" if "layout" in value and rng.random() < 0.5 else key
        value[key] = mutate(value[key])
        return value

    cap_memory()
    for _ in range(800):
        file.write_bytes(healthy)
        table = rng.choice(list(store_schema.TABLES))
        with closing(sqlite3.connect(file)) as db, db:
            db.execute("PRAGMA synchronous = OFF")
            *row, _ = rng.choice(db.execute(f"SELECT * FROM {table}").fetchall())
            if table in ("header", "progress") and rng.random() < 0.8:
                row[-1] = json.dumps(mutate(json.loads(row[-1])))
            else:
                row[rng.randrange(1, len(row))] = rng.choice([*plain, b"", b"\xff" * 24, bytes(7)])
            store._insert(db, table, [row])  # with a checksum that fits
        try:
            contents = read(file)
        except ValueError as error:
            assert file.name in str(error)
            refused += 1
        else:
            assert "5 points" in repr(Landscape(contents))
    assert refused > 500


@linux
@pytest.mark.parametrize(
    "scenarios", ["killed_writers hot_journal full_disk", "fuzzed_bytes fuzzed_cells"]
)
def test_in_a_subprocess(tmp_path, scenarios):
    command = [sys.executable, "-m", "tests.landscape.test_store_crashes", tmp_path]
    result = subprocess.run(
        command + scenarios.split(),
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each would count against the memory limit
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    for name in sys.argv[2:]:
        folder = Path(sys.argv[1], name)
        folder.mkdir()
        globals()[name](folder)
