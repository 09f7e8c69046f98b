"""Starts from NPY. The header is checked before anything is allocated or unpickled."""

import io
import math
import warnings

import numpy as np
from numpy.lib import format as npy

from jaxhisd.io.reading import Data, require_few


def read_npy(raw: bytes) -> Data:
    stream = io.BytesIO(raw)
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy.read_magic(stream) == (1, 0)
            read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, fortran, dtype = read(stream)
    except Exception:  # NumPy lets through whatever Python's tokenizer and parser raise
        raise ValueError("its NPY header is damaged; save it again with numpy.save") from None
    if dtype.kind not in "fiuc":
        what = "pickled objects, which are never loaded" if dtype.hasobject else str(dtype)[:60]
        raise ValueError(f"it holds {what}; save a plain array of numbers")
    count, body = math.prod(shape), raw[stream.tell() :]
    if min(shape, default=1) < 1:
        raise ValueError("its array is empty")
    if count * dtype.itemsize != len(body):
        raise ValueError(
            f"its header announces the shape {str(shape)[:60]}, which does not match its "
            f"{len(body)} bytes of data; it is cut short, or holds several arrays"
        )
    require_few(count)
    with np.errstate(all="ignore"):
        values = np.frombuffer(body, dtype).astype(complex if dtype.kind == "c" else float)
    values = np.atleast_1d(values.reshape(tuple(map(int, shape)), order="F" if fortran else "C"))
    if not np.isfinite(values).all():
        raise ValueError(f"entry {np.argwhere(~np.isfinite(values))[0].tolist()} is not finite")
    return Data(values)
