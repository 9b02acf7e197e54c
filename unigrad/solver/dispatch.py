"""Choosing the algorithm and the backend. There is no setting for either.

| f | NumPy, in float64 | XLA |
|---|---|---|
| a linear model with a smooth loss | `ProxNewton` | `ProxNewton` or `RestartedSvrg` |
| one with a piecewise linear loss | `AugmentedLagrangian` | `AugmentedLagrangian` |
| any other smooth f | `ProxNewton` | `RestartedSvrg` |
| any other kinks, or a `batch_size` | | `RestartedSvrg` |
| a user's `method`, or endless data | | `CustomMethod` |

A user's own oracle always gets `RestartedSvrg`. A solve that is resumed keeps its algorithm.
"""

import contextlib
import dataclasses
import math

import jax
import numpy as np

from unigrad import _tree
from unigrad._capture.cache import Cache, outline
from unigrad._jax.compiler import sizes
from unigrad._tree import Tree
from unigrad.oracles._arrays import is_key
from unigrad.oracles._row_oracle import rows_of
from unigrad.oracles.disk.stored import tables
from unigrad.oracles.protocol import is_finite_sum
from unigrad.solver.algorithm import Algorithm, Model
from unigrad.solver.backends import Array, NumpyBackend, XlaBackend
from unigrad.solver.custom_method.loop import CustomMethod
from unigrad.solver.model import float64
from unigrad.solver.model.function import Function, has_kinks
from unigrad.solver.model.linear import Linear
from unigrad.solver.model.loss_kind import LossKind, kind_of, kind_of_traced
from unigrad.solver.model.penalty import Separable
from unigrad.solver.newton.augmented_lagrangian import AugmentedLagrangian
from unigrad.solver.newton.function import MAX_MATRIX
from unigrad.solver.newton.prox_newton import NewtonState, ProxNewton
from unigrad.solver.oracles import OwnOracle
from unigrad.solver.problem import Problem
from unigrad.solver.svrg.linear_hessian import linear_form
from unigrad.solver.svrg.out_of_core import is_too_long
from unigrad.solver.svrg.preconditioner import DENSE_SMOOTH
from unigrad.solver.svrg.restarts import RestartedSvrg, SvrgState

# Compiling a solve takes 3 to 15 seconds. On two cores, NumPy solves a problem in less than that up
# to these sizes: the work of a product of X with the coefficients, in dense multiply-adds; the
# entries of a FiniteSum's data, or of the arrays that a plain function reads; and the number of
# parameters.
MAX_LINEAR_WORK, MAX_DATA_ENTRIES, MAX_PARAMETERS = 2**25, 2**22, 2**19
MIN_ROWS_FOR_EPOCHS = 2048  # An epoch over fewer has too few batches to save any time.

_OWNERS: dict[type, type[Algorithm]] = {
    NewtonState: ProxNewton,
    SvrgState: RestartedSvrg,
}


@dataclasses.dataclass(frozen=True)
class Plan:
    """An algorithm for XLA. It holds no array and no function of the user's."""

    algorithm: type[Algorithm]
    is_quadratic: bool = False

    def bind(self, problem: Problem, x: Tree, key: Array) -> Algorithm:
        """The algorithm for this problem, whose arrays are being traced."""
        model = Model.of(XlaBackend(_tree.wide_dtype(x)), problem, x)
        if issubclass(self.algorithm, RestartedSvrg | CustomMethod):
            return self.algorithm(model, key)
        if self.algorithm is ProxNewton:
            return ProxNewton(model, self.is_quadratic)
        return self.algorithm(model)


_PLANS: Cache[Plan] = Cache(64)


def choose(
    problem: Problem,
    x: Tree,
    *,
    is_traced: bool,
    earlier: type | None = None,
    linear: Linear | None = None,
) -> Algorithm | Plan:
    """An algorithm that is ready to run on NumPy, or a plan for XLA.

    Args:
        earlier: The type of the algorithm's state in a solve that is resumed. That algorithm goes
            on if it can, so that the state keeps its structure in a caller's loop.
        linear: f on NumPy, from an earlier solve of the same `LinearModel`.
    """
    if problem.method.value is not None or not is_finite_sum(problem.oracle):
        return Plan(CustomMethod)
    resumed = _OWNERS.get(earlier)  # type: ignore[arg-type]
    wants_batches = problem.batch_size is not None or isinstance(problem.oracle, OwnOracle)
    if wants_batches or resumed is RestartedSvrg:
        return Plan(RestartedSvrg)
    if not is_traced and is_small_and_at_hand(problem, x):
        backend = NumpyBackend(_tree.wide_dtype(x))
        with contextlib.suppress(float64.NeedsXla), backend.in_use():
            if (algorithm := _on_numpy(backend, problem, x, resumed, linear)) is not None:
                return algorithm
    if not problem.fingerprint.lasts:
        return _on_xla(problem, x, resumed)
    return _PLANS.get((outline((problem, x)), resumed), lambda: _on_xla(problem, x, resumed))


