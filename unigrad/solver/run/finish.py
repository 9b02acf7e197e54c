"""From the last state to the result: polished, and in the user's coordinates."""

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.control import select, when
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Tree
from unigrad.solver.judge import duality
from unigrad.solver.judge.check import is_futile
from unigrad.solver.prepare.capture import Problem
from unigrad.solver.prepare.plan import Plan
from unigrad.solver.prepare.start import model_of
from unigrad.solver.result import Result, Status
from unigrad.solver.solve import Solve
from unigrad.solver.state import SolverState

_SHORTENING, _ATTEMPTS = 4.0, 12  # of the polish's step
_LEAST_TO_CERTIFY = 2  # passes
_SLACK = 1 / 4  # of what `tol` allows, by which the polish may raise F


def finish(plan: Plan, problem: Problem, state: SolverState, tol: jax.Array) -> Result:
    """For its `state` the result has the `best` and the `best_value`, in buffers of their own."""
    solve, work, watch = plan.under_way(problem, state), state.work, state.work.watch
    x, value, status = plan.strategy.answer(solve, state)
    ran_out = (status == Status.BUDGET_SPENT) & (tol > 0) & solve.source.exact
    futile = is_futile(watch, solve.landscape(state), work.survey)
    status = jnp.where(ran_out & futile, Status.STALLED, status)
    if plan.polishes:
        cost = solve.source.pass_cost
        due = (state.passes + cost <= state.budget) & jnp.isfinite(value)
        x, value = when(due, lambda: _polished(solve, state, x, value), (x, value))
        state = state._replace(passes=state.passes + jnp.where(due, cost, 0)).with_record(value)
    gap = jnp.maximum(value - watch.floor, 0)
    if plan.certifies:
        room = state.budget - state.passes
        due = (room >= _LEAST_TO_CERTIFY) & jnp.isfinite(value)
        bound, spent = when(due, lambda: _certified(solve, state, x, room), (gap, 0 * room))
        gap, state = jnp.fmin(gap, bound), state._replace(passes=state.passes + spent)
        state = state.with_record(value)
    length = 1 / jnp.mean(work.measured.metric.scale**2)
    is_coherent = solve.psi.is_coherent(x, work.point.grad, length) | (status == Status.NOT_FINITE)
    status = jnp.where(is_coherent, status, Status.PROX_DISAGREES)
    frame = solve.source.frame
    params = x if frame is None else frame.to_user(model_of(problem), x)
    return Result(
        params=params,
        value=value,
        converged=status == Status.CONVERGED,
        status=status,
        residual=jnp.fmin(watch.error, 1),
        gap=jnp.fmin(gap + watch.noise(value), jnp.inf),
        passes=state.passes,
        history=state.history,
        state=(params, value),
    )


def _certified(solve: Solve, state: SolverState, x: Tree, passes: jax.Array) -> Carry:
    """The gap at x, and the passes spent on it."""
    plane, spent = duality.under_curves(solve.model, x, solve.has_intercept, passes)
    return duality.gap(solve.model, solve.psi, x, plane, state.work.strategy.pace.squares), spent


def _polished(solve: Solve, state: SolverState, x: Tree, value: jax.Array) -> Carry:
    """A proximal gradient step from x that does not raise F. An average has no exact zeros."""
    landscape, g, watch = solve.landscape(state), solve.source.evaluate(x).grad, state.work.watch
    fallback, most = solve.psi.project(x), value + (watch.noise(value) + _SLACK * watch.goal)

    def attempt(carry: Carry) -> Carry:
        coefficient, _, _ = carry
        if solve.source.exact:
            y = landscape.step(x, g, coefficient, closely=True)
        else:  # a sampled gradient is good for the zeros only
            y = landscape.diagonal_step(x, g, coefficient)
            y = solve.psi.project(jax.tree.map(lambda y, x: jnp.where(y == 0, 0, x), y, x))
        return _SHORTENING * coefficient, y, solve.objective(y)

    def rose(carry: Carry) -> jax.Array:
        return ~(carry[2] <= most)

    start: Carry = _tree.scalar(1, x), fallback, _tree.scalar(jnp.inf, x)
    last = while_loop(lambda c: rose(c) & (c[0] < _SHORTENING**_ATTEMPTS), attempt, start)
    return select(rose(last), (fallback, value), last[1:])
