"""One problem while it is traced, and what every strategy does with it: measure and check."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from unigrad._control import select, when
from unigrad._tree import Tree
from unigrad.prox.protocol import Psi
from unigrad.solver.judge.check import Check, check
from unigrad.solver.metric.gauge import Gauge
from unigrad.solver.metric.landscape import Landscape
from unigrad.solver.sources.protocol import Point, Source
from unigrad.solver.state import Measurement, SolverState

_PASSES_FOR_A_POLISH = 4  # a smaller budget cannot spare one


@dataclasses.dataclass(frozen=True)
class Solve:
    """f, ψ and the means to measure them.

    Attributes:
        method: The user's, or None.
        polishes: Whether the answer gets a last proximal step, for its zeros.
    """

    source: Source
    psi: Psi
    gauge: Gauge
    method: optax.GradientTransformation | None
    polishes: bool

    def objective(self, x: Tree) -> jax.Array:
        return self.source.value(x) + self.psi.penalty(x)

    def landscape(self, state: SolverState) -> Landscape:
        return Landscape(self.source, self.psi, state.work.measured.metric, state.work.point.params)

    def room(self, state: SolverState) -> jax.Array:
        """The passes left for rounds."""
        held = self.source.pass_cost * self.polishes
        spared = jnp.where(state.budget > _PASSES_FOR_A_POLISH * held, held, 0)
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

    def checked(
        self, state: SolverState, previous: Point, point: Point, tol: jax.Array
    ) -> tuple[SolverState, Check]:
        """Has `point` judged, and counts the pass that it took."""
        work, landscape = state.work, self.landscape(state)
        trusted, passes = work.measured.trusted, state.passes + self.source.pass_cost
        watch, found = check(work.watch, landscape, work.survey, previous, point, tol, trusted)
        return state._replace(passes=passes, status=found.status).with_work(watch=watch), found
