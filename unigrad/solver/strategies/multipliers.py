"""For a linear model whose loss has kinks: the method of multipliers, by Newton steps.

The kinks are rounded off, and Newton steps minimise that. Then each kink's multiplier becomes the
slope that its row has there, and the kinks are sharpened. The multipliers also certify the point.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._jax.control import select, when
from unigrad._tree import Tree, nonzero, rounding
from unigrad.oracles._linear_rows import LinearRows
from unigrad.solver.judge import duality
from unigrad.solver.judge.reading import Reading
from unigrad.solver.judge.scale import scatter_of_psi
from unigrad.solver.newton import kinks as finding
from unigrad.solver.newton.advance import Advance, Aim, Pace, Start, Stepper
from unigrad.solver.newton.columns import Columns, row_mean
from unigrad.solver.newton.curvature import change_of_bends
from unigrad.solver.newton.kinks import Envelope, Kinks
from unigrad.solver.newton.losses import Local, Smooth
from unigrad.solver.newton.penalty import Separable, packed_penalty
from unigrad.solver.solve import Solve
from unigrad.solver.sources.protocol import Point, stream_for_metric
from unigrad.solver.state import SolverState
from unigrad.solver.strategies.protocol import Answer

_SHARPENING = 2  # a faster one saves updates of the multipliers, but costs more steps for each
_GRAINS = 100  # of the predictions, that the rounded stretch keeps
_SETTLED = 3  # a step's promise, over what the multipliers have to gain, for them to move
_CAUTION = 0.3  # the damping after they have moved, over the share of a jump that they have moved
_ROUNDINGS = 4  # of the predictions at a kink, which no gap can go below
_DUST = 8  # a coefficient's effect on F, over what `tol` allows, below which it is taken for zero


class Rows(NamedTuple):
    """What is kept of each row."""

    predictions: jax.Array
    kinks: Kinks
    multipliers: jax.Array
    leverage: jax.Array


class Own(NamedTuple):
    """`softness` is as in `Envelope`, and `outlying` is from `outlying_excess`."""

    rows: Rows
    pace: Pace
    softness: jax.Array
    outlying: jax.Array

    def typical_loss(self, model: LinearRows) -> jax.Array:
        excess = self.rows.kinks.excess(self.rows.predictions)
        return row_mean(model, jnp.minimum(excess, self.outlying))


@dataclasses.dataclass(frozen=True)
class Multipliers:
    """A `Strategy` whose round is a descent on the rounded loss, and a pass over the real one."""

    stepper: Stepper

    sampling = None

    def abandons(self, value: jax.Array, origin_value: jax.Array) -> jax.Array:
        return ~(value <= origin_value)

    def begin(self, solve: Solve, state: SolverState) -> tuple[SolverState, Own]:
        model, x = solve.model, state.work.point.params
        pace, leverage = self.stepper.begin(model, x, change=1)
        predictions = model.predictions(x).astype(leverage.dtype).reshape(-1, 1)
        kinks = Kinks.none(predictions)
        one = jnp.ones((), leverage.dtype)
        return state, Own(Rows(predictions, kinks, kinks.level(), leverage), pace, one, one)

    def split(self, by_row: Tree, same: Tree) -> Tree:
        return Own(by_row, same, same, same)

    def reopened(self, own: Own) -> Own:
        return own

    def affords_round(self, solve: Solve, state: SolverState, own: Own) -> jax.Array:
        cost = self.stepper.allowance(state.passes) + 2 + finding.PASSES * (state.work.rounds == 1)
        return (cost <= solve.room(state)) | (state.work.rounds == 0)

    def round(
        self, solve: Solve, state: SolverState, own: Own, tol: jax.Array
    ) -> tuple[SolverState, Own]:
        # The first round only evaluates the start, so that a pass is compiled once.
        model, work = solve.model, state.work
        started, is_first, old = work.rounds > 0, work.rounds == 1, work.point
        own = when(is_first, lambda: _with_kinks(model, old.params, own), own)
        rows, pace, softness, _ = own
        envelope = Envelope(model, rows.kinks, rows.predictions, rows.multipliers, softness)
        before = envelope.at(jnp.zeros_like(rows.predictions))

        def step() -> Advance:
            g = Columns(model, old.params).pull(before.slopes)
            salt = solve.source.salt(stream_for_metric(work.rounds))
            # A certificate needs the slopes to balance to their last digits.
            enough = jnp.finfo(softness.dtype).eps ** 2 * jnp.abs(old.value)
            start, aim = (
                Start(old.params, g, before, rows.leverage),
                Aim(enough, 0, state.passes, salt),
            )
            return self.stepper.advance(model, solve.psi, envelope, start, pace, aim)

        advance = when(started, step, Advance.none(model, old.params, pace))
        descent = advance.descent
        multipliers, after = envelope.multipliers(descent.moves), envelope.at(descent.moves)
        x = _dusted(solve, advance.params, after, pace, work.watch.goal)
        predictions = model.predictions(x).astype(softness.dtype).reshape(-1, 1)
        reached = Rows(predictions, rows.kinks, multipliers, rows.leverage)
        spent = descent.passes + started + finding.PASSES * is_first
        state = state._replace(passes=state.passes + spent)
        state = _checked(solve, state, x, own._replace(rows=reached), after, tol)

        change = change_of_bends(model, before.bends, after.bends)
        pace = select(started, self.stepper.paced(pace, advance, change), pace)
        staying = own._replace(rows=reached._replace(multipliers=rows.multipliers), pace=pace)
        gain = softness * row_mean(model, (multipliers - rows.multipliers) ** 2) / 2
        is_settled = (descent.decrement <= _SETTLED * gain) | (descent.length == 0)
        moved = _moved_on(model, staying, multipliers, after)
        return state.with_record(state.work.watch.best_value), select(
            advance.is_whole & is_settled, moved, staying
        )

    def answer(self, solve: Solve, state: SolverState) -> Answer:
        return Answer(state.work.watch.best, state.work.watch.best_value, state.status)


def _with_kinks(model: LinearRows, x: Tree, own: Own) -> Own:
    """At first the rounded stretch is as long as a row's typical distance from its kink."""
    predictions = own.rows.predictions
    kinks = finding.find_kinks(model, x, predictions)
    own = own._replace(
        rows=own.rows._replace(kinks=kinks, multipliers=kinks.level()),
        outlying=finding.outlying_excess(model, kinks.excess(predictions)),
    )
    jumps = nonzero(row_mean(model, kinks.jumps**2))
    return own._replace(softness=nonzero(own.typical_loss(model) / jumps))


