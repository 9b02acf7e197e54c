"""One problem while it is traced, and what every strategy does with it: measure and check."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from unigrad._jax.control import select, when
from unigrad._tree import Scalar, Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.prox.protocol import Psi
from unigrad.solver.judge.check import Check, check
from unigrad.solver.judge.reading import Reading, read
from unigrad.solver.metric.gauge import Gauge, metric_at, ridge_of
from unigrad.solver.metric.landscape import Landscape
from unigrad.solver.sources.protocol import Point, Source
from unigrad.solver.sources.rows import LinearSource
from unigrad.solver.state import Measurement, SolverState

_BUDGET_FOR_A_FINISH = 4  # over its passes: a smaller one cannot spare them


@dataclasses.dataclass(frozen=True)
class Solve:
    """f, ψ and the means to measure them.

    Attributes:
        method: The user's, or None.
        spare: The passes that are held back for the finish.
    """

    source: Source
    psi: Psi
    gauge: Gauge
    method: optax.GradientTransformation | None
    spare: float

    @property
    def model(self) -> LinearRows:
        """Of a problem that is linear."""
        assert isinstance(self.source, LinearSource)
        return self.source.rows

    @property
    def has_intercept(self) -> jax.Array:
        frame = self.source.frame
        return jnp.array(False) if frame is None else jnp.any(frame.lift != 0)

    def objective(self, x: Tree) -> jax.Array:
        return self.source.value(x) + self.psi.penalty(x)

    def landscape(self, state: SolverState) -> Landscape:
        return Landscape(self.source, self.psi, state.work.measured.metric, state.work.point.params)

    def room(self, state: SolverState) -> jax.Array:
        """The passes left for rounds."""
        spared = jnp.where(state.budget > _BUDGET_FOR_A_FINISH * self.spare, self.spare, 0)
        return state.budget - state.passes - spared

    def _is_thorough(self, state: SolverState) -> jax.Array:
        """Whether to measure the metric in full, which must not outspend the rest."""
        return state.passes + 2 * self.source.pass_cost >= self.gauge.cost

    def measuring_cost(self, state: SolverState, due: jax.Array) -> jax.Array:
        cost = jnp.where(self._is_thorough(state), self.gauge.cost, self.gauge.rough_cost)
        return jnp.where(due, cost, 0)

    def metric_is_needed(self, state: SolverState) -> jax.Array:
        """Whether the stopping rule is waiting for a better one."""
        work = state.work
        is_unknown = jnp.isnan(work.measured.metric.scatter)
        return work.watch.doubts | is_unknown | (self._is_thorough(state) & ~work.measured.trusted)

    def remeasured(self, state: SolverState, point: Point, due: jax.Array) -> SolverState:
        work, thorough = state.work, self._is_thorough(state)
        passes = state.passes + self.measuring_cost(state, due)

        def measure() -> Measurement:
            old, checks = work.measured.metric, work.watch.checks
            metric = self.gauge.measure(old, point, checks, thorough, work.survey.features)
            return Measurement(metric, passes, work.watch.lowest, thorough)

        return state._replace(passes=passes).with_work(
            measured=when(due, measure, work.measured),
            watch=select(due, work.watch.in_new_metric(), work.watch),
        )

    def with_diagonal(
        self,
        state: SolverState,
        x: Tree,
        diagonal: jax.Array,
        scatter: jax.Array,
        *,
        is_trusted: bool,
    ) -> SolverState:
        """With a metric that a strategy has measured for itself, at x.

        Unless that `is_trusted`, only a certificate can show convergence.
        """
        metric = metric_at(x, diagonal, ridge_of(self.source, self.psi, x), 0)
        measured = Measurement(
            metric._replace(scatter=scatter),
            state.passes,
            state.work.watch.lowest,
            jnp.array(is_trusted),
        )
        return state.with_work(measured=measured)

    def checked(
        self, state: SolverState, previous: Point, point: Point, tol: jax.Array
    ) -> tuple[SolverState, Check]:
        """Has `point` read and judged."""
        return self.judged(state, point.params, read(self.landscape(state), previous, point), tol)

    def judged(
        self, state: SolverState, x: Tree, reading: Reading, tol: jax.Array, hidden: Scalar = 0
    ) -> tuple[SolverState, Check]:
        """Counts the pass that the reading took. `hidden` is as in `check`."""
        work, landscape = state.work, self.landscape(state)
        trusted, passes = work.measured.trusted, state.passes + self.source.pass_cost
        watch, found = check(work.watch, landscape, work.survey, x, reading, tol, trusted, hidden)
        return state._replace(passes=passes, status=found.status).with_work(watch=watch), found
