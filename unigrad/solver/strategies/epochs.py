"""The default strategy: epochs of UniFastSvrg, restarted, in a measured metric."""

import dataclasses

import jax
import jax.numpy as jnp

from unigrad._jax.control import select, when
from unigrad._tree import Tree
from unigrad.solver.metric.gauge import Form, Sampling
from unigrad.solver.result import Status
from unigrad.solver.solve import Solve
from unigrad.solver.sources.protocol import Source
from unigrad.solver.sources.rows import LinearSource
from unigrad.solver.state import SolverState, Work
from unigrad.solver.strategies.cycle import Cycle
from unigrad.solver.strategies.epoch import Epoch
from unigrad.solver.strategies.protocol import Answer

_HOPELESS = 1e4  # F at the start, over its size at the origin
_METRIC_SPACING = 0.3  # of the passes so far, so that measuring stays a small part of them
_LEFT_BEHIND = 0.01  # the share of its whole fall that F has made since the metric was measured
_WAIT, _EXTRA_WAIT = 2.5, 4  # for a restart, at most: in spacings, and in passes besides


@dataclasses.dataclass(frozen=True)
class Epochs:
    """A `Strategy` whose round is an epoch and the pass at its snapshot, which is the check too."""

    epoch: Epoch
    is_linear: bool

    @classmethod
    def planned(cls, source: Source, form: Form, batch_size: int | None) -> "Epochs":
        return cls(Epoch.planned(source, form, batch_size), isinstance(source, LinearSource))

    @property
    def sampling(self) -> Sampling:
        epoch = self.epoch
        return Sampling(epoch.batch_size, epoch.length) if epoch.samples else Sampling()

    def abandons(self, value: jax.Array, origin_value: jax.Array) -> jax.Array:
        """From far away, the metric is no guide and the steps are long."""
        if self.is_linear:
            return ~(value <= origin_value)
        # Zero can be a saddle of other models, so there only a hopeless start is given up.
        hopeless = (value > _HOPELESS * jnp.abs(origin_value)) & (origin_value != 0)
        return hopeless | ~jnp.isfinite(value)

    def begin(self, solve: Solve, state: SolverState) -> tuple[SolverState, Cycle]:
        return state, Cycle.before_the_first(state.work.point.params)

    def split(self, by_row: Tree, same: Tree) -> Tree:
        return same

    def reopened(self, own: Cycle) -> Cycle:
        return own

    def affords_round(self, solve: Solve, state: SolverState, own: Cycle) -> jax.Array:
        measuring = solve.measuring_cost(state, self._metric_is_due(solve, state, own))
        return (measuring + self.epoch.cost + 1 <= solve.room(state)) | (state.work.rounds == 0)

    def round(
        self, solve: Solve, state: SolverState, own: Cycle, tol: jax.Array
    ) -> tuple[SolverState, Cycle]:
        # The first round only evaluates the start, so that a pass is compiled once.
        started, old = state.work.rounds > 0, state.work.point
        due = self._metric_is_due(solve, state, own)
        state = solve.remeasured(state, old, due)
        landscape = solve.landscape(state)
        restart = (started & own.is_over) | due
        cycle = when(restart, lambda: own.restarted(landscape, old, self.epoch.length), own)

        distance = cycle.walk.stepsize.diameter
        x, v, walk, total = self.epoch.run(
            state.work, landscape, cycle.v, cycle.walk, cycle.total, cycle.ceiling()
        )
        state = state._replace(passes=state.passes + jnp.where(started, self.epoch.cost, 0))
        new = solve.source.evaluate(select(started, x, old.params))
        state, found = solve.checked(state, old, new, tol)

        cycle = cycle.advanced(v, walk, total)
        cycle, keep = cycle.reviewed(distance, landscape, old, new, found, state.work.watch)
        state = state.with_work(point=select(keep | ~started, new, old))
        return state.with_record(state.work.watch.best_value), select(started, cycle, own)

    def answer(self, solve: Solve, state: SolverState) -> Answer:
        return Answer(state.work.watch.best, state.work.watch.best_value, state.status)

    def _metric_is_due(self, solve: Solve, state: SolverState, cycle: Cycle) -> jax.Array:
        """It gets rarer as time goes on."""
        spacing = jnp.maximum(solve.gauge.effort, _METRIC_SPACING * state.passes)
        if not self.epoch.form.exact:
            spacing = waiting_for_a_restart(spacing, cycle, state.work)
        is_old = state.passes - state.work.measured.passes >= spacing
        # Under vmap a lane that has ended would otherwise have all lanes measure in every round.
        under_way = (state.work.rounds > 0) & (state.status == Status.BUDGET_SPENT)
        return (is_old | solve.metric_is_needed(state)) & under_way


def waiting_for_a_restart(spacing: jax.Array, cycle: Cycle, work: Work) -> jax.Array:
    """A new metric forces one, and so loses the momentum that makes up for a rough metric."""
    fall, since = (F - work.watch.lowest for F in (work.watch.start_value, work.measured.value))
    is_worth = cycle.is_over | (since > _LEFT_BEHIND * fall)
    return jnp.where(is_worth, spacing, _WAIT * spacing + _EXTRA_WAIT)
