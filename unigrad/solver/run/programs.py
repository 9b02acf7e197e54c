"""The compiled programs behind `minimize`. Data, weights, budget and tolerance are all traced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import PartitionSpec

from unigrad._control import select, when
from unigrad._tree import Tree
from unigrad.oracles._rows import RowOracle
from unigrad.prox._base import Prox
from unigrad.solver.judge.stopping import rounding
from unigrad.solver.loop import Measurement, Solve, SolverState
from unigrad.solver.metric import Metric
from unigrad.solver.prepare import baseline
from unigrad.solver.prepare.frame import Frame, centred
from unigrad.solver.prepare.plan import Plan
from unigrad.solver.result import Result, Status
from unigrad.solver.sources import Point


def _on_devices(oracle: Any, fn: Callable[..., Any], *args: Any, takes: bool, gives: bool) -> Any:
    """Runs `fn(oracle, *args)` with each device on its own rows.

    `takes` tells whether the first argument is a `SolverState`, and `gives` the first result.
    """
    if not isinstance(oracle, RowOracle) or oracle._layout is None:
        return fn(oracle, *args)
    same, by_row = PartitionSpec(), oracle._layout.spec

    def filled(kind: Any, **fields: Any) -> Any:
        return kind(**dict.fromkeys(kind._fields, same) | fields)

    measured = filled(Measurement, metric=filled(Metric, leverage=by_row, urn=by_row))
    state = filled(SolverState, point=filled(Point, derivatives=by_row), measured=measured)
    in_specs = (state, *[same] * (len(args) - 1)) if takes else same
    return oracle._on_shards(fn, *args, specs=(in_specs, (state, same) if gives else same))


def _under_way(plan: Plan, oracle: Any, psi: Prox, state: SolverState) -> Solve:
    return plan.solve(oracle, psi, state.point.params, state.key, state.frame)


def _frame(plan: Plan, oracle: Any, psi: Prox, x: Tree) -> Frame | None:
    """But for its `base`."""
    if not plan.has_frame(oracle):
        return None
    return centred(oracle, psi, x) if plan.centres(oracle, x) else Frame.of_user(oracle, x)


def _fresh(plan: Plan, oracle: Any, psi: Prox, x: Tree, key: jax.Array, budget: Any) -> SolverState:
    frame, spent = _frame(plan, oracle, psi, x), jnp.zeros_like(budget)
    if frame is not None and plan.centres(oracle, x):
        origin = psi._project(optax.tree.sub(x, psi._movable(x)))
        has_intercept = jnp.any(frame.lift != 0)
        most = has_intercept * jnp.minimum(budget - 1, baseline.MOST_PASSES)
        base, spent = baseline.baseline(frame.applied(oracle, x), origin, most)
        frame = frame._replace(base=jnp.where(has_intercept, base.ravel(), 0))
        x = frame.from_user(oracle, x)
    state = plan.solve(oracle, psi, x, key, frame).begin(x, budget)
    return state._replace(frame=frame, passes=state.passes + spent)


def begin(plan: Plan, oracle: Any, psi: Prox, x: Tree, key: jax.Array, budget: Any) -> SolverState:
    def local(oracle: Any, psi: Prox, x: Tree, key: jax.Array, budget: Any) -> Any:
        return _fresh(plan, oracle, psi, x, key, budget), None

    return _on_devices(oracle, local, psi, x, key, budget, takes=False, gives=True)[0]


def resume(plan: Plan, oracle: Any, psi: Prox, state: SolverState, budget: Any) -> SolverState:
    """`state` with more budget; or, if the problem has changed, a fresh start from its best."""

    def local(oracle: Any, state: SolverState, psi: Prox, budget: Any) -> Any:
        watch, old = state.watch, state.frame
        best, same_frame = watch.best, jnp.array(True)
        if old is not None:
            best, new = old.to_user(oracle, best), _frame(plan, oracle, psi, best)
            assert new is not None
            same_frame = jnp.all(new.lift == old.lift) & _is_close(new.centre, old.centre)
            # A state of format 1 has the user's frame, but does not know its shift.
            own = Frame.of_user(oracle, best).shift
            shift = jnp.where(same_frame, new.shift, own - old.centre[: len(own)])
            state = state._replace(frame=old._replace(shift=shift))
        solve = _under_way(plan, oracle, psi, state)
        value = solve.objective(watch.best)
        # Format 1 kept no blur, and its values have the rounding of columns that were not shifted.
        grain = rounding(solve.landscape(state).size_of_terms(watch.best))
        blur = grain * jnp.sqrt(jnp.abs(value) / solve.source.size)
        blur = jnp.where(jnp.isnan(state.measured.metric.scatter), blur, watch.blur)
        same = jnp.abs(value - watch.best_value) <= 16 * (2 * rounding(watch.best_value) + blur)
        same &= state.status != Status.NOT_FINITE
        for was, now in zip(state.prox, jax.tree.leaves(psi), strict=True):
            same &= jnp.all(was == now)

        # What the last call could not spend is carried over, so two calls equal one long one.
        spent = jnp.where(state.status == Status.BUDGET_SPENT, state.budget, state.passes)
        going = solve.reopened(state)._replace(budget=spent + budget, survey=solve.survey(best))

        def afresh() -> SolverState:
            fresh = _fresh(plan, oracle, psi, best, state.key, budget)
            carried = fresh._replace(
                passes=state.passes + fresh.passes,
                budget=going.budget,
                history=state.history,
                recorded=state.recorded,
            )
            return select(same, carried, fresh)

        return when(~(same & same_frame), afresh, going), None

    return _on_devices(oracle, local, state, psi, budget, takes=True, gives=True)[0]


def _is_close(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.all(jnp.abs(a - b) <= 16 * rounding(a))


def run(plan: Plan, oracle: Any, psi: Prox, state: SolverState, tol: Any, rounds: Any) -> Any:
    """A stretch of rounds. Returns the state; whether more are to come; whether a search is due."""

    def local(oracle: Any, state: SolverState, psi: Prox, tol: Any, rounds: Any) -> Any:
        return _under_way(plan, oracle, psi, state).run(state, tol, rounds)

    return _on_devices(oracle, local, state, psi, tol, rounds, takes=True, gives=True)


def search(plan: Plan, oracle: Any, psi: Prox, state: SolverState) -> SolverState:
    """It is a program of its own, so that the many solves which need none do not compile it."""

    def local(oracle: Any, state: SolverState, psi: Prox) -> Any:
        return _under_way(plan, oracle, psi, state).searched(state), None

    return _on_devices(oracle, local, state, psi, takes=True, gives=True)[0]


def run_to_the_end(plan: Plan, oracle: Any, psi: Prox, state: SolverState, tol: Any) -> Any:
    """What `driver.in_stretches` does, for a caller who is being traced."""

    def local(oracle: Any, state: SolverState, psi: Prox, tol: Any) -> Any:
        solve = _under_way(plan, oracle, psi, state)

        def stretch(carry: Any) -> Any:
            state, (_, is_due) = solve.run(carry[0], tol, jnp.int32(2**31 - 1))
            return when(is_due, lambda: solve.searched(state), state), is_due

        return jax.lax.while_loop(lambda carry: carry[1], stretch, (state, jnp.array(True)))

    return _on_devices(oracle, local, state, psi, tol, takes=True, gives=True)[0]


def finish(plan: Plan, oracle: Any, psi: Prox, state: SolverState, tol: Any) -> Result:
    def local(oracle: Any, state: SolverState, psi: Prox, tol: Any) -> Result:
        result = _under_way(plan, oracle, psi, state).finish(state, tol)
        if state.frame is None or not plan.centres(oracle, result.params):
            return result
        return dataclasses.replace(result, params=state.frame.to_user(oracle, result.params))

    return _on_devices(oracle, local, state, psi, tol, takes=True, gives=False)
