"""The compiled programs of a solve. Data, weights, budget and tolerance are all traced."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from unigrad._capture.cache import Cache, Program, outline
from unigrad._jax.compiler import Options, options_for, sizes
from unigrad._jax.control import is_tracing
from unigrad._tree import Array, Tree
from unigrad.oracles.disk.stored import reading, tables
from unigrad.solver.derivative.rule import attached
from unigrad.solver.prepare.capture import Problem
from unigrad.solver.prepare.plan import Plan, make_plan
from unigrad.solver.prepare.resume import resumed
from unigrad.solver.prepare.start import first_state
from unigrad.solver.result import Result
from unigrad.solver.run import loop
from unigrad.solver.run.devices import SAME, on_devices
from unigrad.solver.run.finish import finish
from unigrad.solver.state import SolverState

Part = Callable[..., Tree]  # of a solve: it takes the plan, the problem, and more
_GIVES: dict[Part, Callable[[SolverState], Tree]] = {
    first_state: lambda state: state,
    resumed: lambda state: state,
    loop.stretch: lambda state: (state, SAME),
    loop.searched: lambda state: state,
    loop.to_the_end: lambda state: state,
    finish: lambda _: SAME,
    attached: lambda _: SAME,
}


@dataclasses.dataclass(frozen=True)
class _Shared:
    """By all problems with one outline."""

    plan: Plan
    options: Options
    programs: dict[tuple[Part, Options], Program] = dataclasses.field(default_factory=dict)


# The programs of one problem take some 20 MB, and 400 of a process's 65,530 memory mappings.
_PROBLEMS: Cache[_Shared] = Cache(16)


class Programs:
    """Calls `part(plan, problem, ...)`, planned and compiled once for problems that are alike."""

    def __init__(self, problem: Problem, x: Tree, key: Array) -> None:
        def make() -> _Shared:
            plan = make_plan(problem, x, key)
            has_batches = not plan.takes_newton_steps
            return _Shared(plan, options_for(problem.oracle, x, has_batches=has_batches))

        self._problem, lasts = problem, problem.fingerprint.lasts
        self._shared = _PROBLEMS.get(outline((problem, x)), make) if lasts else make()
        self.plan = self._shared.plan
        self.entries = sum(sizes((problem, x)))
        self.reads_a_disk = bool(tables(problem))
        self._compiling: dict[Part, Future[jax.stages.Compiled]] = {}

    def _program(self, part: Part, options: Options) -> Program:
        programs = self._shared.programs
        if (part, options) not in programs:
            planned = functools.partial(part, self.plan)
            whole = functools.partial(on_devices, self.plan, planned, _GIVES[part])
            programs[part, options] = Program(whole, part.__name__, options)
        return programs[part, options]

    def __call__(self, part: Part, *args: Tree) -> Tree:
        if part in self._compiling:
            self._compiling.pop(part).result()
        # JAX refuses compiler options inside another transformation.
        is_traced = is_tracing((self._problem, args)) or not self._problem.fingerprint.lasts
        options = () if is_traced else self._shared.options
        with reading(self._problem) as awaited:
            return awaited(self._program(part, options)((self._problem,), *args))

    def shapes(self, part: Part, *args: Tree) -> Tree:
        """Those of the result."""
        return self._program(part, ()).shapes((self._problem,), *args)

    def result(self, state: SolverState, tol: Array) -> Result:
        result = self(finish, state, tol)
        best, value = result.state
        return dataclasses.replace(result, state=state._replace(best=best, best_value=value))

    def with_derivatives(self, result: Result, problem: Problem, start: Tree) -> Result:
        """`problem` is this one, before it was cut off from its derivatives."""
        judged = result.state._replace(status=result.status)
        params, value = self._program(attached, ())((problem,), judged, start)
        state = result.state._replace(best=params, best_value=value)
        return dataclasses.replace(result, params=params, value=value, state=state)

    def compile_ahead(self, x: Tree, key: Array, budget: Array, tol: Array) -> None:
        """Starts on a first solve's programs. The others are made while the longest compiles."""
        options, held, start = self._shared.options, (self._problem,), (x, key, budget)
        if (loop.stretch, options) in self._shared.programs:
            return
        if any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves((held, start, tol))):
            return  # where the state will lie is not known from its shapes
        state = self._program(first_state, options).shapes(held, *start)
        parts: list[tuple[Part, tuple[Tree, ...]]] = [
            (loop.stretch, (state, tol, np.int32(0))),
            (first_state, start),
            (finish, (state, tol)),
        ]
        threads = ThreadPoolExecutor()
        for part, args in parts:
            lowered = self._program(part, options).lowered(held, *args)
            self._compiling[part] = threads.submit(lowered.compile)
        threads.shutdown(wait=False)
