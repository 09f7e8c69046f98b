import dataclasses
import itertools
import json
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from collections import OrderedDict, namedtuple
from contextlib import closing
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxhisd.landscape.storage import store, store_schema
from jaxhisd.landscape.storage.records import Contents, Edge, Header, Progress, Record
from jaxhisd.landscape.storage.store import Writer, read, write
from jaxhisd.systems.layout import Layout

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and resource limits")


def grow(contents, count):
    """Extend to `count` points, whose values depend on the id alone."""
    size, dtype = contents.header.layout.size, contents.header.dtype
    for i in range(len(contents.records), count):
        x = np.sin(np.arange(size) + i).astype(dtype)
        contents.records.append(Record(i, x, i / 7, i % 2, 0, x[:2], 1e-9, 1e-8, 0.1, parent=i - 1))
        contents.edges.append(Edge(i, i // 2, "flow", -1))
    contents.progress.searches = 3 * count
    return contents


def sample(count=5, x=(0.0, 0.0, 0.0), dtype="float64"):
    layout = Layout.of(np.array(x) if type(x) is tuple else x)
    probes = np.cos(np.arange(2 * layout.size)).reshape(2, -1).astype(dtype)
    header = Header("sample", "energy", layout, dtype, probes=probes, forces=-probes)
    return grow(Contents(header), count)


def exact(value):
    """A form in which == means the same bits."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if dataclasses.is_dataclass(value) and not isinstance(value, Layout):
        return [exact(item) for item in vars(value).values()]
    if isinstance(value, list):
        return [exact(item) for item in value]
    return repr(value) if isinstance(value, float) else value


def sql(file, script):
    with closing(sqlite3.connect(file)) as db:
        db.executescript(script)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "a b?#%é.hisd"


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_round_trip_is_exact(file, dtype):
    contents = sample(dtype=dtype)
    text = "Müller 鞍 \U0001f40e \x00 \udc80 '\";--"
    contents.header = dataclasses.replace(
        contents.header, name=text, kind="field", space=text, species=(text, "Ar"), euler=-2
    )
    a, b, c = contents.records[:3]
    a.energy, a.radius, a.uncertainty, a.family = np.nan, np.inf, np.nan, True
    b.energy, b.eigenvalues = -0.0, np.array([1 + 2j, np.nan], np.result_type(dtype, 1j))
    c.energy, c.eigenvalues, c.hits, c.sweeps = -np.inf, np.empty(0), 2**40, 3
    contents.edges += [contents.edges[0], Edge(1, 0, "search")]
    contents.progress = Progress("exhausted", 9, 4, {text: [1, None, 0.1], "limit": np.inf})
    write(contents, file)
    before = file.read_bytes()
    assert exact(read(file)) == exact(contents)
    assert file.read_bytes() == before
    assert list(file.parent.iterdir()) == [file]


def test_nothing_found_and_no_probes(file):
    contents = Contents(Header("", "energy", Layout.of(np.zeros(())), "float64"))
    write(contents, file)
    assert exact(read(file)) == exact(contents)


def test_plain_pytrees_keep_their_structure(file):
    x = {"z": [np.zeros((2, 3)), None, ()], "a": ({10: np.zeros(()), 2: np.zeros((0, 2))}, {})}
    write(sample(x=x), file)
    assert read(file).header.layout == Layout.of(x)


def test_other_nodes_load_as_dicts_in_the_same_order(file):
    class Layer(eqx.Module):
        weight: np.ndarray
        bias: np.ndarray

    pair = namedtuple("Pair", "z a")
    odd_keys = {10.0: np.zeros(1), 9.0: np.zeros(4)}
    contents = sample(x=[pair(Layer(np.zeros((2, 3)), np.zeros(2)), odd_keys), OrderedDict(b=0.0)])
    write(contents, file)
    flat = contents.records[1].x
    old, new = contents.header.layout.unflatten(flat), read(file).header.layout.unflatten(flat)
    assert exact(jax.tree.leaves(new)) == exact(jax.tree.leaves(old))
    assert exact(new[0]["z"]["bias"]) == exact(old[0].z.bias)
    assert exact(new[0]["a"]["9.0"]) == exact(old[0].a[9.0])
    write(read(file), file)
    assert read(file).header.layout == Layout.of(new)


def test_writer_follows_every_kind_of_change(file):
    contents = sample(3)
    with Writer(file) as writer:
        assert writer.contents is None
        with pytest.raises(ValueError, match="empty"):
            read(file)
        writer.commit(contents, range(3))
        assert list(file.parent.iterdir()) == [file]
    with Writer(file) as writer:
        assert exact(writer.contents) == exact(contents)
        contents = writer.contents
        contents.records[1].hits = 7
        for change in (
            lambda: grow(contents, 8),
            lambda: contents.edges.insert(2, Edge(1, 0, "search")),
            contents.edges.pop,
            contents.records.pop,
            contents.edges.clear,
        ):
            change()
            writer.commit(contents, iter([1]))
            assert exact(read(file)) == exact(contents)
    with pytest.raises(ValueError, match="closed"):
        writer.commit(contents, [])


def test_commit_writes_only_what_is_new(file):
    contents = sample(200)
    with Writer(file) as writer:
        writer.commit(contents, range(200))
        before = writer._db.total_changes
        writer.commit(grow(contents, 201), [0, 200])
        assert writer._db.total_changes - before == 4  # two points, an edge, the progress


def test_what_could_not_be_read_is_not_written(file):
    write(sample(), file)
    bad = sample(6)
    bad.records[5].x[0] = np.nan
    with pytest.raises(ValueError, match="Cannot store.*point 5"):
        write(bad, file)
    with Writer(file) as writer:
        with pytest.raises(ValueError, match="Cannot store.*point 5"):
            writer.commit(bad, [5])
        with pytest.raises(ValueError, match="another size"):
            writer.commit(sample(x=(0.0,)), [])
    assert exact(read(file)) == exact(sample())
    assert list(file.parent.iterdir()) == [file]


def test_interrupt_at_any_line_of_a_commit(file):
    contents, previous = sample(1), sys.gettrace()
    with Writer(file) as writer:
        for stop in itertools.count():
            lines = itertools.count()

            def trace(frame, event, arg, stop=stop, lines=lines):
                if frame.f_code.co_filename != store.__file__:
                    return None
                if event == "line" and next(lines) == stop:
                    raise KeyboardInterrupt
                return trace

            grow(contents, stop + 2).records[0].hits += 1
            sys.settrace(trace)
            try:
                writer.commit(contents, [0])
                break
            except KeyboardInterrupt:
                pass
            finally:
                sys.settrace(previous)
            writer.commit(contents, [0] if stop < 2 else [])  # by then `changed` is noted
            assert exact(read(file)) == exact(contents)
    assert stop > 30


def test_second_writer_is_refused(file):
    with Writer(file) as writer:
        for _ in range(2):
            with pytest.raises(OSError, match="another writer"):
                Writer(file)
            with pytest.raises(OSError, match="another writer"):
                write(sample(2), file)
            writer.commit(sample(), range(5))
        # Neither reading nor the refusals may have cost the lock, as another process sees it.
        assert len(read(file).records) == 5
        code = "import sqlite3, sys; sqlite3.connect(sys.argv[1], 0).execute('BEGIN IMMEDIATE')"
        other = subprocess.run([sys.executable, "-c", code, file], capture_output=True, text=True)
        assert "locked" in other.stderr
    write(sample(2), file)
    assert len(read(file).records) == 2


def test_writer_that_lost_its_lock_overwrites_nothing(file):
    with Writer(file) as first:
        first.commit(sample(2), [])
        first._db.rollback()
        with Writer(file) as second:
            second.commit(sample(4), [])
        with pytest.raises(OSError, match="Another writer has changed"):
            first.commit(sample(3), [])
    assert exact(read(file)) == exact(sample(4))


def cut(length):
    return lambda file: file.write_bytes(file.read_bytes()[:length])


def run(script):
    return lambda file: sql(file, script)


def foreign(file):
    file.unlink()
    sql(file, "PRAGMA journal_mode = WAL; CREATE TABLE notes (text)")


ENDLESS = "WITH RECURSIVE n(id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM n) SELECT * FROM n"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        *[(cut(length), "truncated") for length in (1, 50, 100, 4096, 10000, -4096, -1)],
        (lambda file: file.write_text("x,y\n1,2\n" * 100), "not a jaxhisd store"),
        (foreign, "not a jaxhisd store"),
        (run("PRAGMA user_version = 2; DROP TABLE edges"), "format 2.*Upgrade"),
        (run(f"DROP TABLE edges; CREATE VIEW edges AS {ENDLESS}"), "tables"),
        (run("CREATE TRIGGER t AFTER INSERT ON edges BEGIN DELETE FROM points; END"), "tables"),
        (run("DELETE FROM points WHERE id = 2"), "row 2 of points is missing"),
        (run("DELETE FROM edges WHERE id = 4"), "edges are missing"),
        (run("DELETE FROM header; DELETE FROM progress"), "header is missing"),
        (run("UPDATE edges SET target = 5"), "point that does not exist"),
        (run("UPDATE points SET parent = 5"), "parent"),
        (run("UPDATE points SET x = zeroblob(16)"), "2 coordinates"),
        (run("UPDATE points SET x = zeroblob(24)"), "checksum"),
        (run("UPDATE header SET json = replace(json, '[3]', '[99999, 99999]')"), "more than"),
        (run("UPDATE header SET json = printf('%.99999c', '[')"), "not valid JSON"),
    ],
)
def test_bad_files_are_refused_and_left_alone(file, spoil, message):
    write(sample(), file)
    spoil(file)
    before = file.read_bytes()
    for use in (read, Writer, lambda file: write(sample(), file)):
        with pytest.raises(ValueError, match=message) as caught:
            use(file)
        assert file.name in str(caught.value)
        assert file.read_bytes() == before
        assert list(file.parent.iterdir()) == [file]


def test_missing_file_and_folder(file):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        read(file)
    for use in (Writer, lambda file: write(sample(), file)):
        with pytest.raises(FileNotFoundError, match="folder"):
            use(file / "below")
        with pytest.raises(IsADirectoryError):
            use(file.parent)
    assert not list(file.parent.iterdir())


def test_read_only_file(file, monkeypatch):
    write(sample(), file)
    file.chmod(0o444)
    if os.access(file, os.W_OK):  # root ignores permissions, so do what SQLite would do
        connect = store.connect
        monkeypatch.setattr(store, "connect", lambda path, _, wait: connect(path, "mode=ro", wait))
    assert exact(read(file)) == exact(sample())


def test_commit_succeeds_once_there_is_room_again(file):
    with Writer(file) as writer:
        writer.commit(sample(), [])
        writer._db.execute("PRAGMA max_page_count = 8")
        with pytest.raises(OSError, match="disk is full"):
            writer.commit(sample(500), [])
        assert exact(read(file)) == exact(sample())
        writer._db.execute("PRAGMA max_page_count = 1000")
        writer.commit(sample(500), [])
    assert exact(read(file)) == exact(sample(500))


# The scenarios below fork or lower limits, so each runs in an interpreter of its own.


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
    write(sample(x={"a": [np.zeros(2)], "b": OrderedDict(c=np.zeros(()))}), file)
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
    command = [sys.executable, __file__, tmp_path, *scenarios.split()]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    for name in sys.argv[2:]:
        folder = Path(sys.argv[1], name)
        folder.mkdir()
        globals()[name](folder)