def is_small_and_at_hand(problem: Problem, x: Tree) -> bool:
    """Whether all its arrays are in this CPU's memory, and compiling would not repay itself."""
    rows, arrays = rows_of(problem.oracle), jax.tree.leaves((problem, x))
    is_sharded = rows is not None and rows.layout is not None
    if tables(problem) or is_sharded or any(map(is_key, arrays)):
        return False
    devices = {device for a in arrays if isinstance(a, jax.Array) for device in a.devices()}
    default = jax.default_device.value or jax.devices()[0]
    is_on_cpu = devices <= {default} and getattr(default, "platform", None) == "cpu"
    has_mesh = bool(jax.sharding.get_abstract_mesh().axis_names)
    if not is_on_cpu or has_mesh or sum(sizes(x)) > MAX_PARAMETERS:
        return False
    if (model := problem.linear_rows) is None:
        return sum(sizes(problem.oracle)) <= MAX_DATA_ENTRIES
    # Several outputs share each read of X, which takes most of a product's time.
    outputs = math.prod(model.output_shape(x))
    return model.features.product_work() * math.sqrt(outputs) <= MAX_LINEAR_WORK


def _on_numpy(
    backend: NumpyBackend, problem: Problem, x: Tree, resumed: type | None, linear: Linear | None
) -> Algorithm | None:
    """A member of the Newton family, unless the problem has kinks that none of them can take."""
    if not problem.psi.takes_any_metric():
        return None
    x = jax.tree.map(float64.widened, x)
    model = Model.of(backend, problem, x, linear)
    if not isinstance(model.psi, Separable):  # Its subproblems need a matrix, and do not factor it.
        if model.packing.width > (MAX_MATRIX if model.linear is None else DENSE_SMOOTH):
            return None
        model.psi.compile(model.packing.pack(x))
    if model.linear is None or (rows := problem.linear_rows) is None:
        f = Function(backend, problem.oracle, model.packing)
        if resumed is ProxNewton or not has_kinks(f, model.psi.project(model.packing.pack(x))):
            return ProxNewton(model, False, f)
        return None
    kind = kind_of(model.linear.loss, rows.output_shape(x))
    if kind is LossKind.PIECEWISE_LINEAR:
        return AugmentedLagrangian(model)
    return None if kind is LossKind.OTHER else ProxNewton(model, kind is LossKind.QUADRATIC)


def _on_xla(problem: Problem, x: Tree, resumed: type | None) -> Plan:
    """The plan for a problem that has no `method` and no `batch_size`."""
    rows = rows_of(problem.oracle)
    if problem.linear_rows is None:
        is_in_memory = rows is None or (rows.layout is None and not rows.tables)
        return Plan(ProxNewton if resumed is ProxNewton and is_in_memory else RestartedSvrg)
    plans: list[Plan] = []
    # JAX's caches would keep the problem if they saw its structure, and it holds the user's data.
    leaves, structure = jax.tree.flatten((problem, x))

    def plan(leaves: list[Tree]) -> None:
        traced, like = jax.tree.unflatten(structure, leaves)
        plans.append(_for_a_linear_model(traced, like, resumed))

    jax.eval_shape(plan, leaves)
    return plans[0]


def _for_a_linear_model(problem: Problem, x: Tree, resumed: type | None) -> Plan:
    """Newton steps if there are kinks, zeros to find, few rows or many columns; else epochs."""
    rows, dtype = problem.linear_rows, np.dtype(_tree.wide_dtype(x))
    assert rows is not None
    kind = kind_of_traced(rows, rows.output_shape(x), dtype)
    form = linear_form(rows, problem.psi, x)
    if kind is LossKind.PIECEWISE_LINEAR:
        return Plan(AugmentedLagrangian)
    # Newton steps keep several numbers for each row, for which a long table has no room.
    if kind is LossKind.OTHER or (form.is_dense and is_too_long(rows, x)):
        return Plan(RestartedSvrg)
    psi, is_quadratic = Model.of(XlaBackend(dtype), problem, x).psi, kind is LossKind.QUADRATIC
    is_coupled = form.outputs > 1 and not is_quadratic
    # With no zeros to find, batches are cheaper than whole Hessians if the rows are many.
    suits_epochs = psi.is_smooth and (
        is_coupled or (form.is_dense and rows.size >= MIN_ROWS_FOR_EPOCHS)
    )
    if resumed is ProxNewton or (isinstance(psi, Separable) and not suits_epochs):
        return Plan(ProxNewton, is_quadratic)
    return Plan(RestartedSvrg)
