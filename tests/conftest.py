import gc
import os

import jax
import jax.experimental.compilation_cache.compilation_cache
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Some tests count the CPU's memory and threads. `make gpu` checks a GPU.
jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
# For the tests' own `jit` and `grad`. The library's kernels name their options, and keep them.
QUICKLY = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
QUICKLY += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__[:2] == (0, 10))
os.environ.setdefault("XLA_FLAGS", " ".join(QUICKLY))
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Compiling is most of the suite's time, so all its processes share their kernels."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "kernels"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    jax.experimental.compilation_cache.compilation_cache.reset_cache()


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """Tracing sets off many collections, each of which would visit all that JAX has cached."""
    gc.unfreeze()
    gc.collect()
    gc.freeze()


@pytest.fixture
def compilations():
    """A list that grows by one for each function that JAX lowers."""
    events = []

    def listen(name, seconds, **details):
        if name.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def compiled(monkeypatch):
    """Even a small JAX function is searched by compiled code."""
    monkeypatch.setattr("jaxhisd.parallel.launch._is_quick", lambda problem: False)
    monkeypatch.setattr("jaxhisd.landscape.running.kernels._FEW_UNKNOWNS", 0)
