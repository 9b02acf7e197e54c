"""The default method: UniFastSvrg with an estimated distance, restarted, in a measured metric."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree, rules
from unigrad._control import select, when
from unigrad._tree import Tree, nonzero
from unigrad.methods._universal import Stepper, Walk
from unigrad.prox._base import Prox
from unigrad.solver.epoch import Epoch
from unigrad.solver.judge import stopping
from unigrad.solver.loop import Solve, SolverState
from unigrad.solver.metric import Landscape
from unigrad.solver.result import Status
from unigrad.solver.sources import Linear, Point, Source

_RESIDUAL_DROP = 20  # a restart is due when the residual has fallen by this factor
_FIRST_REACH = 0.5  # the first distance estimate, as a share of the metric's own step
_FIRST_GROWTH = 4
_FIRST_TOTAL = 0.3  # N·A₀. The paper has 1; less lets the first epoch go most of the way.
_MOST_PATIENCE = 64
_BRIEF_WORK = 2**26  # multiply-adds that take a few hundredths of a second
_HOPELESS = 1e4  # F at the start, over its size at the origin
_BACK_OFF = 4  # the factor by which a failed cycle shortens the next one's steps


class Cycle(NamedTuple):
    """The method's state since its last restart.

    Attributes:
        walk: The step size and the distance estimate.
        v: The paper's v.
        total: The paper's A.
        epochs: The epochs since the restart; 0 asks for one.
        residual: The residual at the restart.
        value: F at the restart.
        reach: The next restart's distance estimate, for each unit of residual.
        growth: The factor by which the distance estimate may grow in one epoch.
        patience: The epochs that a cycle may take before it has to show a gain.
    """

    walk: Walk
    v: Tree
    total: jax.Array
    epochs: jax.Array
    residual: jax.Array
    value: jax.Array
    reach: jax.Array
    growth: jax.Array
    patience: jax.Array


class DefaultSolve(Solve):
    """A round is an epoch and the pass at its snapshot, which serves as the check too."""

    def __init__(self, source: Source, psi: Prox, x: Tree, batch_size: int | None) -> None:
        super().__init__(source, psi, x)
        self.epoch = Epoch(source, self.gauge, batch_size)
        if isinstance(source, Linear) and batch_size is None and not self.polishes:
            work = source.size * self.gauge.width * self.gauge.outputs
            self.least_rounds = min(_BRIEF_WORK // work + 1, 16)

    def begin(self, x: Tree, budget: jax.Array) -> SolverState:
        state = super().begin(x, budget)
        x = state.point.params
        one, zero = _tree.scalar(1, x), jnp.zeros((), jnp.int32)
        walk = Stepper(None, rules.adagrad, None).start(x, one)
        return state._replace(
            method=Cycle(
                walk, x, one, zero, one, one, one * _FIRST_REACH, one * _FIRST_GROWTH, zero + 1
            )
        )

    def abandons(self, value: jax.Array, origin_value: jax.Array) -> Any:
        if isinstance(self.source, Linear):
            return ~(value <= origin_value)
        # Zero can be a saddle of other models, so there only a hopeless start is given up.
        hopeless = (value > _HOPELESS * jnp.abs(origin_value)) & (origin_value != 0)
        return hopeless | ~jnp.isfinite(value)

    def _metric_is_due(self, state: SolverState) -> jax.Array:
        """A new metric forces a restart, so it waits for one. It gets rarer as time goes on."""
        since = state.passes - state.measured.passes
        spacing = jnp.maximum(self.gauge.effort, 0.3 * state.passes)
        lowest, start = state.watch.lowest, state.watch.start_value
        left_behind = state.measured.value - lowest > 0.01 * (start - lowest)
        wait = jnp.where((state.method.epochs == 0) | left_behind, spacing, 2.5 * spacing + 4)
        # Under vmap a lane that has ended would otherwise have all lanes measure in every round.
        under_way = (state.rounds > 0) & (state.status == Status.BUDGET_SPENT)
        return ((since >= wait) | self.metric_is_needed(state)) & under_way

    def affords_round(self, state: SolverState) -> jax.Array:
        measuring = jnp.where(self._metric_is_due(state), self.measuring_cost(state)[1], 0)
        return (measuring + self.epoch.cost + 1 <= self.room(state)) | (state.rounds == 0)

    def round(self, state: SolverState, tol: jax.Array) -> SolverState:
        # The first round only evaluates the start, so that a pass is compiled once.
        started, due, old = state.rounds > 0, self._metric_is_due(state), state.point
        state = self.remeasured(state, old, due)
        landscape = self.landscape(state)
        restart = (started & (state.method.epochs == 0)) | due
        cycle = when(restart, lambda: self._restarted(state.method, landscape, old), state.method)
        distance = cycle.walk.stepsize.diameter
        x, cycle = self._advanced(cycle, landscape, state)
        new = self.source.evaluate(select(started, x, old.params))
        watch, found = stopping.check(
            state.watch, landscape, state.survey, old, new, tol, state.measured.trusted
        )
        cycle, keep = self._reviewed(cycle, distance, landscape, old, new, found, watch)
        state = state._replace(
            point=select(keep | ~started, new, old),
            method=select(started, cycle, state.method),
            watch=watch,
            status=found.status,
            passes=state.passes + jnp.where(started, self.epoch.cost, 0) + 1,
        )
        return state.with_record(watch.best_value)

    def _restarted(self, cycle: Cycle, landscape: Landscape, snapshot: Point) -> Cycle:
        """Algorithm 4, line 1, from the snapshot."""
        center, residual = snapshot.params, landscape.residual(snapshot).length
        pull = nonzero(residual)  # at an exact solution M would be 0, and a step unbounded
        walk = Stepper(landscape, rules.adagrad, None).start(center, nonzero(cycle.reach * pull))
        # M only ever grows, so a part of it is kept: the last cycle has shown what is stable.
        # But not all that one outlying gradient can add, which would halt the solve.
        coefficient = jnp.minimum(cycle.walk.stepsize.coefficient / 4, 100 / cycle.reach)
        walk = walk._replace(
            stepsize=walk.stepsize._replace(coefficient=coefficient),
            gradient=landscape.slope(center, snapshot.grad),
            pull=pull,
        )
        return cycle._replace(
            walk=walk,
            v=center,
            total=_tree.scalar(_FIRST_TOTAL / self.epoch.length, center),
            epochs=jnp.zeros_like(cycle.epochs),
            residual=residual,
            value=stopping.objective(landscape, snapshot),
        )

    def _advanced(
        self, cycle: Cycle, landscape: Landscape, state: SolverState
    ) -> tuple[Tree, Cycle]:
        """Runs an epoch. Returns the next snapshot."""
        # Noise alone can carry v outwards, and the estimate with it, so each epoch has a ceiling.
        ceiling = cycle.growth * cycle.walk.stepsize.diameter
        x, v, walk, total = self.epoch.run(
            state, landscape, cycle.v, cycle.walk, cycle.total, ceiling
        )
        growth = jnp.where(
            walk.stepsize.diameter >= ceiling, 2 * cycle.growth, jnp.maximum(cycle.growth / 2, 2)
        )
        return x, cycle._replace(
            walk=walk, v=v, total=total, epochs=cycle.epochs + 1, growth=jnp.minimum(growth, 1e6)
        )

    def _reviewed(
        self,
        cycle: Cycle,
        distance: jax.Array,
        landscape: Landscape,
        old: Point,
        new: Point,
        found: stopping.Check,
        watch: stopping.Watch,
    ) -> tuple[Cycle, jax.Array]:
        """Decides on a restart. Returns the state, and whether to keep the new snapshot.

        `distance` is the estimate that the epoch began with.
        """
        before = stopping.objective(landscape, old)
        noise = watch.noise(before)
        loss = found.value - cycle.value - noise  # what the cycle has lost so far
        hoped = cycle.reach * cycle.residual * cycle.residual  # about what it set out to gain
        rose = found.value > before + noise
        undone = found.value - watch.lowest > (watch.start_value - watch.lowest) / 4
        overshot = ~found.finite | (loss > hoped) | (rose & undone)
        # At a kink F rises by chance, so each cycle that fails gives the next one longer.
        ripe = cycle.epochs >= cycle.patience
        failed = overshot | (ripe & (loss > 0))
        solved = ~failed & (loss <= 0) & (found.residual <= cycle.residual / _RESIDUAL_DROP)
        restart = failed | solved | (ripe & rose)

        travelled = landscape.distance(new.params, cycle.walk.anchor)
        shortened = distance / _BACK_OFF ** (1 + ~(loss <= 16 * hoped))
        stepsize = cycle.walk.stepsize
        coefficient = jnp.where(failed, 2 * stepsize.coefficient, stepsize.coefficient)
        stepsize = stepsize._replace(coefficient=jnp.where(overshot, 0, coefficient))
        ended = cycle._replace(
            walk=cycle.walk._replace(stepsize=stepsize),
            epochs=jnp.zeros_like(cycle.epochs),
            reach=nonzero(jnp.where(failed, shortened, travelled) / nonzero(cycle.residual)),
            growth=jnp.where(failed, 1, jnp.where(solved, cycle.growth, 2)),
            patience=jnp.where(
                found.residual <= cycle.residual / 3,
                jnp.maximum(cycle.patience // 2, 1),
                jnp.minimum(cycle.patience * (2 - overshot), _MOST_PATIENCE),
            ),
        )
        return select(restart, ended, cycle), ~failed
