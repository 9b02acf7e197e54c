"""The derivative of a solution, by the implicit function theorem.

A solution x has ∇G(x) = 0, with G as in `condition.py`. So as the problem's arrays change, x
changes by −(∇²G)⁻¹ times the change of ∇G. Conjugate gradients solve that system. See Blondel and
others, Efficient and modular implicit differentiation, 2022.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.custom_derivatives import SymbolicZero

from unigrad import _tree
from unigrad._derivatives import hessian_product
from unigrad._jax.control import own_settings
from unigrad._jax.kernels import quick_sum
from unigrad._jax.placement import varied, varying_like
from unigrad._tree import Carry, Tree, nonzero
from unigrad.oracles._sampling import scramble
from unigrad.solver.algorithm import Model
from unigrad.solver.backends import Operator, XlaBackend
from unigrad.solver.implicit_diff.condition import Condition
from unigrad.solver.implicit_diff.preconditioner import ActiveRows, FromTheColumns, FromTheSolve
from unigrad.solver.linear_algebra import conjugate_gradients
from unigrad.solver.model.linear import Linear
from unigrad.solver.model.loss_kind import LossKind, kind_of_traced
from unigrad.solver.model.row_loss import Derivatives
from unigrad.solver.newton.objective import dispersion_of_rows
from unigrad.solver.newton.prox_newton import NewtonState
from unigrad.solver.problem import Problem
from unigrad.solver.result import Status
from unigrad.solver.state import SolverState
from unigrad.solver.svrg.preconditioner import Preconditioner
from unigrad.solver.svrg.sampling import source_of

# For each width of float: the relative residual that the linear system aims at, and that it
# accepts.
ACCURACY = {32: (1e-4, 3e-3), 64: (1e-8, 1e-6)}
STEPS_PER_UNKNOWN, MIN_STEPS, MAX_STEPS = 4, 100, 10_000  # They limit conjugate gradients.
# Kinks are looked for within this share of the rows' spread, and within so many roundings at least.
NEARBY, NEARBY_ULPS = 0.01, 1000
# At a kink the gradient changes by this share more than the curvature explains, and a single row's
# derivative by so many times as much.
UNEXPLAINED, UNEXPLAINED_IN_A_ROW = 0.02, 3


class Context(NamedTuple):
    """What the rule needs besides the condition. It has no derivative.

    Attributes:
        gradient: That of f.
        is_sound: Whether there is a solution to speak of, with no kink that is known of.
    """

    preconditioner: FromTheSolve | FromTheColumns
    gradient: jax.Array
    is_sound: jax.Array


def with_derivatives(problem: Problem, state: SolverState, start: Tree) -> tuple[Tree, Tree]:
    """The state's `best` and `best_value`, with their derivatives in `problem`.

    They have one in `start` only where ψ has frozen it.
    """
    x, still = state.best, jax.lax.stop_gradient(problem)
    source, own = source_of(still.oracle, state.key, x), state.work.strategy
    g, ended = source.evaluate(x).grad, (Status.CONVERGED, Status.BUDGET_SPENT, Status.STALLED)
    is_sound = jnp.isin(state.status, jnp.array(ended)) & source.is_exact
    preconditioner: FromTheSolve | FromTheColumns
    if (rows := still.linear_rows) is not None:
        model = Model.of(XlaBackend(_tree.wide_dtype(x)), still, x)
        assert model.linear is not None
        z = model.linear.predictions(model.packing.pack(x))
        local = model.linear.loss.derivatives(z)
        kind = kind_of_traced(rows, rows.output_shape(x), z.dtype)
        is_sound &= kind in (LossKind.SMOOTH, LossKind.QUADRATIC)
        is_sound &= ~_has_a_row_at_a_kink(model.linear, z, local)
        preconditioner = FromTheColumns.at(model, x, local, state.passes)
    elif isinstance(own, NewtonState):
        preconditioner = FromTheSolve(
            Preconditioner.of(own.diagonal)._replace(dispersion=own.dispersion)
        )
    else:
        preconditioner = FromTheSolve(own.checked.preconditioner)
    g, context = jax.lax.stop_gradient((g, Context(preconditioner, source.pack(g)[0], is_sound)))

    frozen = optax.tree.sub(start, problem.psi.movable(start))
    moving = optax.tree.add(x, optax.tree.sub(frozen, jax.lax.stop_gradient(frozen)))
    condition = Condition.at(source_of(problem.oracle, state.key, x), problem.psi, moving, g)
    packed, unpack = source.pack(x)
    packed, value = _solution(*varied((packed, state.best_value)), condition, varied(context))
    return unpack(packed), value


@jax.custom_jvp
def _solution(x: jax.Array, value: jax.Array, condition: Condition, context: Context) -> Carry:
    return x, value


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: Carry, tangents: Carry) -> Carry:
    with own_settings(), varying_like(primals):  # it may be called long after `minimize`
        return _with_tangents(primals, tangents)


def _with_tangents(primals: Carry, tangents: Carry) -> Carry:
    (x, value), (_, _, condition, context) = _solution(*primals), primals
    change = _derivative_in(condition, tangents[2])
    curvature = functools.partial(hessian_product, condition.stationarity, x)
    still, at = jax.lax.stop_gradient((condition, x))

    def solve(times: Operator, b: jax.Array) -> jax.Array:
        solver = functools.partial(_solved, times, b, still.tangent_projection(at))
        return context.preconditioner.run(solver, _active_rows(still, at, context.gradient))

    right_side = change(lambda c: c.stationarity(x))
    direction = jax.lax.custom_linear_solve(
        lambda v: curvature(v)[1], -right_side, solve, symmetric=True
    )
    derivative = condition.tangent_projection(x)(direction) + change(lambda c: c.onto_manifold(x))
    is_sound = context.is_sound
    if isinstance(context.preconditioner, FromTheSolve):
        is_sound &= ~_has_a_kink(still, at, context.preconditioner.B)
    # This reaches every array that changes, even one that the active set hides.
    changes = (t for t in jax.tree.leaves(tangents[2]) if not isinstance(t, SymbolicZero))
    undefined = jnp.where(is_sound, 0, jnp.nan).astype(x.dtype) * sum(map(jnp.sum, changes))
    undefined = undefined.astype(x.dtype)
    return (x, value), (derivative + undefined, change(lambda c: c.objective(x)) + undefined)


def _derivative_in(condition: Condition, tangents: Condition) -> Callable[..., jax.Array]:
    """Of any function of `condition`. An array that stays gets no tangent: X may be huge."""
    leaves, structure = jax.tree.flatten(condition)
    changing = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def change(fn: Callable[[Condition], jax.Array]) -> jax.Array:
        def of_those(new: dict[int, jax.Array]) -> jax.Array:
            return fn(jax.tree.unflatten(structure, [new.get(*pair) for pair in enumerate(leaves)]))

        return jax.jvp(of_those, ({k: leaves[k] for k in changing},), (changing,))[1]

    return change


def _random_direction(
    condition: Condition, x: jax.Array, sizes: jax.Array | float = 1
) -> jax.Array:
    words = scramble(jnp.arange(x.size), jnp.uint32(0)).reshape(x.shape)
    entries = jnp.where(words % 2, 1, -1) * (1 + words.astype(x.dtype) / 2.0**32)
    return condition.tangent_projection(x)(entries.astype(x.dtype) * sizes)


def _active_rows(condition: Condition, x: jax.Array, g: jax.Array) -> ActiveRows:
    direction = _random_direction(condition, x)
    product = hessian_product(lambda y: condition.stationarity(y, g), x, direction)[1]
    squares = jnp.sum(direction**2, axis=1)
    return ActiveRows(
        squares > 0, jnp.maximum(jnp.sum(direction * product, axis=1), 0) / nonzero(squares)
    )


def _solved(times: Operator, b: jax.Array, tangent: Operator, inverse: Operator) -> jax.Array:
    """The v within the active set for which times(v) = b there; or NaN if none is found."""

    def precondition(r: jax.Array) -> jax.Array:
        return tangent(inverse(tangent(r)))

    def size(r: jax.Array) -> jax.Array:
        return quick_sum(r * precondition(r))

    unit = nonzero(_tree.max_abs(b))
    b = b / unit
    (aim, accepted), whole = ACCURACY[jnp.finfo(b.dtype).bits], size(b)
    limit = min(MIN_STEPS + STEPS_PER_UNKNOWN * b.size, MAX_STEPS)
    v = conjugate_gradients(
        XlaBackend(b.dtype), times, b, precondition, lambda _, r: size(r) <= aim**2 * whole, limit
    ).solution
    # The residual that the steps keep drifts from the real one, most of all where none is small.
    return jnp.where(jnp.abs(size(b - times(v))) <= accepted**2 * whole, unit * v, jnp.nan)


def _has_a_kink(condition: Condition, x: jax.Array, B: Preconditioner) -> jax.Array:
    """Whether the gradient changes by more across x than the curvature on either side explains."""
    scale, eps = B.scale[:, None], jnp.finfo(x.dtype).eps
    v, rounding = _random_direction(condition, x, 1 / scale), eps * _tree.norm(x * scale)
    length = jnp.fmax(NEARBY * jnp.sqrt(B.dispersion), NEARBY_ULPS * rounding)
    v *= length / nonzero(_tree.norm(v * scale))

    def along(side: jax.Array) -> Carry:
        return tuple(
            quick_sum(part * v) for part in hessian_product(condition.gradient, x + side * v, v)
        )

    first, second = jax.lax.map(along, jnp.array([-1, 0, 1], x.dtype))
    noise = NEARBY_ULPS**0.5 * (eps * jnp.abs(first[1]) + rounding * length / 4)
    return (first[2] - first[0]) / 2 > (1 + UNEXPLAINED) * jnp.max(second) + noise


def _has_a_row_at_a_kink(f: Linear, z: jax.Array, local: Derivatives) -> jax.Array:
    """Likewise for each real row of a linear model, whose loss the scan may have misjudged."""
    eps, signs = f.design.backend.eps, (-1) ** jnp.arange(z.shape[1])
    nearby = NEARBY**2 * jnp.sqrt(dispersion_of_rows(f.design, local))
    v = signs * jnp.fmax(nearby, NEARBY_ULPS * eps * abs(z))

    def along(side: jax.Array) -> Carry:
        return tuple(jnp.sum(part * v, axis=1) for part in f.loss.along(z + side * v, v)[1:])

    first, second = jax.lax.map(along, jnp.array([-1, 0, 1], z.dtype))
    noise = NEARBY * jnp.sqrt(f.design.mean(local.first**2)) * jnp.sum(abs(v), axis=1)
    jumps = (first[2] - first[0]) / 2 > UNEXPLAINED_IN_A_ROW * jnp.max(second, axis=0) + noise
    return f.design.mean(jumps) > 0
