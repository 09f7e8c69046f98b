"""Damaged formulas and files must be read, or refused with our own ValueError. Run as a script."""

import importlib.util
import io
import random
import resource
import sys
import types
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

# The parsers need no JAX, whose address space would make the cap on memory meaningless.
root = Path(importlib.util.find_spec("jaxhisd").origin).parent
for name, folder in (("jaxhisd", root), ("jaxhisd.cli", root / "cli")):
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [str(folder)]
parse = importlib.import_module("jaxhisd.cli.formula").parse
read_starts = importlib.import_module("jaxhisd.cli.starts").read_starts

PIECES = [
    *"xyze0129+-*/^(),;.#\"'[]:= \t\n\r\0²−",
    *("**", "sin(", "atan2(", "x100", "9^9^9", "1e308", "nan", "id", "x[9999999]", "D-3", "True"),
]


def damaged(sample, rng):
    for _ in range(rng.randint(1, 4)):
        piece = rng.choice(PIECES).encode() * rng.choice([0, 1, 1, 1, 1, 2, 12, 3000])
        at = rng.randrange(len(sample) + 1)
        piece = rng.randbytes(2) if rng.random() < 0.1 else piece
        sample = sample[:at] + piece + sample[at + rng.choice([0, 0, 1, 1, 5, 999]) :]
    return sample


def formula(sample):
    with np.errstate(all="ignore"):
        assert np.isrealobj(parse(sample.decode(errors="replace")).evaluate(-np.ones(100), np))


def file(sample, name):
    Path(name).write_bytes(sample)
    values = read_starts([name]).values
    assert values.size and values.dtype in (float, complex) and np.isfinite(values).all()


def main():
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
    warnings.simplefilter("error")
    stream = io.BytesIO()
    np.save(stream, np.eye(3))
    samples = [
        (None, b"-(x^2 - 1)^2 + 2.5e-1*sin(y)/atan2(x, 3)"),
        ("a.csv", b'Title\nid,x,y\n1,0.5,"1.5"\n2,-1e-3,2\n'),
        ("b.csv", "0,5;1,5\r\n3;4\r\n".encode("utf-16")),
        ("a.txt", b"# x[0][0] x[0][1]\n0.5 1.0D-3\n3\t4\n"),
        ("c.csv", b"id,x[0].real,x[0].imag\n0,0.5,1.5\n"),
        ("a.xyz", b"2\nProperties=species:S:1:pos:R:3\nAr 0 0 0\nNe 1 0 0\n" * 2),
        ("b.xyz", b"2\n\nAr 0 0 0\nNe 1 0 0\n"),
        ("a.npy", stream.getvalue()),
    ]
    rng, outcomes = random.Random(0), Counter()
    for name, sample in samples * int(sys.argv[1]):
        sample = damaged(sample, rng)
        try:
            file(sample, name) if name else formula(sample)
            outcomes["read"] += 1
        except ValueError as error:
            # The message must be ours, not one that leaked from NumPy or Python.
            trace = (error.__context__ if name else error).__traceback__
            while trace.tb_next:
                trace = trace.tb_next
            code = trace.tb_frame.f_code
            line = Path(code.co_filename).read_text("utf-8").split("\n")[trace.tb_lineno - 1]
            assert root in Path(code.co_filename).parents and "raise" in line, (sample, error)
            assert len(str(error)) < 1000, (sample, error)
            outcomes["refused"] += 1
    print(outcomes["read"], outcomes["refused"])


if __name__ == "__main__":
    main()
