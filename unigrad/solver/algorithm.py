"""The base class of the algorithms: how a solve starts, resumes, loops and gives its result.

A runner (`immediate.py` or `programs.py`) calls `start` or `resume`, then `run` until the solve
ends, and then `finish`. Whenever `run` says that one is due, it also calls `search`, which looks
for a direction of recession, along which F falls for ever.
"""

import abc
import functools
from typing import NamedTuple

import jax
import numpy as np

from unigrad._tree import Tree
from unigrad.oracles.protocol import is_finite_sum, size_of
from unigrad.solver.backends import Array, Backend, NumpyBackend, XlaBackend
from unigrad.solver.model.design import NumpyDesign, XlaDesign
from unigrad.solver.model.linear import Centring, Linear, centre_on_null_model, find_centring
from unigrad.solver.model.packing import Packing
from unigrad.solver.model.penalty import Penalty, packed_penalty
from unigrad.solver.model.row_loss import NumpyRowLoss, XlaRowLoss
from unigrad.solver.problem import Problem
from unigrad.solver.result import History, Result, Status
from unigrad.solver.state import HISTORY_LENGTH, SolverState, Work, kind_of
from unigrad.solver.termination import diagnostics, unbounded
from unigrad.solver.termination.monitor import SUM_ULPS, Monitor
from unigrad.solver.termination.tolerance import (
    Scale,
    Tolerances,
    default_tolerance,
    tolerances_at,
)

HOPELESS_START = 1e4  # A start is given up if F there is so many times its size at the origin.
MIN_BUDGET_PER_RESERVE = 4  # A smaller budget cannot spare the passes that the finish takes.
SAME_WITHIN = 16  # Another program may compute a number so many times its noise differently.


class Model(NamedTuple):
    """A problem on one backend. `linear` is f before it is centred, if f is a `LinearModel`."""

    backend: Backend
    problem: Problem
    packing: Packing
    psi: Penalty
    linear: Linear | None

    @classmethod
    def of(
        cls, backend: Backend, problem: Problem, x: Tree, linear: Linear | None = None
    ) -> "Model":
        """The model for parameters like x, whose frozen leaves stay as they are there.

        The solves of a path pass in the `linear` of the first, to spare a copy of the data.
        """
        rows = problem.linear_rows
        packing = Packing(backend, x, rows)
        if rows is not None and isinstance(backend, XlaBackend):
            loss = XlaRowLoss(backend, rows, rows.output_shape(x))
            linear = Linear(XlaDesign(backend, rows, packing), loss)
        elif rows is not None and isinstance(backend, NumpyBackend) and linear is None:
            host_loss = NumpyRowLoss(backend, rows, rows.output_shape(x))
            linear = Linear(NumpyDesign(backend, rows, packing), host_loss)
        psi = packed_penalty(backend, problem.psi, x, packing, rows)
        return cls(backend, problem, packing, psi, linear)


class Progress(NamedTuple):
    """The state of `run`'s loop.

    The loop stops when a search for a direction of recession is due, so that XLA compiles that
    search only for a problem that needs it.
    """

    state: SolverState
    goes_on: Array
    search_is_due: Array
    iterations_left: Array


