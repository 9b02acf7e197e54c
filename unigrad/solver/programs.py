"""Running an algorithm through XLA. Data, weights, budget and tolerance are all traced."""

import contextlib
import dataclasses
import functools
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jax.sharding import PartitionSpec

from unigrad._capture.cache import Cache, Program, outline
from unigrad._jax.blas import one_blas_thread
from unigrad._jax.compiler import Options, options_for, sizes
from unigrad._jax.control import is_tracing
from unigrad._tree import Array, Tree
from unigrad.oracles._row_oracle import rows_of, with_rows
from unigrad.oracles._rows import Rows
from unigrad.oracles.disk.stored import reading, tables
from unigrad.solver.algorithm import Progress
from unigrad.solver.dispatch import Plan
from unigrad.solver.implicit_diff.rule import with_derivatives
from unigrad.solver.problem import Problem
from unigrad.solver.result import Result
from unigrad.solver.state import SolverState, Work, check_lasting, outline_of
from unigrad.solver.svrg.checks import FirstOrder

SAME = PartitionSpec()  # Such an array is the same on all devices.
MAX_FIRST_ITERATIONS, QUICK_ENTRIES = 16, 2**23  # So many iterations on so much data take no time.

# The programs of one problem take some 20 MB, and 400 of a process's 65,530 memory mappings.
_PROBLEMS: Cache[dict[tuple[str, Options], Program]] = Cache(16)


def _call(plan: Plan, name: str, problem: Problem, *arguments: Tree) -> Tree:
    """Calls the algorithm's method `name` on a state, or on a start and its key."""
    first = arguments[0]
    if name == "with_derivatives":
        return with_derivatives(problem, *arguments)
    x, key = (first.best, first.key) if isinstance(first, SolverState) else arguments[:2]
    return getattr(plan.bind(problem, x, key), name)(*arguments)


def _on_devices(plan: Plan, name: str, problem: Problem, *arguments: Tree) -> Tree:
    """`_call`, with each device on its own rows."""
    rows = rows_of(problem.oracle)
    if rows is None or rows.layout is None:
        return _call(plan, name, problem, *arguments)

    def local(shard: Rows, psi: Tree, *arguments: Tree) -> Tree:
        oracle = with_rows(problem.oracle, shard)
        return _call(plan, name, dataclasses.replace(problem, oracle=oracle, psi=psi), *arguments)

    def same_but(kind: Tree, **fields: Tree) -> Tree:
        return kind(**dict.fromkeys(kind._fields, SAME) | fields)

    strategy = plan.algorithm.sharding(rows.layout.spec, SAME)
    of_state = same_but(SolverState, work=same_but(Work, strategy=strategy))
    of_arguments = (of_state if isinstance(a, SolverState) else SAME for a in arguments)
    of_results = {
        "run": same_but(Progress, state=of_state),
        "finish": SAME,
        "with_derivatives": SAME,
    }
    specs = (SAME, *of_arguments), of_results.get(name, of_state)
    return rows.on_shards(local, problem.psi, *arguments, specs=specs)


class XlaRunner:
    """A `Runner` that compiles each of the algorithm's methods once for problems that are alike."""

    def __init__(self, plan: Plan, problem: Problem, x: Tree) -> None:
        self._plan, self._problem, lasts = plan, problem, problem.fingerprint.lasts
        self._programs = _PROBLEMS.get((plan, outline((problem, x))), dict) if lasts else {}
        self._has_batches = issubclass(plan.algorithm, FirstOrder)
        self._options = options_for(problem.oracle, x, has_batches=self._has_batches)
        self._compiling: dict[str, Future[jax.stages.Compiled]] = {}
        self.reads_a_disk = bool(tables(problem))
        affordable = min(QUICK_ENTRIES // sum(sizes((problem, x))), MAX_FIRST_ITERATIONS)
        self.first_iterations = 1 if self.reads_a_disk else max(affordable, 2)

    def _program(self, name: str, options: Options) -> Program:
        if (name, options) not in self._programs:
            whole = functools.partial(_on_devices, self._plan, name)
            self._programs[name, options] = Program(whole, name, options)
        return self._programs[name, options]

    def _run(self, name: str, *arguments: Tree) -> Tree:
        if name in self._compiling:
            self._compiling.pop(name).result()
        # JAX refuses compiler options inside another transformation.
        is_traced = is_tracing((self._problem, arguments)) or not self._problem.fingerprint.lasts
        program = self._program(name, () if is_traced else self._options)
        with reading(self._problem) as awaited:
            return awaited(program((self._problem,), *arguments))

    def start(self, x: Tree, key: Array, budget: Array) -> SolverState:
        return self._run("start", x, key, budget)

    def resume(self, state: SolverState, budget: Array) -> SolverState:
        """Work of another algorithm or of other data is dropped."""
        blank = self._program("start", ()).shapes((self._problem,), state.best, state.key, budget)
        check_lasting(state, method=blank.method, passes=blank.passes)
        work = state.work._replace(float64_words=None)
        if outline_of(work) != outline_of(blank.work):
            work = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), blank.work)
        return self._run("resume", state._replace(work=work), budget)

    def advance(self, state: SolverState, tol: Array, iterations: int) -> tuple[SolverState, bool]:
        with contextlib.nullcontext() if self._has_batches else one_blas_thread():
            progress = self._run("run", state, tol, np.int32(iterations))
            goes_on, search_is_due = jax.device_get((progress.goes_on, progress.search_is_due))
        if search_is_due:
            return self._run("search", progress.state), True
        return progress.state, goes_on

    def run_to_the_end(self, state: SolverState, tol: Array) -> SolverState:
        return self._run("run_to_the_end", state, tol)

    def result(self, state: SolverState, tol: Array) -> Result:
        result = self._run("finish", state, tol)
        state = state._replace(best=result.params, best_value=result.value)
        return dataclasses.replace(result, state=state)

    def with_derivatives(self, result: Result, problem: Problem, start: Tree) -> Result:
        """`problem` is this one, before it was cut off from its derivatives."""
        judged = result.state._replace(status=result.status)
        params, value = self._program("with_derivatives", ())((problem,), judged, start)
        state = result.state._replace(best=params, best_value=value)
        return dataclasses.replace(result, params=params, value=value, state=state)

    def compile_ahead(self, x: Tree, key: Array, budget: Array, tol: Array) -> None:
        """Starts on a first solve's programs. The others are traced while the longest compiles."""
        options, held, start = self._options, (self._problem,), (x, key, budget)
        if ("run", options) in self._programs:
            return
        if any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves((held, start, tol))):
            return  # Where the state will lie is not known from its shapes.
        state = self._program("start", options).shapes(held, *start)
        calls = {"run": (state, tol, np.int32(0)), "start": start, "finish": (state, tol)}
        threads = ThreadPoolExecutor()
        for name, arguments in calls.items():
            lowered = self._program(name, options).lowered(held, *arguments)
            self._compiling[name] = threads.submit(lowered.compile)
        threads.shutdown(wait=False)
