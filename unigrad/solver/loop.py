"""What every solve does: rounds of steps, checks on all the data, a history and an answer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._control import select, when
from unigrad._tree import Tree
from unigrad.prox._base import Prox
from unigrad.solver.judge import linear_rays, rays, recession
from unigrad.solver.judge.stopping import Watch, is_futile
from unigrad.solver.linear_curvature import gauge_of
from unigrad.solver.metric import Landscape, Metric
from unigrad.solver.prepare.frame import Frame
from unigrad.solver.prepare.survey import Survey, survey
from unigrad.solver.result import History, Result, Status
from unigrad.solver.sources import Linear, Point, Source

HISTORY_LENGTH = 1024
_FIRST_SEARCH = 8  # checks, after which most solves that have a minimiser are over


class Measurement(NamedTuple):
    """The metric; the passes and the least F when it was measured; and whether in full."""

    metric: Metric
    passes: jax.Array
    value: jax.Array
    trusted: jax.Array


class SolverState(NamedTuple):
    """All that a solve needs to go on.

    Attributes:
        key: The PRNG key's data.
        point: The last point that was checked and kept.
        measured: The metric.
        method: The state of the default method, or of the user's.
        watch: What the checks have shown.
        status: `Status.BUDGET_SPENT` for as long as the solve could go on.
        rounds: The rounds so far.
        passes: The passes so far.
        budget: The passes allowed so far, over all calls.
        history: The objective so far, of which `recorded` entries are filled.
        prox: The numbers of ψ, to notice if it changes between calls.
        survey: What the data says of the dtype's reach.
        frame: The coordinates of all the points here; None for the user's.
    """

    key: jax.Array
    point: Point
    measured: Measurement
    method: Any
    watch: Watch
    status: jax.Array
    rounds: jax.Array
    passes: jax.Array
    budget: jax.Array
    history: History
    recorded: jax.Array
    prox: list[jax.Array]
    survey: Survey
    frame: Frame | None = None

    def with_record(self, value: jax.Array) -> "SolverState":
        """Appends to the history. Entries that come faster than it can hold replace the last."""
        ration = jnp.clip(self.passes / self.budget, 0.5, 1) * HISTORY_LENGTH
        slot = self.recorded - (self.recorded >= ration)
        history = jax.tree.map(
            lambda entries, entry: entries.at[slot].set(entry.astype(entries.dtype)),
            self.history,
            History(self.passes, value),
        )
        return self._replace(history=history, recorded=slot + 1)


class Solve:
    """One problem and one ψ, while they are traced. A subclass supplies the method."""

    least_rounds = 1  # in a stretch: more where rounds are known to be too short to stop between

    def __init__(self, source: Source, psi: Prox, x: Tree) -> None:
        self.source, self.psi = source, psi
        self.gauge = gauge_of(source, psi, x)
        self.polishes = psi._ridge_weights(x) is None

    def begin(self, x: Tree, budget: jax.Array) -> SolverState:
        """The state before the first round."""
        x = self.psi._project(x)
        origin = self.psi._project(optax.tree.sub(x, self.psi._movable(x)))
        both = jax.tree.map(lambda *pair: jnp.stack(pair), x, origin)
        value, origin_value = when(
            _tree.max_abs(optax.tree.sub(x, origin)) > 0,
            lambda: jax.lax.map(self.objective, both),
            _tree.scalar([jnp.inf, jnp.inf], x),
        )
        abandon = self.abandons(value, origin_value) & jnp.isfinite(origin_value)
        x, origin_value = select(abandon, (origin, _tree.scalar(jnp.inf, x)), (x, origin_value))
        passes, zero = jnp.zeros_like(budget), jnp.zeros((), jnp.int32)
        blank = jnp.full(HISTORY_LENGTH, jnp.nan, passes.dtype)
        return SolverState(
            key=self.source.key,
            point=self.source.blank(x),
            measured=Measurement(
                self.gauge.blank(x), passes - jnp.inf, origin_value, jnp.array(False)
            ),
            method=None,
            watch=Watch.begin(x, origin_value),
            status=zero + Status.BUDGET_SPENT,
            rounds=zero,
            passes=passes,
            budget=budget,
            history=History(blank, blank.astype(origin_value.dtype)),
            recorded=zero,
            prox=[jnp.asarray(leaf) for leaf in jax.tree.leaves(self.psi)],
            survey=self.survey(x),
        )

    def survey(self, x: Tree) -> Survey:
        frame = self.source.frame
        return survey(self.source.oracle, self.psi, x, None if frame is None else frame.lift)

    def abandons(self, value: jax.Array, origin_value: jax.Array) -> Any:
        """Whether to start from the origin instead, given F at the start and there."""
        return False

    def affords_round(self, state: SolverState) -> jax.Array:
        raise NotImplementedError

    def round(self, state: SolverState, tol: jax.Array) -> SolverState:
        raise NotImplementedError

    def answer(self, state: SolverState) -> tuple[Tree, jax.Array, jax.Array]:
        """The point to return, F there, and the status."""
        return state.watch.best, state.watch.best_value, state.status

    def reopened(self, state: SolverState) -> SolverState:
        """A state that can go on, whatever ended the last call."""
        ended = state.status != Status.BUDGET_SPENT
        watch = select(ended, state.watch._replace(mark=state.watch.checks), state.watch)
        return state._replace(status=jnp.full_like(state.status, Status.BUDGET_SPENT), watch=watch)

    def objective(self, x: Tree) -> jax.Array:
        return self.source.value(x) + self.psi._penalty(x)

    def landscape(self, state: SolverState) -> Landscape:
        return Landscape(self.source, self.psi, state.measured.metric, state.point.params)

    def room(self, state: SolverState) -> jax.Array:
        """The passes left for rounds. One is held back for the polish, if the budget has a few."""
        held = self.source.pass_cost * self.polishes
        return state.budget - state.passes - jnp.where(state.budget > 4 * held, held, 0)

    def measuring_cost(self, state: SolverState) -> tuple[jax.Array, jax.Array]:
        """Whether to measure the metric in full, which must not outspend the rest, and the cost."""
        thorough = state.passes + 2 * self.source.pass_cost >= self.gauge.cost
        return thorough, jnp.where(thorough, self.gauge.cost, self.gauge.rough_cost)

    def metric_is_needed(self, state: SolverState) -> jax.Array:
        """Whether the stopping rule is waiting for a better one."""
        is_unknown = jnp.isnan(state.measured.metric.scatter)
        return (
            state.watch.doubts
            | is_unknown
            | (self.measuring_cost(state)[0] & ~state.measured.trusted)
        )

    def remeasured(self, state: SolverState, point: Point, due: jax.Array) -> SolverState:
        thorough, cost = self.measuring_cost(state)
        passes = state.passes + jnp.where(due, cost, 0)

        def measure() -> Measurement:
            old, checks = state.measured.metric, state.watch.checks
            metric = self.gauge.measure(old, point, checks, thorough, state.survey)
            return Measurement(metric, passes, state.watch.lowest, thorough)

        watch = select(due, state.watch.in_new_metric(), state.watch)
        return state._replace(
            measured=when(due, measure, state.measured), watch=watch, passes=passes
        )

    def run(self, state: SolverState, tol: jax.Array, rounds: jax.Array) -> tuple[SolverState, Any]:
        """A stretch of `rounds` rounds.

        Returns the state; and whether there are more to come, and whether a search is due first.
        """

        def flags(state: SolverState) -> jax.Array:
            goes_on = (state.status == Status.BUDGET_SPENT) & self.affords_round(state)
            return jnp.stack([goes_on, self._search_is_due(state, goes_on) & (tol > 0)])

        def next_round(carry: Any) -> Any:
            state, _, left = carry
            state = self.round(state, tol)._replace(rounds=state.rounds + 1)
            return state, flags(state), left - 1

        start = state, flags(state), jnp.maximum(rounds, self.least_rounds)
        return jax.lax.while_loop(lambda c: c[1][0] & ~c[1][1] & (c[2] > 0), next_round, start)[:2]

    def _search_is_due(self, state: SolverState, goes_on: jax.Array) -> jax.Array:
        """Before any verdict, and ever more rarely on the way."""
        watch = state.watch
        is_time = ~goes_on | (
            2 * watch.checks >= jnp.maximum(3 * watch.searched, 2 * _FIRST_SEARCH)
        )
        is_suspect = state.survey.may_recede | recession.has_plunged(watch)
        return is_suspect & is_time & (watch.checks > watch.searched) & self.source.exact

    def searched(self, state: SolverState) -> SolverState:
        """The state after a search for a line along which F falls for ever."""
        if not self.source.exact:
            return state
        landscape, watch = self.landscape(state), state.watch
        recedes = linear_rays.recedes if isinstance(self.source, Linear) else rays.recedes
        is_endless = recession.has_no_floor(landscape, watch) | recedes(landscape, state.point)
        return state._replace(
            status=jnp.where(is_endless, Status.NO_MINIMISER, state.status).astype(jnp.int32),
            watch=watch._replace(searched=watch.checks),
        )

    def finish(self, state: SolverState, tol: jax.Array) -> Result:
        """The result, but for its `state`."""
        x, value, status = self.answer(state)
        ran_out = (status == Status.BUDGET_SPENT) & (tol > 0) & self.source.exact
        futile = is_futile(state.watch, self.landscape(state), state.survey)
        status = jnp.where(ran_out & futile, Status.STALLED, status)
        passes = state.passes
        if self.polishes:
            due = (passes + self.source.pass_cost <= state.budget) & jnp.isfinite(value)
            slack = state.watch.noise(value) + state.watch.goal / 4
            x, value = when(due, lambda: self._polished(state, x, value, slack), (x, value))
            passes += jnp.where(due, self.source.pass_cost, 0)
        return Result(
            params=x,
            value=value,
            converged=status == Status.CONVERGED,
            status=status,
            residual=jnp.fmin(state.watch.error, 1),
            gap=jnp.fmin(
                jnp.maximum(value - state.watch.floor, 0) + state.watch.noise(value), jnp.inf
            ),
            passes=passes,
            history=state._replace(passes=passes).with_record(value).history
            if self.polishes
            else state.history,
            state=None,
        )

    def _polished(
        self, state: SolverState, x: Tree, value: jax.Array, slack: jax.Array
    ) -> tuple[Tree, jax.Array]:
        """A proximal gradient step from x that does not raise F. An average has no exact zeros."""
        landscape, g = self.landscape(state), self.source.evaluate(x).grad
        fallback = self.psi._project(x)

        def attempt(carry: Any) -> Any:
            coefficient, _, _ = carry
            if self.source.exact:
                y = landscape.step(x, g, coefficient, closely=True)
            else:  # a sampled gradient is good for the zeros only
                y = landscape.diagonal_step(x, g, coefficient)
                y = self.psi._project(jax.tree.map(lambda y, x: jnp.where(y == 0, 0, x), y, x))
            return 4 * coefficient, y, self.objective(y)

        def rose(carry: Any) -> jax.Array:
            return ~(carry[2] <= value + slack)

        start = _tree.scalar(1, x), fallback, _tree.scalar(jnp.inf, x)
        last = jax.lax.while_loop(lambda c: rose(c) & (c[0] < 4.0**12), attempt, start)
        return select(rose(last), (fallback, value), last[1:])
