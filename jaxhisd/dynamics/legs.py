"""A long path, computed in legs. Python sees Ctrl-C only between two calls of compiled code.

One kernel runs every leg, so where the legs end has no effect on the path.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhisd.dynamics.equations import State
from jaxhisd.dynamics.integrate import Leg, Plan
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.parallel.devices import fetched

_SECONDS = 0.5  # that a leg should take
_BYTES, _FEWEST_SAVES = 2**22, 8  # of the states that a leg can save
_FIRST_WORK, _FIRST_STEPS = 1e8, 1024  # at most, before any leg has been timed
_GPU_WORK = 10_000  # times that; a GPU is quick, and the end of a leg costs it a transfer


class Legs:
    """The legs of `lanes` paths side by side, each with x like this. Kernels take `plan`."""

    def __init__(self, plan: Plan, x: np.ndarray, lanes: int = 1):
        problem, self._clock = plan.dynamics.problem, plan.clock
        vectors = lanes * (plan.index + 1)
        self._room = min(plan.clock.saves, max(_BYTES // (vectors * x.nbytes), _FEWEST_SAVES))
        self.plan = plan._replace(clock=dataclasses.replace(plan.clock, saves=self._room))
        explicit = plan.scheme.stability is not None and plan.dynamics.jacobian != "matrix"
        work = vectors * max(problem.scales.work, x.size) / (1 if on_cpu() else _GPU_WORK)
        foreseeable = explicit and not problem.system.on_host
        self._length = min(_FIRST_WORK / work, _FIRST_STEPS) if foreseeable else 1.0

    def walk(self, run: Callable[[State, Leg], tuple], start: State) -> tuple:
        """The saved states of all legs, joined, and whatever else `run` gave for the last one."""
        axis, saves = start.x.ndim - 1, self._clock.saves
        leg, began = self._leg(0, 0), time.perf_counter()
        part, *rest = run(start, leg)
        if leg.stop == self._clock.steps and leg.count == saves:
            return part, *rest
        shapes = [(*a.shape[:axis], saves + 1, *a.shape[axis:]) for a in start]
        whole: list[Any] = [np.empty(shape, start.x.dtype) for shape in shapes]
        while True:
            rows = [np.moveaxis(array, axis, 0) for array in fetched(part)]
            seconds = max(time.perf_counter() - began, 1e-6)
            self._length = _SECONDS * int(leg.stop - leg.first) / seconds
            # Row 0 repeats the last leg's end. A row that is cut short is written again.
            kept = slice(0 if leg.is_first else 1, leg.count + 1)
            for array, new in zip(whole, rows, strict=True):
                np.moveaxis(array, axis, 0)[leg.saved :][kept] = new[kept]
            at_end = leg.stop == self._clock.steps
            saved = leg.saved + leg.count if at_end else leg.stop // self._clock.stride
            if saved == saves:
                return State(*whole), *rest
            state = State(*(new[leg.count] for new in rows))
            leg, began = self._leg(int(leg.stop), int(saved)), time.perf_counter()
            part, *rest = run(state, leg)

    def _leg(self, first: int, saved: int) -> Leg:
        steps, stride = int(self._clock.steps), int(self._clock.stride)
        stop = min(first + max(int(self._length), 1), (saved + self._room) * stride, steps)
        last = self._clock.saves if stop == steps else -(-stop // stride)
        return Leg(*np.array([first, stop, saved, min(last - saved, self._room)], np.int32))