class Algorithm(abc.ABC):
    """One model and the way to solve it. Points are packed, and centred if `work.centring` is.

    The first iteration only evaluates the start, so that XLA compiles a pass once. No iteration
    does anything differently for being the last that the budget allows, so two calls equal one.

    Attributes:
        centres: Whether a linear model is centred, and the start may be given up for the origin.
        reserve: The passes that are held back for `finish`.
    """

    centres = True
    reserve = 0

    def __init__(self, model: Model) -> None:
        self.backend, self.problem, self.packing, self.psi, self.linear = model
        self.is_exact = is_finite_sum(self.problem.oracle)
        self.size = size_of(self.problem.oracle) or 1

    @abc.abstractmethod
    def value_of_f(self, centring: Centring | None, key: Array, x: Array) -> Array:
        """f(x)."""

    @abc.abstractmethod
    def begin(self, state: SolverState, moments: tuple[Array, Array] | None) -> SolverState:
        """Adds the algorithm's own state, `work.strategy`, at the point `monitor.start`.

        For a linear model, `moments` are the mean and the mean square of each column.
        """

    @abc.abstractmethod
    def can_afford_iteration(self, state: SolverState) -> Array:
        """Whether the next iteration is sure to fit into `passes_left`."""

    @abc.abstractmethod
    def iterate(self, state: SolverState, tol: Array) -> SolverState:
        """Takes some steps, counts their passes, checks the point and adds to the history."""

    @abc.abstractmethod
    def gradient_change(self, state: SolverState) -> Array:
        """The greatest Δgⱼ²/Hⱼⱼ, if a gradient g that the state holds is computed again."""

    @abc.abstractmethod
    def has_recession_direction(self, state: SolverState) -> Array:
        """Whether a ray from the iterate shows that the infimum of F is not attained."""

    @abc.abstractmethod
    def finish(self, state: SolverState, tol: Array) -> Result:
        """The result of a solve that has ended in this state. It is built by `result`."""

    @classmethod
    @abc.abstractmethod
    def sharding(cls, by_row: Tree, same: Tree) -> Tree:
        """How its own state lies on a mesh: `by_row` for an array of rows, `same` for the rest."""

    def reopened(self, strategy: Tree) -> Tree:
        """Its own state, as a resumed solve is to find it."""
        return strategy

    # Starting.

    def centred(self, centring: Centring | None) -> Linear:
        assert self.linear is not None
        return self.linear if centring is None else self.linear.centred(centring)

    def objective(self, centring: Centring | None, key: Array, x: Array) -> Array:
        """F(x)."""
        return self.value_of_f(centring, key, x) + self.psi.value(x)

    def start(self, params: Tree, key: Array, budget: Array) -> SolverState:
        backend, xp, oracle = self.backend, self.backend.xp, self.problem.oracle
        x, centring, moments, passes = self.packing.pack(params), None, None, 0 * budget
        if self.linear is None:
            found = diagnostics.of_other_problem(backend, oracle, self.psi, x, params)
        else:
            moments = self.linear.design.moments()
            if self.centres:
                centring, passes = centre_on_null_model(self.linear, self.psi, x, moments, budget)
                x = centring.from_user(backend, x)
            f = self.centred(centring)
            found = diagnostics.of_linear_model(oracle, f, self.psi, x, moments, centring)
        x, null_value = self._better_start(centring, key, self.psi.project(x))

        zero, monitor = xp.int32(0), Monitor.begin(backend, x, null_value)
        blank = xp.full(HISTORY_LENGTH, np.nan, budget.dtype)
        state = SolverState(
            best=params,
            best_value=backend.scalar(np.inf),
            passes=passes,
            budget=budget,
            status=xp.int32(Status.BUDGET_SPENT),
            history=History(blank, blank.astype(backend.dtype)),
            recorded=zero,
            key=key,
            prox=[xp.asarray(leaf) for leaf in jax.tree.leaves(self.problem.psi)],
            method=None,
            work=Work(np.True_, zero, kind_of(self.problem.psi), centring, found, monitor, None),
        )
        return self.begin(jax.tree.map(xp.asarray, state), moments)

    def _better_start(self, centring: Centring | None, key: Array, x: Array) -> tuple[Array, Array]:
        """The point to start from, which is x or the origin, and the monitor's `null_value`."""
        backend, xp, origin = self.backend, self.backend.xp, self.psi.origin(x)
        value, origin_value = backend.when(
            xp.any(x != origin),
            lambda: backend.map(lambda y: self.objective(centring, key, y), xp.stack([x, origin])),
            xp.full(2, np.inf, backend.dtype),
        )
        gives_up = self.gives_up(value, origin_value) & xp.isfinite(origin_value) & self.centres
        return backend.select(gives_up, (origin, backend.scalar(np.inf)), (x, origin_value))

    def gives_up(self, value: Array, origin_value: Array) -> Array:
        """Whether to start from the origin, given F at the start and there."""
        if self.linear is not None:
            return ~(value <= origin_value)
        # Zero can be a saddle point of other models, so there only a hopeless start is given up.
        is_hopeless = (value > HOPELESS_START * abs(origin_value)) & (origin_value != 0)
        return is_hopeless | ~self.backend.xp.isfinite(value)

    # Resuming.

    def resume(self, state: SolverState, budget: Array) -> SolverState:
        """`state` with more budget; or, if the problem has changed, a fresh start from its best."""
        backend, xp, work = self.backend, self.backend.xp, state.work
        is_same = self._is_same_problem(state)
        # What the last call could not spend is carried over, so that two calls equal one long one.
        has_ended = state.status != Status.BUDGET_SPENT
        patient = work.monitor._replace(progress_check=work.monitor.checks)
        going = state._replace(
            status=xp.full_like(state.status, Status.BUDGET_SPENT),
            budget=xp.where(has_ended, state.passes, state.budget) + budget,
        ).with_work(
            monitor=backend.select(has_ended, patient, work.monitor),
            strategy=self.reopened(work.strategy),
        )

        def afresh() -> SolverState:
            fresh = self.start(state.best, state.key, budget)
            carried = going._replace(passes=state.passes + fresh.passes, work=fresh.work)
            return backend.select(is_same, carried, fresh)

        return backend.when(~(is_same & work.arrays_are_exact), afresh, going)

    def _is_same_problem(self, state: SolverState) -> Array:
        """Whether ψ, the centring of X, F and its gradient are all unchanged."""
        backend, xp, work, eps = self.backend, self.backend.xp, state.work, self.backend.result_eps
        best, centring = self.packing.pack(state.best), work.centring
        is_same = work.prox_kind == kind_of(self.problem.psi)
        if centring is not None and self.linear is not None:
            new = find_centring(self.linear, self.psi, best, self.linear.design.moments())
            allowed = SAME_WITHIN * SUM_ULPS * eps * abs(new.centre)
            is_close = abs(new.centre - centring.centre) <= allowed
            is_same = is_same & xp.all((new.intercept == centring.intercept) & is_close)
            centring = new._replace(offset=xp.where(work.arrays_are_exact, centring.offset, 0))
            best = centring.from_user(backend, best)
        is_same = is_same | ~work.arrays_are_exact

        # The work has F and its noise exactly. Without it there is only the rounded best point.
        first = xp.nan_to_num(abs(state.history.value[0]))
        rounded = best, state.best_value, eps**0.5 * abs(state.best_value) + eps * first
        exact = work.monitor.best, work.monitor.best_value, work.monitor.noise
        x, value, noise = backend.select(work.arrays_are_exact, exact, rounded)
        change = abs(self.objective(centring, state.key, x) - value)
        # F alone would not show a change to a column whose coefficient is zero. Both terms are in
        # the units of F.
        change += backend.when(
            work.arrays_are_exact, lambda: self.gradient_change(state), 0 * change
        )
        is_same = is_same & (change <= SAME_WITHIN * (2 * SUM_ULPS * eps * abs(value) + noise))
        for old, new_leaf in zip(state.prox, jax.tree.leaves(self.problem.psi), strict=True):
            is_same = is_same & xp.all(old == xp.asarray(new_leaf))
        return is_same & (state.status != Status.NOT_FINITE)

    # Looping.

    def passes_left(self, state: SolverState) -> Array:
        can_spare = state.budget > MIN_BUDGET_PER_RESERVE * self.reserve
        return state.budget - state.passes - self.backend.xp.where(can_spare, self.reserve, 0)

    def run(self, state: SolverState, tol: Array, iterations: Array) -> Progress:
        """So many iterations, unless the solve ends or a search is due before."""

        def progress(state: SolverState, left: Array) -> Progress:
            work = state.work
            goes_on = (state.status == Status.BUDGET_SPENT) & self.can_afford_iteration(state)
            is_due = unbounded.search_is_due(self.backend, work.monitor, work.diagnostics, goes_on)
            return Progress(state, goes_on, is_due & (tol > 0) & self.is_exact, left)

        def step(last: Progress) -> Progress:
            state = self.iterate(last.state, tol)
            state = state.with_work(iterations=state.work.iterations + 1)
            return progress(state, last.iterations_left - 1)

        return self.backend.while_loop(
            lambda last: last.goes_on & ~last.search_is_due & (last.iterations_left > 0),
            step,
            progress(state, iterations),
        )

    def search(self, state: SolverState) -> SolverState:
        """Searches for a direction of recession, and sets NO_MINIMISER if it finds one."""
        if not self.is_exact:
            return state
        work, monitor = state.work, state.work.monitor
        objective = functools.partial(self.objective, work.centring, state.key)
        has_none = self.has_recession_direction(state)
        has_none = has_none | unbounded.is_unbounded_below(
            self.backend, objective, self.psi, monitor
        )
        status = self.backend.xp.where(has_none, Status.NO_MINIMISER, state.status)
        monitor = monitor._replace(search_check=monitor.checks)
        return state._replace(status=status.astype(np.int32)).with_work(monitor=monitor)

    def run_to_the_end(self, state: SolverState, tol: Array) -> SolverState:
        """What `driver.py` does, for a caller who is being traced."""

        def until_a_search(last: Progress) -> Progress:
            new = self.run(last.state, tol, np.int32(2**31 - 1))
            searched = self.backend.when(
                new.search_is_due, lambda: self.search(new.state), new.state
            )
            return new._replace(state=searched)

        first = Progress(state, np.True_, np.True_, np.int32(0))
        return self.backend.while_loop(lambda last: last.search_is_due, until_a_search, first).state

    # Checking and finishing.

    def tolerances(
        self, work: Work, x: Array, penalty: Array, scale: Scale, tol: Array
    ) -> tuple[Array, Tolerances]:
        """The `tol` in force, and the absolute tolerances that it stands for at x.

        A `tol` of zero is replaced by the default, since the error is still to be reported.
        """
        tol = self.backend.xp.where(tol > 0, tol, default_tolerance(self.backend.result_dtype))
        return tol, tolerances_at(
            self.backend,
            x,
            scale,
            tol=tol,
            decrease=work.monitor.decrease(self.backend),
            penalty=penalty,
            shape=(self.size, x.size),
            centring=work.centring,
            diagnostics=work.diagnostics,
        )

    def unless_prox_disagrees(self, status: Array, x: Array, g: Array, diagonal: Array) -> Array:
        """The status, or PROX_DISAGREES if the user's own ψ fails its trials around x.

        g is ∇f there, and `diagonal` is the Hessian's.
        """
        psi, xp = self.problem.psi, self.backend.xp
        if psi.takes_any_metric():  # Only built-in penalties do, and they need no trial.
            return status
        unpack = self.packing.unpack
        is_coherent = psi.is_coherent(unpack(x), unpack(g), 1 / xp.mean(diagonal))
        return xp.where(is_coherent | (status == Status.NOT_FINITE), status, Status.PROX_DISAGREES)

    def has_misjudged_loss(self, state: SolverState) -> bool:
        """Whether a solve on NumPy has stalled because the real rows have another kind of loss."""
        return False

    def result(
        self, state: SolverState, x: Array, value: Array, status: Array, gap: Array, rounding: Array
    ) -> Result:
        """The result for the point x, in the user's coordinates. The runner adds its `state`.

        `gap` is one more bound on F − F*, besides those that the monitor has seen. The reported gap
        also pays for the noise of F, and for any further `rounding`.
        """
        backend, xp, monitor = self.backend, self.backend.xp, state.work.monitor
        gap = xp.fmin(gap, xp.maximum(value - monitor.lower_bound, 0))
        x = backend.rounded(x)
        if (centring := state.work.centring) is not None:
            x = centring.to_user(backend, x)
        return Result(
            params=self.packing.unpack(x),
            value=value,
            converged=status == Status.CONVERGED,
            status=status,
            residual=xp.fmin(monitor.error, 1),
            gap=xp.fmin(gap + rounding + monitor.uncertainty(backend, value), np.inf),
            passes=state.passes,
            history=state.history,
            state=None,
        )
