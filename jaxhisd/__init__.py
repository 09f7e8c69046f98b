"""High-index saddle dynamics in JAX: saddles of any index, their paths and their landscape.

>>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
>>> land.counts()
{0: 4, 1: 4, 2: 1}
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxhisd.api import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """Names load on first use, so that the command can take charge of Ctrl-C before JAX loads."""
    if name == "plot":  # apart, since matplotlib is slow to import
        return importlib.import_module("jaxhisd.plot")
    if name == "worker_folder":  # apart, so that a worker does not load JAX
        return importlib.import_module("jaxhisd.problem.black_box.worker").worker_folder
    if name == "__all__" or not name.startswith("_"):
        _load()
    if name not in globals():
        raise AttributeError(f"module 'jaxhisd' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    _load()
    return [*globals().keys() | {"plot"}]


def _load() -> None:
    import jax

    with jax.core.eval_context():  # the first use may be inside the caller's jit
        api = importlib.import_module("jaxhisd.api")
    globals().update({name: getattr(api, name) for name in ("__all__", *api.__all__)})
