"""The derivative of a solution: −(∇²G)⁻¹ times that of ∇G, with G as in `condition.py`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.custom_derivatives import SymbolicZero

from unigrad import _tree
from unigrad._jax.control import own_settings
from unigrad._jax.kernels import quick_sum
from unigrad._jax.placement import varied, varying_like
from unigrad._tree import Carry, Tree, nonzero
from unigrad.oracles._sampling import scramble
from unigrad.solver.derivative.condition import Condition
from unigrad.solver.derivative.guides import ColumnGuide, Face, Guide, Linear, MetricGuide
from unigrad.solver.metric.gauge import hessian_product
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.newton.linear_systems import conjugate_gradients
from unigrad.solver.newton.shape import Shape, shape_of
from unigrad.solver.prepare.capture import Problem
from unigrad.solver.prepare.plan import Plan
from unigrad.solver.result import Status
from unigrad.solver.sources.choice import source_of
from unigrad.solver.sources.rows import LinearSource
from unigrad.solver.state import SolverState

# The relative residual of a linear system: that which is aimed at, and that which is accepted.
_ACCURACY = {32: (1e-4, 3e-3), 64: (1e-8, 1e-6)}
_STEPS_AN_UNKNOWN, _FEWEST_STEPS, _MOST_STEPS = 4, 100, 10_000
# A look for kinks: it goes this share of the rows' spread, and so many roundings of x at least.
_NEARBY, _ROUNDINGS = 0.01, 1000
_UNEXPLAINED = 0.02  # of the curvature, by which a change of slope has to exceed it at a kink


class Context(NamedTuple):
    """What the rule needs besides the condition. It has no derivative.

    Attributes:
        gradient: That of f.
        is_sound: Whether there is a solution to speak of, with no kink that is known of.
    """

    guide: Guide
    gradient: jax.Array
    is_sound: jax.Array


def attached(plan: Plan, problem: Problem, state: SolverState, start: Tree) -> tuple[Tree, Tree]:
    """The state's `best` and `best_value`, with their derivatives in `problem`.

    They have one in `start` only where ψ has frozen it.
    """
    x, still = state.best, jax.lax.stop_gradient(problem)
    source = source_of(still.oracle, state.key, x)
    g, ended = source.evaluate(x).grad, (Status.CONVERGED, Status.BUDGET_SPENT, Status.STALLED)
    is_sound = jnp.isin(state.status, jnp.array(ended)) & source.exact
    guide: Guide = MetricGuide(state.work.measured.metric)
    if isinstance(source, LinearSource):
        guide = ColumnGuide.at(source.rows, still.psi, x, state.passes)
        is_sound &= shape_of(source.rows, x) in (Shape.SMOOTH, Shape.QUADRATIC)
    g, context = jax.lax.stop_gradient((g, Context(guide, source.pack(g)[0], is_sound)))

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
    curvature = functools.partial(hessian_product, condition.slope, x)
    still, at = jax.lax.stop_gradient((condition, x))

    def solve(times: Linear, b: jax.Array) -> jax.Array:
        solving = functools.partial(_solved, times, b, still.along_face(at))
        return context.guide.run(solving, _face(still, at, context.gradient))

    pull = change(lambda c: c.slope(x))
    way = jax.lax.custom_linear_solve(lambda v: curvature(v)[1], -pull, solve, symmetric=True)
    moves = condition.along_face(x)(way) + change(lambda c: c.onto_face(x))
    is_sound = context.is_sound
    if isinstance(context.guide, MetricGuide):
        is_sound &= ~_has_a_kink(still, at, context.guide.metric)
    factor = jnp.where(is_sound, 1, jnp.nan).astype(x.dtype)
    return (x, value), (factor * moves, factor * change(lambda c: c.height(x)))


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


def _random_way(condition: Condition, x: jax.Array, sizes: jax.Array | float = 1) -> jax.Array:
    words = scramble(jnp.arange(x.size), jnp.uint32(0)).reshape(x.shape)
    entries = jnp.where(words % 2, 1, -1) * (1 + words.astype(x.dtype) / 2.0**32)
    return condition.along_face(x)(entries.astype(x.dtype) * sizes)


def _face(condition: Condition, x: jax.Array, g: jax.Array) -> Face:
    way = _random_way(condition, x)
    bent = hessian_product(lambda y: condition.slope(y, g), x, way)[1]
    squares = jnp.sum(way**2, axis=1)
    return Face(squares > 0, jnp.maximum(jnp.sum(way * bent, axis=1), 0) / nonzero(squares))


def _solved(times: Linear, b: jax.Array, along_face: Linear, inverse: Linear) -> jax.Array:
    """The v on the face with times(v) = b there; NaN if none is found."""

    def soften(r: jax.Array) -> jax.Array:
        return along_face(inverse(along_face(r)))

    def size(r: jax.Array) -> jax.Array:
        return quick_sum(r * soften(r))

    unit = nonzero(_tree.max_abs(b))
    b = b / unit
    (aim, accepted), whole = _ACCURACY[jnp.finfo(b.dtype).bits], size(b)
    limit = min(_FEWEST_STEPS + _STEPS_AN_UNKNOWN * b.size, _MOST_STEPS)
    v = conjugate_gradients(times, b, soften, lambda r: size(r) <= aim**2 * whole, limit)[0]
    # The residual that the steps keep drifts from the real one, most of all where none is small.
    return jnp.where(jnp.abs(size(b - times(v))) <= accepted**2 * whole, unit * v, jnp.nan)


def _has_a_kink(condition: Condition, x: jax.Array, metric: Metric) -> jax.Array:
    """Whether the slope changes by more across x than the curvature on either side explains."""
    scale = metric.scale[:, None]
    way = _random_way(condition, x, 1 / scale)
    rounding = jnp.finfo(x.dtype).eps * _tree.norm(x * scale)
    length = jnp.fmax(_NEARBY * jnp.sqrt(metric.scatter), _ROUNDINGS * rounding)
    way *= length / nonzero(_tree.norm(way * scale))

    def along(side: jax.Array) -> Carry:
        parts = hessian_product(condition.gradient, x + side * way, way)
        return tuple(quick_sum(part * way) for part in parts)

    slopes, bends = jax.lax.map(along, jnp.array([-1, 0, 1], x.dtype))
    noise = _ROUNDINGS**0.5 * (jnp.finfo(x.dtype).eps * jnp.abs(slopes[1]) + rounding * length / 4)
    return (slopes[2] - slopes[0]) / 2 > (1 + _UNEXPLAINED) * jnp.max(bends) + noise
