"""The state before the first round: in its frame, from the better of the start and the baseline."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._jax.control import select, when
from unigrad._tree import Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._row_oracle import rows_of, with_rows
from unigrad.prox.protocol import Psi
from unigrad.solver.judge.survey import survey
from unigrad.solver.judge.watch import Watch
from unigrad.solver.prepare import baseline
from unigrad.solver.prepare.capture import Problem
from unigrad.solver.prepare.centring import centred
from unigrad.solver.prepare.plan import Plan
from unigrad.solver.result import History, Status
from unigrad.solver.solve import Solve
from unigrad.solver.sources.frame import Frame
from unigrad.solver.state import HISTORY_LENGTH, Measurement, SolverState, Work


def first_state(
    plan: Plan, problem: Problem, start: Tree, key: jax.Array, budget: jax.Array
) -> SolverState:
    x, frame, passes = start, None, jnp.zeros_like(budget)
    if plan.centres:
        model = model_of(problem)
        model = dataclasses.replace(model, known_moments=model.moments(x))
        problem = dataclasses.replace(problem, oracle=with_rows(problem.oracle, model))
        frame, passes = _framed(model, problem.psi, x, budget)
        x = frame.from_user(model, x)
    elif plan.has_frame:
        frame = Frame.of_user(model_of(problem), x)
    solve = plan.solve(problem, x, key, frame)
    x, origin_value = _better_start(plan, solve, x)

    zero, blank = jnp.zeros((), jnp.int32), jnp.full(HISTORY_LENGTH, jnp.nan, passes.dtype)
    unmeasured = jnp.full_like(passes, -jnp.inf)
    work = Work(
        is_kept=jnp.array(True),
        frame=frame,
        survey=survey(solve.source, solve.psi, x),
        point=solve.source.blank(x),
        measured=Measurement(solve.gauge.blank(x), unmeasured, origin_value, jnp.array(False)),
        watch=Watch.begin(x, origin_value),
        rounds=zero,
        strategy=None,
    )
    state = SolverState(
        best=start,
        best_value=_tree.scalar(jnp.inf, x),
        passes=passes,
        budget=budget,
        status=zero + Status.BUDGET_SPENT,
        history=History(blank, blank.astype(origin_value.dtype)),
        recorded=zero,
        key=key,
        prox=[jnp.asarray(leaf) for leaf in jax.tree.leaves(problem.psi)],
        method=None,
        work=work,
    )
    state, own = plan.strategy.begin(solve, state)
    return state.with_work(strategy=own)


def model_of(problem: Problem) -> LinearRows:
    """Of a problem that has a frame."""
    model = rows_of(problem.oracle)
    assert isinstance(model, LinearRows)
    return model


def _origin(psi: Psi, x: Tree) -> Tree:
    """The feasible point nearest to zero. Frozen leaves stay as they are in x."""
    return psi.project(optax.tree.sub(x, psi.movable(x)))


def _framed(model: LinearRows, psi: Psi, x: Tree, budget: jax.Array) -> tuple[Frame, jax.Array]:
    """The frame, and the passes that its baseline took."""
    frame = centred(model, psi, x)
    has_intercept = jnp.any(frame.lift != 0)
    most = has_intercept * jnp.minimum(budget - 1, baseline.MOST_PASSES)
    base, passes = baseline.baseline(frame.applied(model, x), _origin(psi, x), most)
    return frame._replace(base=jnp.where(has_intercept, base.ravel(), 0)), passes


def _better_start(plan: Plan, solve: Solve, x: Tree) -> tuple[Tree, jax.Array]:
    """The start or the origin; and F at the origin, or infinity if that is where it starts."""
    x = solve.psi.project(x)
    origin = _origin(solve.psi, x)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), x, origin)
    value, origin_value = when(
        _tree.max_abs(optax.tree.sub(x, origin)) > 0,
        lambda: jax.lax.map(solve.objective, both),
        jnp.full(2, jnp.inf, _tree.wide_dtype(x)),
    )
    abandon = plan.strategy.abandons(value, origin_value) & jnp.isfinite(origin_value)
    return select(abandon, (origin, _tree.scalar(jnp.inf, x)), (x, origin_value))
