import os

import jax
import numpy as np
import pytest

from jaxhisd.cli import cache
from jaxhisd.cli.cache import cached_compilation


def folder():
    return jax.config.jax_compilation_cache_dir


@pytest.fixture(autouse=True)
def no_folder_chosen():
    before = folder()
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    jax.config.update("jax_compilation_cache_dir", before)


def test_code_is_kept_in_the_user_cache(tmp_path):
    with cached_compilation(True):
        threshold = jax.config.jax_persistent_cache_min_compile_time_secs
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.jit(lambda x: 17 * x + 3)(np.ones(5))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", threshold)
    assert list((tmp_path / "cache" / "jaxhisd").iterdir())
    assert folder() is None


def test_the_entries_used_longest_ago_go_once_the_folder_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    own = tmp_path / "cache" / "jaxhisd"
    own.mkdir(parents=True)
    times = {"read-cache": (9, 1), "old-cache": (2, 2), "new-cache": (3, 3), "notes": (0, 0)}
    for name, (read, written) in times.items():
        (own / name).write_bytes(bytes(100))
        os.utime(own / name, (read, written))
    with cached_compilation(True):
        pass
    assert {file.name for file in own.iterdir()} == {"read-cache", "new-cache", "notes"}


def test_a_chosen_folder_wins_unless_the_cache_is_off(tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "mine"))
    with cached_compilation(False):
        assert folder() is None
    with cached_compilation(True):
        assert folder() == str(tmp_path / "mine")
    assert not (tmp_path / "cache").exists()


def test_an_unusable_folder_is_no_error(tmp_path):
    (tmp_path / "cache").write_text("a file in the way")
    with cached_compilation(True):
        assert folder() is None
