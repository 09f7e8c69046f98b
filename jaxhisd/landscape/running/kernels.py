"""The three compiled kernels of an exploration: search, verdict and flow.

The index is traced in all of them, so a small system compiles each once. A large one compiles
again only when an index outgrows the block of modes, which then doubles.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.dynamics.equations import State
from jaxhisd.dynamics.modes import prefers_dense
from jaxhisd.dynamics.settle import Rest, settle
from jaxhisd.linalg.vectors import dot, norm
from jaxhisd.parallel.batch import Batch
from jaxhisd.parallel.lanes import each
from jaxhisd.search.kernels import search_batch
from jaxhisd.search.loop import Loop
from jaxhisd.search.method import Goal
from jaxhisd.search.solve import run_many
from jaxhisd.search.status import Status
from jaxhisd.search.trust import TrustRegion
from jaxhisd.search.verdict import Verdict, judge
from jaxhisd.systems.problem import Problem

_LARGEST_BLOCK = 128


class Task(NamedTuple):
    """One search. `frame` holds the directions to climb first; it may be empty."""

    x0: np.ndarray
    index: int  # type: ignore[assignment]
    frame: np.ndarray
    radius: float
    length: float
    parent: int = -1
    branch: int | None = None  # as in Edge; None for a search that yields no edge
    leave: bool = False
    brief: bool = False  # one of many random tries, so not worth a long struggle


def _examine_many(shared: tuple, rows: tuple, active: Array) -> tuple[Verdict, Array]:
    problem, block, width = shared

    def one(row: tuple) -> tuple[Verdict, Array]:
        x, origin, length, guess = row
        verdict = judge(problem, block, x, origin, length, jnp.int32(0), 0 * length, guess)
        return verdict, _linear_reach(problem, x, verdict)

    return each(one, rows, active, width)


def _linear_reach(problem: Problem, x: Array, verdict: Verdict) -> Array:
    """How far along its leading mode the force stays roughly linear; inf if that is unknown.

    A search that starts beside its point learns nothing of this, and |x| may be any size.
    """
    mode = jnp.where(verdict.index > 0, 0, verdict.nullity)
    v, curvature = verdict.basis[mode], verdict.values[mode].real
    known = (verdict.status == Status.SUCCESS) & (mode < len(verdict.values))

    def halve(carry: tuple) -> tuple:
        step, streak, count = carry
        slope = -dot(v, problem.force(problem.retract(x + step * v))) / step
        linear = jnp.abs(slope / curvature - 1) < 0.5
        return -step / 2, jnp.where(linear, streak + 1, 0), count + 1

    start = jnp.where(norm(x) > 0, norm(x), 1), jnp.int32(0), jnp.int32(0)
    step, streak, count = jax.lax.while_loop(
        lambda c: known & (c[1] < 2) & (c[2] < 40), halve, start
    )
    return jnp.where((streak == 2) & (count > 2), 8 * jnp.abs(step), jnp.inf)


def _settle_many(shared: tuple, rows: tuple, active: Array) -> Rest:
    problem, saves, width = shared
    return each(lambda row: settle(problem, saves, *row), rows, active, width)


class Kernels:
    """Each result is a kernel's record, holding NumPy arrays with a row for each input."""

    def __init__(self, problem: Problem, dtype: np.dtype):
        self.problem, self.dtype, self.size = problem, dtype, problem.layout.size
        self.block = None if prefers_dense(problem) else 8

    @property
    def _loop(self) -> Loop:
        return Loop(TrustRegion(), self.block)

    def _batch(self, kernel: Any, setting: Any) -> Batch:
        like = np.empty(self.size, self.dtype)
        return search_batch(kernel, self.problem, setting, self._loop, like)

    def _numbers(self, values: Any) -> Any:
        return np.asarray(values, self.dtype)

    def prepare(self, x: np.ndarray) -> None:
        """Compile the kernels side by side."""
        none = np.empty((0, self.size))
        jobs = [
            (self._batch(run_many, self._loop), (self._goals([Task(x, 0, none, 1, 1)]), None)),
            (self._batch(_examine_many, self.block), self._cases([x], [x], [1], None)),
            (self._batch(_settle_many, 0), self._flows([(x, none, x, 1)], 1)),
        ]
        with ThreadPoolExecutor(1 if self.problem.is_black_box else len(jobs)) as pool:
            list(pool.map(lambda job: job[0].prepare(job[1]), jobs))

    def _grow(self) -> bool:
        if self.block is None or self.block >= _LARGEST_BLOCK:
            return False
        self.block = None if 8 * self.block >= self.size else 2 * self.block
        return True

    def _goals(self, tasks: list[Task]) -> Goal:
        count, rows = len(tasks), self.block or self.size
        frames = np.zeros((count, rows, self.size), self.dtype)
        for frame, task in zip(frames, tasks, strict=True):
            frame[: len(task.frame)] = task.frame[:rows]
        x0, index, frame, radius, length, _, _, leave, brief = zip(*tasks, strict=True)
        fields: dict[str, Any] = {
            "x0": self._numbers(x0),
            "index": np.asarray(index, np.int32),
            "frame": frames,
            "ascend": np.arange(rows) < np.array([len(f) for f in frame])[:, None],
            "length": self._numbers(length),
            "radius": self._numbers(radius),
            "leave": np.asarray(leave),
            "tol": np.zeros(count, self.dtype),
            "max_steps": np.where(brief, 120, 1000).astype(np.int32),
            "patience": np.where(brief, 35, 50).astype(np.int32),
        }
        return Goal(**fields)

    def search(self, tasks: list[Task]) -> Any:
        highest = max(task.index for task in tasks)
        while self.block is not None and highest + 3 > self.block and self._grow():
            pass
        return self._batch(run_many, self._loop)((self._goals(tasks), None))

    def _cases(self, xs: Any, origins: Any, lengths: Any, guesses: Any) -> tuple:
        xs = self._numbers(xs)
        padded = None
        if self.block is not None:
            padded = np.zeros((len(xs), self.block, self.size), self.dtype)
            if isinstance(guesses, np.ndarray):
                padded[:, : guesses.shape[1]] = guesses
        return xs, self._numbers(origins), self._numbers(lengths), padded

    def examine(
        self, xs: Any, origins: Any, lengths: Any, guesses: Any = None
    ) -> tuple[Any, np.ndarray]:
        """Verdicts, with enough modes for every stationary point, and each point's linear reach."""
        while True:
            cases = self._cases(xs, origins, lengths, guesses)
            verdicts, reaches = self._batch(_examine_many, self.block)(cases)
            short = verdicts.too_few & (verdicts.status == Status.SPECTRUM)
            if not (short.any() and self._grow()):
                if np.any(verdicts.status == Status.SPECTRUM):
                    warnings.warn(
                        "A stationary point was left out, because its spectrum did not converge "
                        f"within {self.block} modes. Give a preconditioner, or set max_index.",
                        stacklevel=2,
                    )
                return verdicts, reaches
            guesses = verdicts.basis

    def _flows(self, starts: list[tuple], stride: int) -> tuple:
        xs, frames, sources, lengths = map(self._numbers, zip(*starts, strict=True))
        return State(xs, frames), sources, lengths, np.full(len(xs), stride, np.int32)

    def flow(self, starts: list[tuple], stride: int = 1, saves: int = 0) -> Any:
        """Follow the dynamics from each (x, frame, source, length) until it rests."""
        return self._batch(_settle_many, saves)(self._flows(starts, stride))


def row(batch: Any, i: int) -> Any:
    return jax.tree.map(lambda a: a[i], batch)
