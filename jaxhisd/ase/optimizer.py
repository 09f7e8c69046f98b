"""A saddle search with the manners of an ASE optimiser."""

import os
from collections.abc import Callable, Generator, Iterator
from typing import IO, Any, Self

import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.ase.files import Frames, Log, Restart
from jaxhisd.ase.snapshot import Snapshot, all_close
from jaxhisd.curvature.quasi_newton import QuasiNewton
from jaxhisd.linalg.vectors import dot, norm
from jaxhisd.measure.audit import audit
from jaxhisd.measure.survey import first_radius, measure
from jaxhisd.parallel.launch import run_eagerly
from jaxhisd.problem.advice import Traits
from jaxhisd.problem.arguments import checked_index, positive, whole_number
from jaxhisd.problem.atoms.atomistic import Atomistic
from jaxhisd.problem.atoms.strain import atoms_of, inform
from jaxhisd.problem.binding import bind
from jaxhisd.problem.black_box.budget import budget, over_budget
from jaxhisd.problem.black_box.precision import float64_if
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.problem import Problem
from jaxhisd.search.find import as_saddle
from jaxhisd.search.internal import loop_for
from jaxhisd.search.loop import Loop, Progress
from jaxhisd.search.method import Goal
from jaxhisd.search.results import Saddle
from jaxhisd.search.solve import concluded
from jaxhisd.search.trust import TrustRegion
from jaxhisd.search.verdict import judge

_JACOBIAN = QuasiNewton(lowest_only=True)
_ENDLESS = np.int32(2**30)  # the steps are counted here, so that a later run can go on


class _ByAtom(Atomistic):
    def __init__(self, atoms: Any, symmetric: bool):
        # Observers read the calculator's own results, which a batch does not leave there.
        super().__init__(atoms, symmetric=symmetric, batch=False)

    def size_of(self, force: Array) -> Array:
        """ASE's fmax."""
        if strain := self.structure.strain:
            force = xp.concatenate([force[:-6], dot(force[-6:], strain.as_in_ase)])
        return norm(force.reshape(-1, 3)).max()

    def revisit(self, x: np.ndarray) -> None:
        """Leave the calculator with its results at x, and not with those of a probe."""
        if not self.structure.is_latest(x):
            unseen = object()  # as a key, so that no remembered force stands in for the call
            self._host.calls.force(lambda: self.structure.gradient(x.reshape(-1, 3)), unseen, 0)

    def compiled_terms(self) -> list:
        """What the kernels hold as constants. Only the calculator reads the rest of the atoms."""
        structure, motions = self.structure, self.motions
        terms = structure.constraints.terms()
        if structure.strain:
            terms = terms + structure.strain.terms()
        if structure.constraints.restrict_free_atoms or motions and len(motions.allowed):
            terms.append(structure.reference.positions[~structure.free])
        return terms + ([motions.extent.axes, motions.extent.shifts] if motions else [])


def _loop(problem: Problem) -> Loop:
    return loop_for(problem, _JACOBIAN)(TrustRegion(), _JACOBIAN)


def _begin(problem: Problem, goal: Goal) -> Any:
    return _loop(problem).init(problem, goal)


def _step(problem: Problem, goal: Goal, carry: Any) -> tuple[Any, Progress, Array]:
    loop = _loop(problem)
    carry = loop.step(problem, goal, carry)
    return carry, loop.progress(problem, carry), loop.done(carry)


def _conclude(problem: Problem, goal: Goal, carry: Any) -> Any:
    arrival = _loop(problem).result(problem, goal, carry)
    verdict = judge(problem, _JACOBIAN, arrival.end, goal.index, goal.tol)
    return concluded(arrival, verdict, goal.index, len(goal.x0))


