"""Measuring the curvature of any oracle, by products with its Hessian on a sample of rows."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.kernels import transposed_product
from unigrad._jax.loops import fori_loop
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.oracles._sampling import scramble
from unigrad.prox.protocol import Psi
from unigrad.solver.metric.gauge import (
    DENSE_COMPOSITE,
    KINK_SHARE,
    Form,
    metric_at,
    ridge_of,
    second_derivative,
)
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.sources.protocol import Point, Source, stream_for_metric

_DENSE_PASSES = 64  # the most that a whole Hessian may cost
_ROWS_A_PARAMETER, _FEWEST_ROWS, _MOST_ROWS = 16, 1024, 4096  # of the sample
_PROBES, _SWEEPS = 4, 4  # Hessian products for a diagonal estimate
_GROUPS = 16  # whose gradients show the rows' scatter, where a gradient for each row is too large
_ROWS_AT_ONCE = 256  # whose own gradients are held together
_PADDING = 0.01  # of each slope's variance, for what the sample has missed


def form_for_products(source: Source, x: Tree) -> Form:
    width, outputs = source.pack(x)[0].shape
    work = width * _sample_size(source, width)
    is_affordable = work <= _DENSE_PASSES * source.size * source.pass_cost
    return Form(width, outputs, dense=width <= DENSE_COMPOSITE and is_affordable)


def _sample_size(source: Source, width: int) -> int:
    return source.rows_drawn(min(max(_ROWS_A_PARAMETER * width, _FEWEST_ROWS), _MOST_ROWS))


class _Slopes(NamedTuple):
    """E[g·gᵀ] over rows, with some `padding` on its diagonal, and the `variances` of g.

    All are divided by `unit`, which is 2·E|loss|.
    """

    curvature: jax.Array
    padding: Scalar
    variances: jax.Array
    unit: jax.Array


class ProductGauge:
    """A `Gauge` whose rough measurement has the rows' slopes, and no Hessian products."""

    def __init__(self, source: Source, psi: Psi, form: Form) -> None:
        self._source, self._psi, self._dense, self._width = source, psi, form.dense, form.width
        self._rows = _sample_size(source, form.width)
        self._group = source.rows_drawn(1 if form.dense else -(-self._rows // _GROUPS))
        self._groups = max(self._rows // self._group, 1)
        products = form.width if form.dense else _PROBES * _SWEEPS
        self.rough_cost = self._groups * self._group / source.size
        self.cost = self.effort = self.rough_cost + products * self._rows / source.size

    def blank(self, x: Tree) -> Metric:
        return Metric.identity(self._source.pack(x)[0], dense=self._dense)._replace(origin=x)

    def measure(
        self,
        old: Metric,
        point: Point,
        checks: jax.Array,
        thorough: jax.Array,
        remoteness: jax.Array,
    ) -> Metric:
        x, stream = point.params, stream_for_metric(checks)
        slopes = self._from_slopes(x, stream, remoteness)
        curvature, share = self._curvature(x, stream, thorough, slopes.curvature)
        ridge = ridge_of(self._source, self._psi, x)
        metric = metric_at(x, curvature, ridge, share * slopes.padding)
        scatter = self._scatter(point, metric, curvature, slopes)
        return metric._replace(scatter=scatter.astype(_tree.wide_dtype(x)))

    def _from_slopes(self, x: Tree, stream: jax.Array, remoteness: jax.Array) -> _Slopes:
        """From the gradients of groups of rows."""
        source, groups = self._source, self._groups
        batches = source.batches(stream, self._group, steps=groups)

        def one(k: jax.Array) -> tuple[jax.Array, jax.Array]:
            sample = batches(k)
            return source.pack(source.grad(x, sample))[0][:, 0], source.sample_value(x, sample)

        at_once = min(groups, _ROWS_AT_ONCE) if self._dense else None
        slopes, losses = jax.lax.map(one, jnp.arange(groups), batch_size=at_once)
        unit = 2 * nonzero(jnp.mean(jnp.abs(losses)))
        slopes /= jnp.sqrt(unit * groups)
        mean = jnp.mean(slopes, axis=0)
        slopes = mean + math.sqrt(self._group) * (slopes - mean)  # a row's spread, from a group's
        squares, variances = jnp.sum(slopes**2, axis=0), jnp.var(slopes, axis=0) * groups
        if not self._dense:
            return _Slopes(squares, 0, variances, unit)
        # The sample may have missed a rare feature, or span too few directions. A column's mean
        # is no guide to that, and would drown what a remote column has to say.
        padding = _PADDING * variances / remoteness**2 if groups > self._width else squares
        curvature = transposed_product(slopes, slopes) + jnp.diag(padding)
        return _Slopes(curvature, padding, variances, unit)

    def _curvature(
        self, x: Tree, stream: jax.Array, thorough: jax.Array, kinks: jax.Array
    ) -> tuple[jax.Array, Scalar]:
        """The Hessian with a share of `kinks`, and that share."""
        source, unpack = self._source, self._source.pack(x)[1]
        sample = source.batches(stream, self._rows)(0)

        def product(direction: jax.Array) -> jax.Array:
            tangent = unpack(direction[:, None])
            image = second_derivative(lambda x: source.grad(x, sample), x, tangent)[1]
            return jnp.nan_to_num(source.pack(image)[0][:, 0], nan=0, posinf=0, neginf=0)

        def column(j: jax.Array, matrix: jax.Array) -> jax.Array:
            return matrix.at[j].set(product(jax.nn.one_hot(j, self._width, dtype=matrix.dtype)))

        def sweep(i: jax.Array, diagonal: jax.Array) -> jax.Array:
            """Rescales until the rows of the scaled Hessian have unit norm."""
            root = jnp.sqrt(nonzero(diagonal))

            def add(j: jax.Array, squares: jax.Array) -> jax.Array:
                signs = _signs(root, scramble(i * _PROBES + j, source.salt(stream)))
                return squares + (product(signs / root) / root) ** 2 / _PROBES

            return root**2 * jnp.sqrt(fori_loop(0, _PROBES, add, jnp.zeros_like(root)))

        if self._dense:
            trips = jnp.where(thorough, self._width, 0)
            hessian = fori_loop(0, trips, column, jnp.zeros_like(kinks))
            flat = jnp.diag(jnp.diagonal(hessian) <= 0)
        else:
            hessian = fori_loop(0, jnp.where(thorough, _SWEEPS, 0), sweep, kinks)
            flat = hessian <= 0
        if source.exact and source.size == 1:
            # One slope cannot tell scales apart: where it is all there is, all get the same.
            squares = jnp.diagonal(kinks) if self._dense else kinks
            return hessian + jnp.where(flat, jnp.sum(squares), KINK_SHARE * kinks), KINK_SHARE
        share = jnp.where(thorough, KINK_SHARE, 1)
        return hessian + share * kinks, share

    def _scatter(
        self, point: Point, metric: Metric, curvature: jax.Array, slopes: _Slopes
    ) -> jax.Array:
        diagonal = jnp.diagonal(curvature) if self._dense else curvature
        if self._source.size > 1:
            is_seen = (slopes.variances > 0) & (diagonal > 0)
            ratios = jnp.where(is_seen, slopes.variances / nonzero(diagonal), 0)
            return slopes.unit * jnp.sum(ratios) / nonzero(jnp.sum(is_seen))
        # With no rows to go by, it is what a sum of squares would have. But f may hold a constant,
        # and a large mean with it; so it is no more than the typical parameter accounts for.
        if metric.inverse is not None:  # less what the others could make up for
            diagonal /= jnp.diagonal(metric.inverse)
        parts = jnp.sort(diagonal * self._source.pack(point.params)[0][:, 0] ** 2)
        typical = parts[(jnp.sum(parts == 0) + self._width - 1) // 2]
        accounted = jnp.where(typical > 0, self._width * typical, jnp.inf)
        return jnp.fmin(2 * jnp.abs(point.value), accounted)


def _signs(like: jax.Array, salt: jax.Array) -> jax.Array:
    bits = scramble(jnp.arange(len(like)), salt) >> 31
    return 1 - 2 * bits.astype(like.dtype)
