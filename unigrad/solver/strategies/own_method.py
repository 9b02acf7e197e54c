"""A solve with the user's own transformation."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad import _counters, _tree, states
from unigrad._contract import MOST_SAMPLES, Handoff
from unigrad._jax.control import select, when
from unigrad._jax.loops import while_loop
from unigrad._needs import Ball, HasBall
from unigrad._tree import Carry, Tree
from unigrad.solver.judge import held
from unigrad.solver.metric.gauge import Sampling
from unigrad.solver.result import Status
from unigrad.solver.solve import Solve
from unigrad.solver.state import MethodState, SolverState
from unigrad.solver.strategies.protocol import Answer
from unigrad.solver.strategies.updates import Updates, first_state

# In passes, and as shares of the passes so far. A check costs one, and a round's value part of one.
_FIRST_ROUND, _ROUND_SHARE = 1 / 16, 0.02
_BETWEEN_CHECKS, _CHECK_SHARE = 4, 0.15
_METRIC_SPACING = 3  # only the checks use it, so it can wait until the passes have grown so much


class Pace(NamedTuple):
    """When to stop updating.

    Attributes:
        dearest: The most passes that one update has cost.
        left: The passes to go before this round ends.
        next_check: The passes at which the next check is due.
        idle: Whether the method has stopped drawing samples.
    """

    dearest: jax.Array
    left: jax.Array
    next_check: jax.Array
    idle: jax.Array

    def check_is_due(self, state: SolverState) -> jax.Array:
        return (state.passes >= self.next_check) & (self.left <= 0)


@dataclasses.dataclass(frozen=True)
class OwnMethod:
    """A `Strategy` whose round is some updates and a value. Few rounds have a check."""

    updates: Updates
    sampling: Sampling = Sampling()

    def abandons(self, value: jax.Array, origin_value: jax.Array) -> bool:
        return False

    def begin(self, solve: Solve, state: SolverState) -> tuple[SolverState, Pace]:
        assert solve.method is not None
        source, needs, x = solve.source, self.updates.needs, state.work.point.params
        value, zero = solve.objective(x), jnp.zeros_like(state.passes)
        batch = (0 if needs.own_draws else self.updates.batch_size) / source.size
        pace = Pace(
            dearest=zero + batch + (needs.the_sample and batch + 1),
            left=zero + _FIRST_ROUND * source.pass_cost,
            next_check=zero + _BETWEEN_CHECKS * source.pass_cost,
            idle=jnp.array(False),
        )
        run = MethodState(x, first_state(source, solve.method, x), _counters.new_tally(), value)
        watch = state.work.watch._replace(start_value=value, best_value=value, lowest=value)
        state = _unless(jnp.isfinite(value), state._replace(method=run).with_work(watch=watch))
        return state.with_record(value), pace

    def split(self, by_row: Tree, same: Tree) -> Tree:
        return same

    def reopened(self, own: Pace) -> Pace:
        return own._replace(idle=jnp.array(False))

    def affords_round(self, solve: Solve, state: SolverState, own: Pace) -> jax.Array:
        check = solve.source.pass_cost + solve.measuring_cost(state, _metric_is_due(solve, state))
        cost, room = jnp.where(own.check_is_due(state), check, own.dearest), solve.room(state)
        return (cost <= room) & (room > 0) & ~own.idle

    def round(
        self, solve: Solve, state: SolverState, own: Pace, tol: jax.Array
    ) -> tuple[SolverState, Pace]:
        # A round that the budget cuts short is taken up again, so that resuming changes nothing.
        checking = own.check_is_due(state)
        state, own = self._stepped(solve, state, own, ~checking)
        run, watch = _run(state), state.work.watch
        x = _solution(run)
        value = solve.objective(x)
        better = (own.left <= 0) & (value < watch.lowest)
        watch = select(better, watch._replace(best=x, best_value=value, lowest=value), watch)
        state = _unless(jnp.isfinite(value), state.with_work(watch=watch))

        # A branch would copy the method's state, which may hold a table of gradients.
        light = state._replace(method=None)
        light = when(checking, lambda: _checked(solve, light, x, tol), light)
        state = light._replace(method=run._replace(value=value))
        gap = jnp.maximum(_BETWEEN_CHECKS * solve.source.pass_cost, _CHECK_SHARE * state.passes)
        own = own._replace(next_check=jnp.where(checking, state.passes + gap, own.next_check))
        if (ball := _ball(solve, state)) is not None:
            is_over = held.gap_within(ball, state.work.point) <= state.work.watch.goal
            status = jnp.where(checking & is_over & (tol > 0), _held(ball, state), state.status)
            state = state._replace(status=status)
        return state.with_record(value), own

    def _stepped(
        self, solve: Solve, state: SolverState, pace: Pace, active: jax.Array
    ) -> tuple[SolverState, Pace]:
        source, method, room = solve.source, solve.method, solve.room(state)
        assert method is not None
        length = jnp.maximum(
            jnp.minimum(state.passes, source.pass_cost), _ROUND_SHARE * state.passes
        )
        left = jnp.where(active & (pace.left <= 0), length, pace.left)

        takes_steps = not states.has_later_links(_run(state).opt_state)

        def passes(spent: jax.Array) -> jax.Array:
            return (_counters.read(spent) / source.size).astype(room.dtype)

        def goes_on(carry: Carry) -> jax.Array:
            _, pace, spent, finite = carry
            affordable = passes(spent) + pace.dearest <= room
            return active & finite & ~pace.idle & affordable & (passes(spent) < left)

        def update(carry: Carry) -> Carry:
            run, pace, spent, _ = carry
            most = jnp.minimum((room - passes(spent)) * source.size, MOST_SAMPLES)
            handoff = Handoff(solve.psi, most.astype(jnp.int32), takes_steps)
            step, opt_state, cost = self.updates.update(
                source, method, run.params, run.opt_state, run.updates, handoff
            )
            params = optax.apply_updates(run.params, step)
            finite = _tree.all_finite(params)
            run = run._replace(
                params=select(finite, params, run.params),
                opt_state=opt_state,
                updates=_counters.add(run.updates, 1),
            )
            if not self.updates.needs.own_draws:  # or else it keeps to the budget by itself
                pace = pace._replace(dearest=jnp.maximum(pace.dearest, cost / source.size))
            return run, pace._replace(idle=cost == 0), _counters.add(spent, cost), finite

        start: Carry = state.method, pace, _counters.new_tally(), jnp.array(True)
        run, pace, spent, finite = while_loop(goes_on, update, start)
        pace = pace._replace(left=left - passes(spent), idle=pace.idle | (active & (spent[0] == 0)))
        return _unless(
            finite, state._replace(method=run, passes=state.passes + passes(spent))
        ), pace

    def answer(self, solve: Solve, state: SolverState) -> Answer:
        run, watch, ball = _run(state), state.work.watch, _ball(solve, state)
        # A value on a sample is no reason to prefer an earlier point.
        is_better = run.value < watch.best_value
        is_better |= jnp.isfinite(run.value) & (not solve.source.exact)
        x, value = select(is_better, (_solution(run), run.value), (watch.best, watch.best_value))
        return Answer(x, value, state.status if ball is None else _held(ball, state))


def _run(state: SolverState) -> MethodState:
    assert state.method is not None
    return state.method


def _solution(run: MethodState) -> Tree:
    """A later link of a chain may be a constraint, which only the parameters are sure to meet."""
    if states.has_later_links(run.opt_state):
        return run.params
    return states.solution(run.opt_state, run.params)


def _unless(finite: jax.Array, state: SolverState) -> SolverState:
    """`state`, with the status NOT_FINITE unless `finite`."""
    return state._replace(status=jnp.where(finite, state.status, Status.NOT_FINITE))


def _metric_is_due(solve: Solve, state: SolverState) -> jax.Array:
    is_old = state.passes >= _METRIC_SPACING * state.work.measured.passes
    return is_old | solve.metric_is_needed(state)


def _checked(solve: Solve, state: SolverState, x: Tree, tol: jax.Array) -> SolverState:
    new = solve.source.evaluate(x)
    state = solve.remeasured(state, new, _metric_is_due(solve, state))
    old = select(state.work.watch.checks == 0, new, state.work.point)
    state, found = solve.checked(state, old, new, tol)
    return _unless(found.finite, state.with_work(point=new))


def _ball(solve: Solve, state: SolverState) -> Ball | None:
    """That of the first link which looks after all the parameters."""
    if not solve.source.exact:
        return None
    run = _run(state)
    balls = (link.ball(solve.psi) for link in states.find(run.opt_state, HasBall))
    whole = _tree.structure(run.params)
    return next((ball for ball in balls if _tree.structure(ball.geometry.center) == whole), None)


def _held(ball: Ball, state: SolverState) -> jax.Array:
    """The status, or HELD_BY_DIAMETER if that is why the solve has not finished."""
    unfinished = (state.status == Status.BUDGET_SPENT) | (state.status == Status.STALLED)
    is_held = unfinished & held.is_held(ball, state.work.point)
    return jnp.where(is_held, Status.HELD_BY_DIAMETER, state.status)
