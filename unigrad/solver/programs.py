"""The compiled programs behind `minimize`. Data, weights, budget and tolerance are all traced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from unigrad._control import select
from unigrad._tree import Tree
from unigrad.methods.uni_sgd import uni_sgd
from unigrad.oracles._rows import RowOracle
from unigrad.prox._base import Prox
from unigrad.solver.compiling import Options, Program
from unigrad.solver.custom import MethodSolve
from unigrad.solver.default import DefaultSolve
from unigrad.solver.loop import Measurement, Solve, SolverState
from unigrad.solver.metric import Metric
from unigrad.solver.result import Result, Status
from unigrad.solver.sources import Point, source_of
from unigrad.solver.stopping import rounding


@dataclasses.dataclass(frozen=True)
class Plan:
    """The arguments of `minimize` that shape the programs."""

    method: Any
    batch_size: int | None
    options: Options

    def solve(self, oracle: Any, psi: Prox, x: Tree, key: jax.Array) -> Solve:
        source = source_of(oracle, key)
        if self.method is None and source.exact:
            return DefaultSolve(source, psi, x, self.batch_size)
        method = uni_sgd() if self.method is None else self.method
        return MethodSolve(source, psi, x, self.batch_size, method)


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


@Program
def own_proxes(plan: Plan, oracle: Any, psi: Prox, x: Tree, key: jax.Array) -> list[Prox]:
    return plan.solve(oracle, psi, x, key).own_proxes(x)  # type: ignore[attr-defined]


@Program
def begin(plan: Plan, oracle: Any, psi: Prox, x: Tree, key: jax.Array, budget: Any) -> SolverState:
    def local(oracle: Any, psi: Prox, x: Tree, key: jax.Array, budget: Any) -> Any:
        return plan.solve(oracle, psi, x, key).begin(x, budget), None

    return _on_devices(oracle, local, psi, x, key, budget, takes=False, gives=True)[0]


@Program
def resume(plan: Plan, oracle: Any, psi: Prox, state: SolverState, budget: Any) -> SolverState:
    """`state` with more budget; or, if the problem has changed, a fresh start from its best."""

    def local(oracle: Any, state: SolverState, psi: Prox, budget: Any) -> Any:
        watch = state.watch
        solve = plan.solve(oracle, psi, watch.best, state.key)
        fresh = solve.begin(watch.best, budget)
        change = jnp.abs(solve.objective(watch.best) - watch.best_value)
        same = change <= 16 * rounding(jnp.abs(watch.best_value) + watch.scale())
        for old, new in zip(state.prox, fresh.prox, strict=True):
            same &= jnp.all(old == new)
        # What the last call could not spend is carried over, so two calls equal one long one.
        spent = jnp.where(state.status == Status.BUDGET_SPENT, state.budget, state.passes)
        going = solve.reopened(state)._replace(budget=spent + budget)
        return select(same & (state.status != Status.NOT_FINITE), going, fresh), None

    return _on_devices(oracle, local, state, psi, budget, takes=True, gives=True)[0]


@Program
def run(plan: Plan, oracle: Any, psi: Prox, state: SolverState, tol: Any, rounds: Any) -> Any:
    def local(oracle: Any, state: SolverState, psi: Prox, tol: Any, rounds: Any) -> Any:
        return plan.solve(oracle, psi, state.point.params, state.key).run(state, tol, rounds)

    return _on_devices(oracle, local, state, psi, tol, rounds, takes=True, gives=True)


@Program
def finish(plan: Plan, oracle: Any, psi: Prox, state: SolverState, tol: Any) -> Result:
    def local(oracle: Any, state: SolverState, psi: Prox, tol: Any) -> Result:
        return plan.solve(oracle, psi, state.point.params, state.key).finish(state, tol)

    return _on_devices(oracle, local, state, psi, tol, takes=True, gives=False)
