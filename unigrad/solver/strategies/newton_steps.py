"""For a linear model with a smooth loss: proximal Newton steps on a working set of columns."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._jax.control import select, when
from unigrad._jax.kernels import quick_sum
from unigrad._tree import Tree
from unigrad.solver.judge import blind_spots
from unigrad.solver.judge.reading import read
from unigrad.solver.newton.advance import Advance, Aim, Pace, Start, Stepper
from unigrad.solver.newton.columns import Columns, row_mean
from unigrad.solver.newton.curvature import change_of_bends
from unigrad.solver.newton.losses import Local, Smooth, scatter
from unigrad.solver.newton.penalty import Separable, packed_penalty
from unigrad.solver.solve import Solve
from unigrad.solver.sources.protocol import Point, stream_for_metric
from unigrad.solver.state import SolverState
from unigrad.solver.strategies.protocol import Answer

_MARGIN = 4  # below what `tol` allows, at which a round stops


class Rows(NamedTuple):
    """What is kept of each row, at the last point."""

    predictions: jax.Array
    local: Local
    leverage: jax.Array


class Own(NamedTuple):
    rows: Rows
    pace: Pace


@dataclasses.dataclass(frozen=True)
class NewtonSteps:
    """A `Strategy` whose round is a descent on some columns, and a pass over all of them."""

    stepper: Stepper
    is_quadratic: bool

    sampling = None

    def abandons(self, value: jax.Array, origin_value: jax.Array) -> jax.Array:
        return ~(value <= origin_value)

    def begin(self, solve: Solve, state: SolverState) -> tuple[SolverState, Own]:
        model, x = solve.model, state.work.point.params
        pace, leverage = self.stepper.begin(model, x, change=0 if self.is_quadratic else 1)
        table = model.new_table(x)
        local = Local(0 * leverage, table.reshape(len(table), -1), 0 * leverage)
        return state, Own(Rows(table, local, leverage), pace)

    def split(self, by_row: Tree, same: Tree) -> Tree:
        return Own(by_row, same)

    def reopened(self, own: Own) -> Own:
        return own

    def affords_round(self, solve: Solve, state: SolverState, own: Own) -> jax.Array:
        cost = self.stepper.allowance(state.passes) + 1
        return (cost <= solve.room(state)) | (state.work.rounds == 0)

    def round(
        self, solve: Solve, state: SolverState, own: Own, tol: jax.Array
    ) -> tuple[SolverState, Own]:
        # The first round only evaluates the start, so that a pass is compiled once.
        model, work, (rows, pace) = solve.model, state.work, own
        started, old = work.rounds > 0, work.point

        def step() -> Advance:
            salt, enough = (
                solve.source.salt(stream_for_metric(work.rounds)),
                work.watch.goal / _MARGIN,
            )
            start = Start(old.params, model.pack(old.grad)[0], rows.local, rows.leverage)
            aim = Aim(enough, enough * jnp.min(work.watch.flatness), state.passes, salt)
            losses = Smooth(model, rows.predictions)
            return self.stepper.advance(model, solve.psi, losses, start, pace, aim)

        advance = when(started, step, Advance.none(model, old.params, pace))
        x, descent = advance.params, advance.descent
        predictions = model.predictions(x).astype(rows.predictions.dtype)
        local = Smooth(model, predictions).at(jnp.zeros_like(descent.moves))
        g = Columns(model, x).pull(local.slopes)
        slopes = local.slopes.reshape(predictions.shape)
        new = Point(x, row_mean(model, local.losses), model.pack(x)[1](g), slopes)

        state = solve.with_diagonal(
            state, x, advance.diagonal, scatter(model, local), is_trusted=True
        )
        state = state._replace(passes=state.passes + descent.passes)
        state = self._checked(solve, state, advance, new, tol)
        change = change_of_bends(model, rows.local.bends, local.bends)
        pace = select(started, self.stepper.paced(pace, advance, change), pace)
        own = Own(Rows(predictions, local, rows.leverage), pace)
        return state.with_work(point=new).with_record(state.work.watch.best_value), own

    def _checked(
        self, solve: Solve, state: SolverState, advance: Advance, new: Point, tol: jax.Array
    ) -> SolverState:
        """With a matrix, the last step's promise is the estimate. Without, the diagonal's is."""
        model, landscape, descent = solve.model, solve.landscape(state), advance.descent
        reading, watch = read(landscape, state.work.point, new), state.work.watch
        (x, _), (g, _) = model.pack(new.params), model.pack(new.grad)
        penalty = packed_penalty(model, solve.psi, new.params)
        assert isinstance(penalty, Separable)
        is_whole = jnp.all(advance.inside | (penalty.urge(x, g) <= 0))
        promise = reading.residual._replace(
            length=jnp.sqrt(2 * descent.decrement), slope=jnp.sqrt(quick_sum(descent.leftover**2))
        )
        by_matrix = reading._replace(residual=promise, moved=jnp.array(False))
        reading = select(advance.has_matrix, by_matrix, reading)
        flatness = jnp.where(advance.has_matrix, 1, watch.flatness)
        hidden = blind_spots.behind_padding(landscape, descent.leftover)
        hidden = jnp.where(advance.has_matrix, hidden, 0)
        hidden = jnp.where(is_whole & descent.is_solved, hidden, jnp.inf)
        state = state.with_work(watch=watch._replace(flatness=flatness))
        return solve.judged(state, new.params, reading, tol, hidden)[0]

    def answer(self, solve: Solve, state: SolverState) -> Answer:
        return Answer(state.work.watch.best, state.work.watch.best_value, state.status)