class SaddleOptimizer:
    """Moves `atoms` to a stationary point of the given order, and checks that order.

    The atoms, their constraints and their calculator may be changed between runs or steps. It
    computes in float64, whatever JAX's setting. Needs the extra "ase".

    Args:
        atoms: With a calculator attached, and perhaps inside a cell filter. They follow the
            search, step by step.
        order: The index: 0 for a minimum, 1 for a transition state, and so on.
        logfile: A file name or an open file; "-" for the standard output, None for no log.
        trajectory: A file name or an open `Trajectory`, which gets a frame after each step.
        restart: A file that holds the search after each step. If it exists, the search goes on
            from it, and the trajectory is continued.
        append_trajectory: Continue the trajectory in any case.
        symmetric: As for `Atomistic`.

    Attributes:
        nsteps: The steps taken so far.
        result: The `Saddle` of the last run, with the checked index and the eigenvalues; None
            until a run has come to an end of its own.

    >>> from ase import Atoms
    >>> from ase.calculators.emt import EMT
    >>> pair = Atoms("Cu2", [[0, 0, 0], [2.4, 0, 0]], calculator=EMT())
    >>> hs.SaddleOptimizer(pair, order=0, logfile=None).run(fmax=0.01)
    True
    >>> round(float(pair.get_distance(0, 1)), 1)
    2.2
    """

    def __init__(
        self,
        atoms: Any,
        order: int = 1,
        *,
        logfile: str | os.PathLike | IO[str] | None = "-",
        trajectory: Any = None,
        restart: str | os.PathLike | None = None,
        append_trajectory: bool = False,
        symmetric: bool = True,
    ):
        self.atoms, self._symmetric, self._restart = atoms, symmetric, Restart(restart)
        self._system = _ByAtom(atoms, symmetric=False)  # whose binding takes no call
        with float64_if(True), own_settings():
            self.order = checked_index(bind(self._system, self._system.x0, None)[0], order)
        self.nsteps = 0
        self.result: Saddle | None = None
        self._left: Snapshot | None = None
        self._earlier_calls = 0  # of the systems that changed atoms have made obsolete
        self._matrix = np.zeros((self._system.x0.size,) * 2)
        self._radius: float | None = None
        if saved := self._restart.load(self._system.structure):
            inner = atoms_of(atoms)
            inner.positions[:], inner.cell[:], self._matrix, self._radius, self.nsteps = saved
        self._system = _ByAtom(atoms, symmetric)
        self._reported = self.nsteps if saved else -1
        self._log = Log(logfile)
        self._frames = Frames(trajectory, append_trajectory or bool(saved))
        self._observers: list[tuple[Callable[[], Any], int]] = []

    @property
    def _inner(self) -> Any:
        return atoms_of(self.atoms)

    @property
    def _calls(self) -> int:
        return self._earlier_calls + self._system.calls

    def attach(self, function: Any, interval: int = 1, *args: Any, **keywords: Any) -> None:
        """Call this after every `interval` steps, or once after step -`interval`."""
        call = function if callable(function) else function.write
        self._observers.append((lambda: call(*args, **keywords), interval))

    def get_number_of_steps(self) -> int:
        return self.nsteps

    def converged(self) -> bool:
        """Whether the last run has confirmed the order, and nothing has been changed since."""
        return self._succeeded() and self._left is not None and self._left.holds(self.atoms)

    def _succeeded(self) -> bool:
        return self.result is not None and bool(self.result.success)

    def run(self, fmax: float = 0.05, steps: int = 1000, *, max_calls: int | None = None) -> bool:
        """Search until no atom's force exceeds `fmax`, in at most `steps` more steps.

        True only if the order has been confirmed there. `max_calls` includes that check.
        """
        *_, converged = self._steps(fmax, steps, max_calls, watched=bool(self._observers))
        return converged

    def irun(
        self, fmax: float = 0.05, steps: int = 1000, *, max_calls: int | None = None
    ) -> Iterator[bool]:
        """`run` as a generator: False after each step, and at last what `run` returns."""
        return self._steps(fmax, steps, max_calls, watched=True)

    def _steps(self, fmax: Any, steps: Any, max_calls: Any, watched: bool) -> Iterator[bool]:
        """`watched` says that the user's code runs between the steps."""
        tol, self.result = positive(fmax, "fmax", np.dtype(float)), None
        last = self.nsteps + whole_number(steps, "steps", 0)
        most = np.inf if max_calls is None else whole_number(max_calls, "max_calls", 1)
        most, resumed = most + self._calls, False
        while self._calls < most:
            self._read_atoms()
            # A new budget also forgets the forces of the atoms as they were.
            with budget(self._system, None if max_calls is None else int(most - self._calls)):
                if (yield from self._search(tol, last, watched, resumed)):
                    break
            resumed = True
        yield self._succeeded()

    def _search(
        self, tol: np.ndarray, last: int, watched: bool, resumed: bool
    ) -> Generator[bool, None, bool]:
        """Returns False as soon as the user has changed something."""
        problem, goal = self._prepared(tol)
        carry, done, at = run_eagerly(_begin, problem, goal), False, None
        while not done:
            carry, now, done = run_eagerly(_step, problem, goal, carry)
            if self._is_new(now.x, at):
                stepped, at = at is not None, now.x
                self.nsteps = self.nsteps + stepped
                if watched:
                    self._system.revisit(at)
                left = self._arrive(now, float(tol))
                if watched and (stepped or not resumed):
                    yield False
                    if not left.holds(self.atoms, ask=not over_budget(self._system)):
                        return False
                    self._system.structure.template = self._inner.copy()  # for `info` and so on
            if self.nsteps >= last and now.moving and not done:
                self._log.write("The steps ran out. Run again to go on.")
                break
        else:
            self._keep(now)
            self._finish(problem, goal, carry)
        if at is not None:
            self._system.revisit(at)
            self._left = Snapshot(self.atoms, self._results(at), float(tol))
        return True

    def _read_atoms(self) -> None:
        """Take the atoms as they are now. The compiled kernels are kept where they still fit."""
        old, new = self._system, _ByAtom(self.atoms, self._symmetric)
        if not all_close(old.compiled_terms(), new.compiled_terms()):
            self._earlier_calls, self._system = self._calls, new
            self._forget()
            return
        if np.abs(new.x0 - old.x0).max() > new.longest_step:  # too far for the model to hold
            self._forget()
        old.structure.take(self.atoms)

    def _forget(self) -> None:
        self._matrix, self._radius = np.zeros((self._system.x0.size,) * 2), None

    def _prepared(self, tol: np.ndarray) -> tuple[Problem, Goal]:
        with float64_if(True), own_settings():
            problem, x = bind(self._system, self._system.x0, None)
            checked_index(problem, self.order)
            measured = run_eagerly(measure, problem, x)
            audit(problem, x, "atoms", measured)
            problem, x = problem.using(measured.scales), measured.x
            radius = np.asarray(self._radius or first_radius(problem, x))
        frame, yes = np.zeros((self.order, len(x))), np.array(True)
        limits = tol, _ENDLESS, _ENDLESS
        return problem, Goal(x, np.int32(self.order), frame, radius, yes, *limits, self._matrix)

    def _is_new(self, x: Any, last: np.ndarray | None) -> bool:
        known = self._system.structure.results(x) is not None
        return known and (last is None or not np.array_equal(x, last))

    def _results(self, x: np.ndarray) -> dict:
        results = self._system.structure.results(x)
        assert results is not None
        return results

    def _arrive(self, now: Progress, fmax: float) -> Snapshot:
        """Move the atoms, and tell the files and the observers. Returns what those were shown."""
        results = self._results(now.x)
        structure, x = self._system.structure, now.x.reshape(-1, 3)
        for atoms in self._inner, structure.template:
            structure.place(atoms, x)
        inform(self.atoms)
        self._keep(now)
        left = Snapshot(self.atoms, results, fmax)
        if self.nsteps == self._reported:
            return left
        self._reported = self.nsteps
        self._log.step(self.nsteps, structure.energy(x), float(now.force), self._calls)
        self._frames.write(self._inner, results)
        for call, interval in self._observers:
            if self.nsteps % interval == 0 if interval > 0 else self.nsteps == -interval:
                call()
        return left

    def _keep(self, now: Progress) -> None:
        if np.isfinite(now.matrix).all():
            self._matrix, self._radius = now.matrix, float(now.radius)
        self._restart.save(self._system.structure, self._matrix, self._radius or 0, self.nsteps)

    def _finish(self, problem: Problem, goal: Goal, carry: Any) -> None:
        outcome = run_eagerly(_conclude, problem, goal, carry)
        with float64_if(True):
            traits = Traits.of(self._system, float, tol=True)
            self.result = as_saddle(problem, outcome, outcome.end.x, traits)
        self._log.verdict(self.result, self._calls)

    def close(self) -> None:
        """As ASE's optimisers have it. No file is open between two steps."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
