"""Running a part of the solve with each device on its own rows."""

import dataclasses
from collections.abc import Callable

from jax.sharding import PartitionSpec

from unigrad._tree import Tree
from unigrad.oracles._row_oracle import rows_of, with_rows
from unigrad.oracles._rows import Rows
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.prepare.capture import Problem
from unigrad.solver.prepare.plan import Plan
from unigrad.solver.sources.protocol import Point
from unigrad.solver.state import Measurement, SolverState, Work

SAME = PartitionSpec()  # on all devices


def on_devices(
    plan: Plan,
    fn: Callable[..., Tree],
    gives: Callable[[SolverState], Tree],
    problem: Problem,
    *args: Tree,
) -> Tree:
    """`fn(problem, *args)`. `gives` says how its result is split, given how a state is."""
    rows = rows_of(problem.oracle)
    if rows is None or rows.layout is None:
        return fn(problem, *args)

    def local(shard: Rows, psi: Tree, *args: Tree) -> Tree:
        oracle = with_rows(problem.oracle, shard)
        return fn(dataclasses.replace(problem, oracle=oracle, psi=psi), *args)

    of_state = _of_state(plan, rows.layout.spec)
    of_args = (of_state if isinstance(arg, SolverState) else SAME for arg in args)
    return rows.on_shards(local, problem.psi, *args, specs=((SAME, *of_args), gives(of_state)))


def _of_state(plan: Plan, by_row: PartitionSpec) -> SolverState:
    def filled(kind: Tree, **fields: Tree) -> Tree:
        return kind(**dict.fromkeys(kind._fields, SAME) | fields)

    measured = filled(Measurement, metric=filled(Metric, leverage=by_row, urn=by_row))
    point, own = filled(Point, derivatives=by_row), plan.strategy.split(by_row, SAME)
    work = filled(Work, point=point, measured=measured, strategy=own)
    return filled(SolverState, work=work)
