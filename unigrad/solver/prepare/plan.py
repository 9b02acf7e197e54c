"""Every choice that shapes a solve's programs. It is made once, from shapes alone."""

import dataclasses

import jax

from unigrad._tree import Array, Tree
from unigrad.methods.uni_sgd import uni_sgd
from unigrad.solver.judge import duality
from unigrad.solver.metric.gauge import Form, Gauge, NoGauge
from unigrad.solver.metric.linear import LinearGauge, linear_form
from unigrad.solver.metric.products import ProductGauge, form_for_products
from unigrad.solver.metric.summary import SummaryGauge
from unigrad.solver.prepare.capture import Problem
from unigrad.solver.prepare.centring import may_centre
from unigrad.solver.prepare.choice import by_newton_steps
from unigrad.solver.solve import Solve
from unigrad.solver.sources.choice import as_one_row, source_of
from unigrad.solver.sources.disk import LeanSource, is_too_long
from unigrad.solver.sources.frame import Frame
from unigrad.solver.sources.rows import LinearSource
from unigrad.solver.state import SolverState
from unigrad.solver.strategies.epochs import Epochs
from unigrad.solver.strategies.multipliers import Multipliers
from unigrad.solver.strategies.newton_steps import NewtonSteps
from unigrad.solver.strategies.own_method import OwnMethod
from unigrad.solver.strategies.protocol import Strategy
from unigrad.solver.strategies.updates import Method, Updates


@dataclasses.dataclass(frozen=True)
class Plan:
    """It holds no array and no function of the user's.

    Attributes:
        strategy: What a round does.
        form: That of the metric.
        has_frame: Whether the state has one. It does for all data that might need one.
        centres: Whether that frame can differ from the user's.
        is_one_row: Whether f is only ever evaluated whole.
        is_lean: Whether nothing is kept for each row of a linear model.
        has_zeros: Whether ψ has kinks or edges, on which a solution may lie exactly.
    """

    strategy: Strategy[Tree]
    form: Form
    has_frame: bool
    centres: bool
    is_one_row: bool
    is_lean: bool
    has_zeros: bool

    @property
    def takes_newton_steps(self) -> bool:
        return self.strategy.sampling is None

    @property
    def polishes(self) -> bool:
        """Whether the answer gets a last proximal step. A Newton step has exact zeros already."""
        return self.has_zeros and not self.takes_newton_steps

    @property
    def certifies(self) -> bool:
        """Whether the answer gets a gap from the tangents of the rows' losses."""
        return isinstance(self.strategy, NewtonSteps)

    def solve(self, problem: Problem, x: Tree, key: jax.Array, frame: Frame | None) -> Solve:
        source, psi = (
            source_of(problem.oracle, key, x, frame if self.centres else None),
            problem.psi,
        )
        source = as_one_row(source) if self.is_one_row else source
        gauge: Gauge
        if (sampling := self.strategy.sampling) is None:
            gauge = NoGauge(source)
        elif isinstance(source, LinearSource) and self.is_lean:
            source = LeanSource.of(source)
            gauge = SummaryGauge(source, psi, self.form, sampling)
        elif isinstance(source, LinearSource):
            gauge = LinearGauge(source, psi, self.form, sampling)
        else:
            gauge = ProductGauge(source, psi, self.form)
        spare = source.pass_cost * self.polishes + duality.PASSES * self.certifies
        return Solve(source, psi, gauge, _method(problem, source.exact), spare)

    def under_way(self, problem: Problem, state: SolverState) -> Solve:
        return self.solve(problem, state.work.point.params, state.key, state.work.frame)


def make_plan(problem: Problem, x: Tree, key: Array) -> Plan:
    plans: list[Plan] = []
    # JAX's caches would keep the problem if they saw its structure, and it holds the user's data.
    leaves, structure = jax.tree.flatten((problem, x, key))
    jax.eval_shape(
        lambda leaves: plans.append(_choose(*jax.tree.unflatten(structure, leaves))), leaves
    )
    return plans[0]


def _choose(problem: Problem, x: Tree, key: jax.Array) -> Plan:
    source, psi = source_of(problem.oracle, key, x), problem.psi
    method, has_zeros = _method(problem, source.exact), psi.ridge_weights(x) is None
    is_one_row = method is None and source.ties_rows
    source = as_one_row(source) if is_one_row else source
    if isinstance(source, LinearSource):
        # A user's method works in the user's coordinates, which its settings are meant for.
        form, has_frame = linear_form(source, psi, x), method is None
        centres = has_frame and may_centre(source.rows, x)
    else:
        form, has_frame, centres = form_for_products(source, x), False, False

    strategy: Strategy[Tree] | None = None
    if method is not None:
        strategy = OwnMethod(Updates.planned(source, method, x, problem.batch_size))
    elif isinstance(source, LinearSource) and problem.batch_size is None:
        strategy = by_newton_steps(source.rows, psi, x, form)
    # Newton steps keep much for each row. Epochs can do without, but not where there are kinks.
    if isinstance(source, LinearSource) and form.dense and is_too_long(source.rows, x):
        strategy = None if isinstance(strategy, NewtonSteps) else strategy
        source = source if isinstance(strategy, Multipliers) else LeanSource.of(source)
    if strategy is None:
        strategy = Epochs.planned(source, form, problem.batch_size)
    is_lean = isinstance(source, LeanSource)
    return Plan(strategy, form, has_frame, centres, is_one_row, is_lean, has_zeros)


def _method(problem: Problem, is_exact: bool) -> Method | None:
    """Without whole passes there are no epochs."""
    method = problem.method.value
    return uni_sgd() if method is None and not is_exact else method
