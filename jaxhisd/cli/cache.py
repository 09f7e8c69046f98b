"""JAX's persistent compilation cache, so that only the first run of a system compiles."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**30


@contextlib.contextmanager
def cached_compilation(wanted: bool) -> Iterator[None]:
    """Use the cache within the block, if it is wanted and its folder can be written."""
    wanted = wanted and jax.config.values["jax_enable_compilation_cache"]
    chosen = jax.config.values["jax_compilation_cache_dir"]
    folder = _usable(chosen) if wanted else None
    settings: dict[str, Any] = {"jax_compilation_cache_dir": folder}
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # JAX's threshold of a second would skip the many small kernels of a run.
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.02
    before = {name: jax.config.values[name] for name in settings}
    _apply(settings)
    try:
        yield
    finally:
        _apply(before)
        # Other programs may share a chosen folder, and JAX enforces a limit that it is given.
        if folder and not chosen and jax.config.values["jax_compilation_cache_max_size"] < 0:
            _prune(Path(folder))


def _prune(folder: Path) -> None:
    """Keep the entries that were used last. JAX's own limit refuses a folder filled without it."""
    entries = []
    for file in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another run may be pruning too
            found = file.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, file))
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                file.unlink()


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX otherwise keeps the first folder that it saw


def _usable(chosen: str | None) -> str | None:
    if chosen and "://" in chosen:  # remote storage is JAX's business
        return chosen
    try:
        folder = Path(chosen).expanduser() if chosen else _user_cache() / "jaxhisd"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # private, since it holds code
    except (OSError, RuntimeError):  # the latter where there is no home folder
        return None
    return str(folder) if os.access(folder, os.R_OK | os.W_OK | os.X_OK) else None


def _user_cache() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(folder := os.environ.get(variable, "")):
            return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
