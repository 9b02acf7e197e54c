"""Going on from a state, which may be of a problem that has changed, or of an earlier release."""

import jax
import jax.numpy as jnp

from unigrad._jax.control import select, when
from unigrad._tree import Tree, rounding
from unigrad.solver.judge.survey import survey
from unigrad.solver.prepare.capture import Problem
from unigrad.solver.prepare.centring import centred
from unigrad.solver.prepare.plan import Plan
from unigrad.solver.prepare.start import first_state, model_of
from unigrad.solver.result import Status
from unigrad.solver.solve import Solve
from unigrad.solver.sources.frame import Frame
from unigrad.solver.state import SolverState

_NOISES = 16  # by which a number may differ when another program computes it


def resumed(plan: Plan, problem: Problem, state: SolverState, budget: jax.Array) -> SolverState:
    """`state` with more budget; or, if the problem has changed, a fresh start from its best."""
    work, fits = state.work, state.work.is_kept
    if work.frame is not None:
        frame, is_same_frame = _on_this_data(work.frame, plan, problem, state.best)
        state, fits = state.with_work(frame=frame), fits & is_same_frame
    solve = plan.under_way(problem, state)
    is_same = _is_same_problem(solve, state)

    # What the last call could not spend is carried over, so two calls equal one long one.
    has_ended = state.status != Status.BUDGET_SPENT
    going = state._replace(
        status=jnp.full_like(state.status, Status.BUDGET_SPENT),
        budget=jnp.where(has_ended, state.passes, state.budget) + budget,
    ).with_work(
        watch=select(has_ended, work.watch._replace(mark=work.watch.checks), work.watch),
        survey=survey(solve.source, solve.psi, state.best),
        strategy=plan.strategy.reopened(work.strategy),
    )

    def afresh() -> SolverState:
        fresh = first_state(plan, problem, state.best, state.key, budget)
        carried = going._replace(passes=state.passes + fresh.passes, work=fresh.work)
        return select(is_same, carried, fresh)

    return when(~(is_same & fits), afresh, going)


def _on_this_data(old: Frame, plan: Plan, problem: Problem, x: Tree) -> tuple[Frame, jax.Array]:
    """The same coordinates, for data that may have moved; and whether it has the same frame."""
    model = model_of(problem)
    user = Frame.of_user(model, x)
    new, own = centred(model, problem.psi, x) if plan.centres else user, user.shift
    is_close = jnp.abs(new.centre - old.centre) <= _NOISES * rounding(new.centre)
    is_same = jnp.all((new.lift == old.lift) & is_close)
    return old._replace(shift=jnp.where(is_same, new.shift, own - old.centre[: len(own)])), is_same


def _is_same_problem(solve: Solve, state: SolverState) -> jax.Array:
    """Whether ψ has the same numbers, and F the same value at the best point."""
    watch, eps = state.work.watch, jnp.finfo(state.best_value.dtype).eps
    # Work that was not kept has a frame of zeros, which is the user's. F is rougher there.
    first = jnp.nan_to_num(jnp.abs(state.history.value[0]))
    lasting = state.best, state.best_value, eps**0.5 * jnp.abs(state.best_value) + eps * first
    x, was, blur = select(state.work.is_kept, (watch.best, watch.best_value, watch.blur), lasting)
    is_same = jnp.abs(solve.objective(x) - was) <= _NOISES * (2 * rounding(was) + blur)
    for old, new in zip(state.prox, jax.tree.leaves(solve.psi), strict=True):
        is_same &= jnp.all(old == new)
    return is_same & (state.status != Status.NOT_FINITE)
