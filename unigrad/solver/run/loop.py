"""The rounds of any strategy, and the searches for NO_MINIMISER between them."""

import jax
import jax.numpy as jnp

from unigrad._jax.control import when
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry
from unigrad.solver.judge import search
from unigrad.solver.prepare.capture import Problem
from unigrad.solver.prepare.plan import Plan
from unigrad.solver.result import Status
from unigrad.solver.state import SolverState


def stretch(
    plan: Plan, problem: Problem, state: SolverState, tol: jax.Array, rounds: jax.Array
) -> tuple[SolverState, jax.Array]:
    """Some `rounds`. Returns the state; whether more are to come, and whether a search is due."""
    solve, strategy = plan.under_way(problem, state), plan.strategy

    def flags(state: SolverState) -> jax.Array:
        work = state.work
        goes_on = state.status == Status.BUDGET_SPENT
        goes_on &= strategy.affords_round(solve, state, work.strategy)
        is_due = search.is_due(work.watch, work.survey, goes_on) & (tol > 0) & solve.source.exact
        return jnp.stack([goes_on, is_due])

    def goes_on(carry: Carry) -> jax.Array:
        _, (has_more, is_due), left = carry
        return has_more & ~is_due & (left > 0)

    def next_round(carry: Carry) -> Carry:
        state, _, left = carry
        state, own = strategy.round(solve, state, state.work.strategy, tol)
        state = state.with_work(strategy=own, rounds=state.work.rounds + 1)
        return state, flags(state), left - 1

    start: Carry = state, flags(state), rounds
    state, last_flags, _ = while_loop(goes_on, next_round, start)
    return state, last_flags


def searched(plan: Plan, problem: Problem, state: SolverState) -> SolverState:
    """It is a program of its own, so that the many solves which need none do not compile it."""
    solve, watch = plan.under_way(problem, state), state.work.watch
    if not solve.source.exact:
        return state
    is_endless = search.is_endless(solve.landscape(state), watch, state.work.point)
    status = jnp.where(is_endless, Status.NO_MINIMISER, state.status).astype(jnp.int32)
    return state._replace(status=status).with_work(watch=watch._replace(searched=watch.checks))


def to_the_end(plan: Plan, problem: Problem, state: SolverState, tol: jax.Array) -> SolverState:
    """What `driver.in_stretches` does, for a caller who is being traced."""

    def until_a_search(carry: Carry) -> Carry:
        state, (_, is_due) = stretch(plan, problem, carry[0], tol, jnp.int32(2**31 - 1))
        return when(is_due, lambda: searched(plan, problem, state), state), is_due

    start: Carry = state, jnp.array(True)
    return while_loop(lambda carry: carry[1], until_a_search, start)[0]
