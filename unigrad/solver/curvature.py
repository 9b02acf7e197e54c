"""Measuring the curvature of any oracle, for the metric, and what that costs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._tree import Tree, nonzero
from unigrad.oracles import _matrices
from unigrad.oracles._sampling import scramble
from unigrad.prox._base import Prox
from unigrad.solver.metric import Metric
from unigrad.solver.prepare.survey import Survey
from unigrad.solver.sources import Point, Source

# A loss with kinks has no second derivative to go by. The ratio slope²/(2·loss), which is the
# curvature of a quadratic, gives it one: this much of it is added to every row's.
KINK_SHARE = 0.01
# The most features for a dense metric: where ψ is a ridge, and where steps have to iterate.
_DENSE_SMOOTH, DENSE_COMPOSITE = 512, 256
_DENSE_PASSES = 64  # the most that a whole Hessian may cost, for losses that are not linear
_PROBES, _SWEEPS = 4, 4  # Hessian products for a diagonal estimate


class Gauge:
    """Measures any oracle's curvature by Hessian products on a sample of rows.

    Attributes:
        dense: Whether the metric is a whole matrix.
        cost: The passes for one measurement.
        rough_cost: The passes for one without Hessian products.
        effort: The time for one measurement, in passes.
    """

    def __init__(self, source: Source, psi: Prox, x: Tree) -> None:
        self.source, self.psi = source, psi
        self.width, self.outputs = source.pack(x)[0].shape
        self.ridge, self.dtype = psi._ridge_weights(x), _tree.wide_dtype(x)
        self.dense = self.width <= (DENSE_COMPOSITE if self.ridge is None else _DENSE_SMOOTH)
        self._plan()

    @property
    def exact(self) -> bool:
        """Whether the metric can match the curvature. Several outputs share a compromise."""
        return self.dense and self.outputs == 1

    def serve(self, batch_size: int, steps: int) -> None:
        """Notes the shape of the epochs that will sample in this metric."""

    def _plan(self) -> None:
        source = self.source
        self.rows = source.rows_drawn(min(max(16 * self.width, 1024), 4096))
        self.dense &= self.width <= DENSE_COMPOSITE
        self.dense &= self.width * self.rows <= _DENSE_PASSES * source.size * source.pass_cost
        self.group = source.rows_drawn(1 if self.dense else -(-self.rows // 16))
        self.groups = max(self.rows // self.group, 1)
        self.products = self.width if self.dense else _PROBES * _SWEEPS
        self.rough_cost = self.groups * self.group / source.size
        self.cost = self.effort = self.rough_cost + self.products * self.rows / source.size

    def blank(self, x: Tree) -> Metric:
        return Metric.identity(self.source.pack(x)[0], dense=self.dense)._replace(origin=x)

    def measure(
        self, old: Metric, point: Point, checks: jax.Array, thorough: jax.Array, survey: Survey
    ) -> Metric:
        stream = self.source.stream(checks, 1)
        slopes = self._from_slopes(point, stream, survey.features)
        curvature, share = self._curvature(point, stream, thorough, slopes.curvature)
        metric = self._with_ridge(curvature, point.params, share * slopes.padding)
        return metric._replace(scatter=self._scatter(point, metric, curvature, slopes))

    def _scatter(
        self, point: Point, metric: Metric, curvature: jax.Array, slopes: "_Slopes"
    ) -> jax.Array:
        diagonal = jnp.diagonal(curvature) if self.dense else curvature
        if self.source.size > 1:
            is_seen = (slopes.variances > 0) & (diagonal > 0)
            ratios = jnp.where(is_seen, slopes.variances / nonzero(diagonal), 0)
            return (slopes.unit * jnp.sum(ratios) / nonzero(jnp.sum(is_seen))).astype(self.dtype)
        # With no rows to go by, it is what a sum of squares would have. But f may hold a constant,
        # and a large mean with it; so it is no more than the typical parameter accounts for.
        if metric.inverse is not None:  # less what the others could make up for
            diagonal /= jnp.diagonal(metric.inverse)
        parts = jnp.sort(diagonal * self.source.pack(point.params)[0][:, 0] ** 2)
        typical = parts[(jnp.sum(parts == 0) + self.width - 1) // 2]
        accounted = jnp.where(typical > 0, self.width * typical, jnp.inf)
        return jnp.fmin(2 * jnp.abs(point.value), accounted).astype(self.dtype)

    def _with_ridge(self, curvature: jax.Array, x: Tree, padding: Any = 0) -> Metric:
        if self.ridge is not None:
            ridge = self.source.pack(jax.tree.map(jnp.full_like, x, self.ridge))[0].mean(axis=1)
            damping = self._damping(curvature, ridge)
            curvature += jnp.diag(damping) if self.dense else damping
        metric = Metric.of(curvature.astype(self.dtype), jnp.asarray(padding, self.dtype))
        return metric._replace(origin=x)

    def _damping(self, curvature: jax.Array, ridge: jax.Array) -> jax.Array:
        """What a ridge penalty adds to the metric's diagonal."""
        return ridge

    def _curvature(
        self, point: Point, stream: jax.Array, thorough: jax.Array, kinks: jax.Array
    ) -> tuple[jax.Array, Any]:
        """The Hessian with a share of `kinks`, and that share."""
        source, unpack = self.source, self.source.pack(point.params)[1]
        sample = source.batches(stream, self.rows)(0)

        def product(direction: jax.Array) -> jax.Array:
            tangent = unpack(direction[:, None])
            image = second_derivative(lambda x: source.grad(x, sample), point.params, tangent)[1]
            return jnp.nan_to_num(source.pack(image)[0][:, 0], nan=0, posinf=0, neginf=0)

        def column(j: jax.Array, matrix: jax.Array) -> jax.Array:
            return matrix.at[j].set(product(jax.nn.one_hot(j, self.width, dtype=matrix.dtype)))

        def sweep(i: jax.Array, diagonal: jax.Array) -> jax.Array:
            """Rescales until the rows of the scaled Hessian have unit norm."""
            root = jnp.sqrt(nonzero(diagonal))

            def add(j: jax.Array, squares: jax.Array) -> jax.Array:
                signs = _signs(
                    root.shape, scramble(i * _PROBES + j, source.salt(stream)), root.dtype
                )
                return squares + (product(signs / root) / root) ** 2 / _PROBES

            return root**2 * jnp.sqrt(jax.lax.fori_loop(0, _PROBES, add, jnp.zeros_like(root)))

        if self.dense:
            trips = jnp.where(thorough, self.width, 0)
            hessian = jax.lax.fori_loop(0, trips, column, jnp.zeros_like(kinks))
            flat = jnp.diag(jnp.diagonal(hessian) <= 0)
        else:
            hessian = jax.lax.fori_loop(0, jnp.where(thorough, _SWEEPS, 0), sweep, kinks)
            flat = hessian <= 0
        if source.exact and source.size == 1:
            # One slope cannot tell scales apart: where it is all there is, all get the same.
            squares = jnp.diagonal(kinks) if self.dense else kinks
            return hessian + jnp.where(flat, jnp.sum(squares), KINK_SHARE * kinks), KINK_SHARE
        share = jnp.where(thorough, KINK_SHARE, 1)
        return hessian + share * kinks, share

    def _from_slopes(self, point: Point, stream: jax.Array, remoteness: jax.Array) -> "_Slopes":
        """From the gradients of groups of rows."""
        source, x = self.source, point.params
        batches = source.batches(stream, self.group)

        def one(k: jax.Array) -> Any:
            sample = batches(k)
            return source.pack(source.grad(x, sample))[0][:, 0], source.sample_value(x, sample)

        at_once = min(self.groups, 256) if self.dense else None
        slopes, losses = jax.lax.map(one, jnp.arange(self.groups), batch_size=at_once)
        unit = 2 * nonzero(jnp.mean(jnp.abs(losses)))
        slopes /= jnp.sqrt(unit * self.groups)
        mean = jnp.mean(slopes, axis=0)
        slopes = mean + math.sqrt(self.group) * (slopes - mean)  # a row's spread, from a group's
        squares, variances = jnp.sum(slopes**2, axis=0), jnp.var(slopes, axis=0) * self.groups
        if not self.dense:
            return _Slopes(squares, 0, variances, unit)
        # The sample may have missed a rare feature, or span too few directions. A column's mean
        # is no guide to that, and would drown what a remote column has to say.
        padding = 0.01 * variances / remoteness**2 if self.groups > self.width else squares
        curvature = _matrices.transposed_times(slopes, slopes) + jnp.diag(padding)
        return _Slopes(curvature, padding, variances, unit)


class _Slopes(NamedTuple):
    """E[g·gᵀ] over rows, with some `padding` on its diagonal, and the `variances` of g.

    All are divided by `unit`, which is 2·E|loss|.
    """

    curvature: jax.Array
    padding: Any
    variances: jax.Array
    unit: jax.Array


def second_derivative(gradient: Callable[[Tree], Tree], x: Tree, direction: Tree) -> Any:
    """`gradient(x)`, and its derivative along `direction`: zero if it refuses to have one."""
    try:
        return jax.jvp(gradient, (x,), (direction,))
    except (TypeError, ValueError, NotImplementedError):
        value = gradient(x)
        return value, jax.tree.map(jnp.zeros_like, value)


def _signs(shape: tuple[int, ...], salt: jax.Array, dtype: Any) -> jax.Array:
    bits = scramble(jnp.arange(math.prod(shape)).reshape(shape), salt) >> 31
    return 1 - 2 * bits.astype(dtype)