def _moved_on(model: LinearRows, own: Own, multipliers: jax.Array, local: Local) -> Own:
    """With new multipliers, and sharper kinks. Rows will then leave theirs, so steps are damped."""
    (predictions, kinks, old, _), pace, softness, outlying = own
    size = 2 * row_mean(model, jnp.abs(predictions) * kinks.jumps) + own.typical_loss(model)
    finest = _GRAINS * jnp.finfo(size.dtype).eps * size / nonzero(row_mean(model, kinks.jumps**2))
    moves = row_mean(model, ((multipliers - old) / nonzero(kinks.jumps)) ** 2)
    share = jnp.sqrt(moves / nonzero(row_mean(model, local.bends * softness)))
    return Own(
        own.rows._replace(multipliers=multipliers),
        pace._replace(damping=jnp.clip(_CAUTION * share, pace.damping, 1)),
        jnp.minimum(jnp.maximum(softness / _SHARPENING, finest), softness),
        outlying,
    )


def _dusted(solve: Solve, x: Tree, local: Local, pace: Pace, goal: jax.Array) -> Tree:
    """Where many rows tie at a kink, a coefficient that belongs at zero only tends to it."""
    penalty, (packed, unpack) = packed_penalty(solve.model, solve.psi, x), solve.model.pack(x)
    if not isinstance(penalty, Separable) or penalty.terms.l1 is None:
        return x
    pulls = jnp.sqrt(pace.squares * row_mean(solve.model, local.slopes**2))[:, None]
    is_dust = (jnp.abs(packed) * pulls <= _DUST * goal) & (penalty.terms.l1 > 0)
    return unpack(jnp.where(is_dust, 0, packed))


def _checked(
    solve: Solve, state: SolverState, x: Tree, own: Own, local: Local, tol: jax.Array
) -> SolverState:
    """By the certificate alone: at a kink, no slope says how far the optimum is."""
    model, (predictions, kinks, multipliers, _), old = solve.model, own.rows, state.work.point
    losses = Smooth(model, jnp.zeros_like(old.derivatives)).values(predictions)
    new = Point(x, row_mean(model, losses), old.grad, local.slopes.reshape(old.derivatives.shape))
    plane = duality.under_kinks(model, kinks, predictions, losses, multipliers, solve.has_intercept)
    penalty, typical = solve.psi.penalty(x), own.typical_loss(model)
    value, started = new.value + penalty, state.work.rounds > 0
    gap = jnp.where(started, duality.gap(model, solve.psi, x, plane, own.pace.squares), jnp.inf)
    gap = jnp.fmin(gap, value - state.work.watch.floor + rounding(value))
    grains = _ROUNDINGS * jnp.finfo(gap.dtype).eps
    is_on_it = (multipliers > 0) & (multipliers < kinks.jumps)
    terms = row_mean(model, is_on_it * kinks.jumps * jnp.abs(predictions)) + typical + penalty
    reading = Reading.certified(value, gap, is_at_the_limit=gap <= grains * terms)

    # The rounded kinks look ever sharper. So this is a quadratic with such slopes and losses.
    scatter = 2 * typical + scatter_of_psi(solve.source, solve.psi, x)
    bend = row_mean(model, kinks.jumps**2) / nonzero(scatter)
    diagonal = own.pace.squares * nonzero(bend)
    state = solve.with_diagonal(state, x, diagonal, 2 * typical, is_trusted=False)
    return solve.judged(state, x, reading, tol, jnp.inf)[0].with_work(point=new)
