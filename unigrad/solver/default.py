"""The default method: UniFastSvrg with an estimated distance, restarted, in a measured metric."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree, rules
from unigrad._control import any_lane, select, when
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.methods._universal import Stepper, Walk, late_share
from unigrad.methods.uni_fast_svrg import SHORTEST_EPOCH, epoch_weights
from unigrad.prox._base import Prox
from unigrad.solver import stopping
from unigrad.solver.loop import Solve, SolverState
from unigrad.solver.metric import Landscape
from unigrad.solver.result import Status
from unigrad.solver.sources import Linear, Point, Source

_RESIDUAL_DROP = 20  # a restart is due when the residual has fallen by this factor
_FIRST_REACH = 0.5  # the first distance estimate, as a share of the metric's own step
_FIRST_GROWTH = 4
_FIRST_TOTAL = 0.3  # N·A₀. The paper has 1; less lets the first epoch go most of the way.
_FULL_STEPS = 3  # an epoch's steps where each takes all rows
_SETTLING_STEPS, _LEAST_PACE = 6, 0.2  # an epoch lasts at least six memories of the momentum
_MOST_PATIENCE = 64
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
        if batch_size is None:
            batch_size, self.length = self._epoch_shape()
        else:
            self.length = max(source.size // batch_size, SHORTEST_EPOCH)
        self.batch_size = source.rows_drawn(batch_size)
        if self.batch_size == source.size:  # no noise to average out: check and accelerate often
            self.length, self.epoch_cost = _FULL_STEPS, float(_FULL_STEPS)
        else:
            self.epoch_cost = source.corrected_cost * self.length * self.batch_size / source.size
            self.gauge.serve(self.batch_size, self.length)

    def _epoch_shape(self) -> tuple[int, int]:
        """The batch size and the number of steps."""
        size, gauge = self.source.size, self.gauge
        if gauge.dense:  # few steps suffice, and a few rows for each feature show the curvature
            rows, steps = (512, 12) if gauge.exact else (256, 32)
            batch = max(min(size // 24, max(2 * gauge.width, rows)), gauge.width // 2, 4)
            steps = steps if batch >= 128 else 32
            steps = max(min(steps, size // batch), size // (4 * batch), SHORTEST_EPOCH)
            return size if 6 * batch > size else batch, steps
        # A step also works on all the parameters, which its batch should outweigh.
        batch = max(min(size // 64, math.isqrt(size)), self.source.rows_per_width(), 1)
        steps = max(size // batch, 16)
        return max(size // steps, 1), steps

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
        return (measuring + self.epoch_cost + 1 <= self.room(state)) | (state.rounds == 0)

    def round(self, state: SolverState, tol: jax.Array) -> SolverState:
        # The first round only evaluates the start, so that a pass is compiled once.
        started, due, old = state.rounds > 0, self._metric_is_due(state), state.point
        state = self.remeasured(state, old, due)
        landscape = self.landscape(state)
        restart = started & (state.method.epochs == 0) | due
        cycle = when(restart, lambda: self._restarted(state.method, landscape, old), state.method)
        distance = cycle.walk.stepsize.diameter
        steps = jnp.where(any_lane(started), self.length, 0)
        x, cycle = self._epoch(
            cycle, landscape, old, self._gradients(state), self._pace(state), steps
        )
        new = self.source.evaluate(select(started, x, old.params))
        watch, found = stopping.check(state.watch, landscape, old, new, tol, state.measured.trusted)
        cycle, keep = self._reviewed(cycle, distance, landscape, old, new, found, watch)
        state = state._replace(
            point=select(keep | ~started, new, old),
            method=select(started, cycle, state.method),
            watch=watch,
            status=found.status,
            passes=state.passes + jnp.where(started, self.epoch_cost, 0) + 1,
        )
        return state.with_record(watch.best_value)

    def _restarted(self, cycle: Cycle, landscape: Landscape, snapshot: Point) -> Cycle:
        """Algorithm 4, line 1, from the snapshot."""
        center, residual = snapshot.params, landscape.residual(snapshot)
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
            total=_tree.scalar(_FIRST_TOTAL / self.length, center),
            epochs=jnp.zeros_like(cycle.epochs),
            residual=residual,
            value=stopping.objective(landscape, snapshot),
        )

    def _gradients(self, state: SolverState) -> Callable[[Tree, Any], Tree]:
        """The gradient estimate at x for step k of this round's epoch."""
        source = self.source
        if self.batch_size == source.size:
            return lambda x, _: source.grad(x, None)
        stream = source.stream(state.rounds, 0)
        batches = source.batches(stream, self.batch_size, state.measured.metric.urn)
        return source.corrected(state.point, batches, self.length)

    def _pace(self, state: SolverState) -> Scalar:
        """The share of the way to the paper's next point that x moves. Less is more momentum.

        The paper accelerates from epoch to epoch only. Where the metric leaves F badly
        conditioned, this accelerates the steps too, but lets them settle within an epoch.
        """
        least = max(_SETTLING_STEPS / self.length, _LEAST_PACE)
        if self.gauge.exact or least >= 1:
            return 1
        return jnp.clip(1.5 * jnp.sqrt(jnp.min(state.watch.flatness)), least, 1)

    def _epoch(
        self,
        cycle: Cycle,
        landscape: Landscape,
        snapshot: Point,
        gradient: Callable[[Tree, Any], Tree],
        pace: Scalar,
        steps: jax.Array,
    ) -> tuple[Tree, Cycle]:
        """Algorithm 5, with momentum and a late-weighted mean. Returns the next snapshot."""
        # Noise alone can carry v outwards, and the estimate with it, so each epoch has a ceiling.
        ceiling = cycle.growth * cycle.walk.stepsize.diameter
        stepper, center = Stepper(landscape, rules.adagrad, None, ceiling), snapshot.params
        a, total = epoch_weights(cycle.total)

        def step(k: jax.Array, carry: Any) -> Any:
            x, v, walk, means = carry
            g = landscape.slope(x, gradient(x, k))
            walk = select(k > 0, stepper.observe(walk, g, a, total), walk)
            following, v, walk = stepper.triangle(walk, center, v, g, a, total)
            x, share = _tree.mix(x, following, pace), late_share(k.astype(a.dtype) + 1, bias=2)
            return x, v, walk, _tree.mix(means, (x, g) if self.polishes else (x,), share)

        start = (
            _tree.mix(center, cycle.v, a / total),
            cycle.v,
            cycle.walk,
            (center,) * (1 + self.polishes),
        )
        _, v, walk, (average, *slope) = jax.lax.fori_loop(0, steps, step, start)
        if self.polishes:  # a mean misses ψ's kinks, and F pays for that in proportion
            average = landscape.diagonal_step(
                average, *slope, jnp.maximum(walk.stepsize.coefficient, 1)
            )
        growth = jnp.where(
            walk.stepsize.diameter >= ceiling, 2 * cycle.growth, jnp.maximum(cycle.growth / 2, 2)
        )
        return average, cycle._replace(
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
        noise = stopping.rounding(before)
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
