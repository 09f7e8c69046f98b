import dataclasses
import itertools
import os
import shutil
import subprocess
import sys
from collections import OrderedDict, namedtuple
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.landscape.storage import store
from jaxhisd.landscape.storage.records import Contents, Edge, Header, Progress
from jaxhisd.landscape.storage.store import Writer, read, write
from jaxhisd.problem.layout import Layout
from tests.landscape.stores import exact, grow, sample, sql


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
    a.copies, b.copies = 1, 2**40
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


@pytest.mark.parametrize(("spins", "euler"), [(62, 2**62), (63, None), (200**2, None)])
def test_any_number_of_spins_can_be_stored(file, spins, euler):
    contents = sample(x=np.zeros((spins, 3)))
    known = hs.Spheres().euler_characteristic(contents.header.layout)
    contents.header = dataclasses.replace(contents.header, euler=known)
    write(contents, file)
    assert read(file).header.euler == euler


def test_complex_leaves_stay_complex(file):
    x = {"r": np.zeros(2), "z": [np.zeros((2, 3), complex), np.zeros((), complex)]}
    contents = sample(x=x)
    write(contents, file)
    assert exact(read(file)) == exact(contents)
    assert read(file).header.layout.complex_leaves == (False, True, True)


def test_format_1_is_migrated_by_the_first_commit_that_succeeds(file):
    shutil.copy(Path(__file__).with_name("butterfly-v1.db"), file)
    before, old = file.read_bytes(), read(file)
    with Writer(file) as writer:
        with pytest.raises(ValueError, match="another size"):
            writer.commit(sample(), [])
        assert file.read_bytes() == before
        writer.commit(old, [])
        assert exact(read(file)) == exact(old)
        old.records[8].copies = 3
        writer.commit(old, [8])
    assert exact(read(file)) == exact(old)
    assert (before[63], file.read_bytes()[63]) == (1, 3)  # where SQLite keeps the user_version


def test_format_2_is_migrated_by_a_commit(file):
    shutil.copy(Path(__file__).with_name("roots-v2.db"), file)
    before, old = file.read_bytes(), read(file)
    with Writer(file) as writer:
        writer.commit(old, [])
    assert exact(read(file)) == exact(old)
    assert (before[63], file.read_bytes()[63]) == (2, 3)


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
        (run("PRAGMA user_version = 4; DROP TABLE edges"), "format 4.*Upgrade"),
        (run(f"DROP TABLE edges; CREATE VIEW edges AS {ENDLESS}"), "tables"),
        (run("CREATE TRIGGER t AFTER INSERT ON edges BEGIN DELETE FROM points; END"), "tables"),
        (run("DELETE FROM points WHERE id = 2"), "row 2 of points is missing"),
        (run("DELETE FROM edges WHERE id = 4"), "edges are missing"),
        (run("DELETE FROM header; DELETE FROM progress"), "header is missing"),
        (run("UPDATE edges SET target = 5"), "point that does not exist"),
        (run("UPDATE points SET parent = 5"), "parent"),
        (run("UPDATE points SET copies = 0"), "copies"),
        (run("PRAGMA user_version = 1"), "tables"),
        (run("UPDATE header SET json = replace(json, 'false', 'true, true')"), "complex"),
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
