"""JAX's persistent compilation cache, so that only the first run of a system compiles."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache


@contextlib.contextmanager
def cached_compilation(wanted: bool) -> Iterator[None]:
    """Use the cache within the block, if it is wanted and its folder can be written."""
    wanted = wanted and jax.config.values["jax_enable_compilation_cache"]
    folder = _usable(jax.config.values["jax_compilation_cache_dir"]) if wanted else None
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
