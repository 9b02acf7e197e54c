"""Measuring the curvature that the metric is made from, and what that costs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._control import when
from unigrad._tree import Tree, nonzero
from unigrad.oracles import _matrices
from unigrad.oracles._rows import weigh
from unigrad.oracles._sampling import Draw, scramble
from unigrad.prox._base import Prox
from unigrad.solver.metric import Metric
from unigrad.solver.sources import Linear, Point, Source

# A loss with kinks has no second derivative to go by. The ratio slope²/(2·loss), which is the
# curvature of a quadratic, gives it one: this much of it is added to every row's.
_KINK_SHARE = 0.01
_UNIFORM_SHARE = 0.25  # of the draws, beside those by curvature, which may be out of date
# The most features for a dense metric: where ψ is a ridge, and where steps have to iterate.
_DENSE_SMOOTH, _DENSE_COMPOSITE = 512, 256
_DENSE_PASSES = 64  # the most that a whole Hessian may cost, for losses that are not linear
_CHEAP_WORK = 2**23  # multiply-adds that are not worth saving by a smaller sample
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
        self.dense = self.width <= (_DENSE_COMPOSITE if self.ridge is None else _DENSE_SMOOTH)
        self._plan()

    def _plan(self) -> None:
        source = self.source
        self.rows = source.rows_drawn(min(max(16 * self.width, 1024), 4096))
        self.dense &= self.width <= _DENSE_COMPOSITE
        self.dense &= self.width * self.rows <= _DENSE_PASSES * source.size * source.pass_cost
        self.group = source.rows_drawn(1 if self.dense else -(-self.rows // 16))
        self.groups = max(self.rows // self.group, 1)
        self.products = self.width if self.dense else _PROBES * _SWEEPS
        self.rough_cost = self.groups * self.group / source.size
        self.cost = self.effort = self.rough_cost + self.products * self.rows / source.size

    def blank(self, x: Tree) -> Metric:
        return Metric.identity(self.source.pack(x)[0], dense=self.dense)._replace(origin=x)

    def measure(self, old: Metric, point: Point, stream: jax.Array, thorough: jax.Array) -> Metric:
        return self._with_ridge(self._curvature(point, stream, thorough), point.params)

    def _with_ridge(self, curvature: jax.Array, x: Tree) -> Metric:
        if self.ridge is not None:
            weights = self.source.pack(jax.tree.map(jnp.full_like, x, self.ridge))[0].mean(axis=1)
            curvature += jnp.diag(weights) if self.dense else weights
        return Metric.of(curvature.astype(self.dtype))._replace(origin=x)

    def _curvature(self, point: Point, stream: jax.Array, thorough: jax.Array) -> jax.Array:
        source, unpack = self.source, self.source.pack(point.params)[1]
        sample = source.batches(stream, self.rows)(0)
        kinks = self._from_slopes(point, stream)

        def product(direction: jax.Array) -> jax.Array:
            tangent = unpack(direction[:, None])
            image = _second_derivative(lambda x: source.grad(x, sample), point.params, tangent)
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
            return hessian + jnp.where(flat, jnp.sum(squares), _KINK_SHARE * kinks)
        return hessian + jnp.where(thorough, _KINK_SHARE, 1) * kinks

    def _from_slopes(self, point: Point, stream: jax.Array) -> jax.Array:
        """E[g·gᵀ] / (2·E|loss|) over rows, from the gradients of groups of rows."""
        source, x = self.source, point.params
        batches = source.batches(stream, self.group)

        def one(k: jax.Array) -> Any:
            sample = batches(k)
            return source.pack(source.grad(x, sample))[0][:, 0], source.sample_value(x, sample)

        at_once = min(self.groups, 256) if self.dense else None
        slopes, losses = jax.lax.map(one, jnp.arange(self.groups), batch_size=at_once)
        slopes /= jnp.sqrt(2 * nonzero(jnp.mean(jnp.abs(losses))) * self.groups)
        mean = jnp.mean(slopes, axis=0)
        slopes = mean + math.sqrt(self.group) * (slopes - mean)  # a row's spread, from a group's
        squares = jnp.sum(slopes**2, axis=0)
        if not self.dense:
            return squares
        # The sample may have missed a rare feature, or span too few directions.
        damping = 1.0 if self.groups <= self.width else 0.01
        return _matrices.transposed_times(slopes, slopes) + damping * jnp.diag(
            jnp.where(self.groups > self.width, jnp.var(slopes, axis=0) * self.groups, squares)
        )


class LinearGauge(Gauge):
    """A linear model's curvature is Xᵀ·diag(h)·X, with one h a row that the outputs share.

    Rows are drawn, for this and for the steps, by their part in it: h times their leverage.
    """

    def _plan(self) -> None:
        source = self.source
        # A step in a dense metric should not cost more than its batch does, unless both are small.
        self.dense &= (
            self.width <= max(_DENSE_COMPOSITE, source.size // 32)
            or source.size <= _DENSE_COMPOSITE
        )
        self.rows = source.rows_drawn(max(8 * self.width, 2048, _CHEAP_WORK // self.width**2))
        self.cost = self.rough_cost = 1
        self.effort = 2
        if self.dense:  # a product of matrices does some 16 multiply-adds in the time of one
            stored = _matrices.product_work(source.oracle._data[0]) * source.oracle._shards
            self.effort += (self.rows / 16 + self.width) * self.width**2 / (4 * stored)

    def blank(self, x: Tree) -> Metric:
        oracle, dtype = self.source.oracle, _tree.wide_dtype(x)
        features, factors = oracle._data[0], jnp.full(oracle._rows, oracle._factors, dtype)
        squares = oracle._total(_matrices.column_squares(features, factors))
        leverage = _matrices.row_squares(features, 1 / nonzero(squares)) + 1
        urn = Draw(jnp.zeros(oracle._rows, jnp.int32), jnp.zeros(oracle._rows, dtype))
        return super().blank(x)._replace(leverage=leverage.astype(dtype), urn=urn)

    def measure(self, old: Metric, point: Point, stream: jax.Array, thorough: jax.Array) -> Metric:
        oracle, x, salt = self.source.oracle, point.params, self.source.salt(stream)
        bends = self._row_curvatures(x, old.origin, old.leverage).astype(point.value.dtype)
        parts = weigh(oracle._factors, bends * old.leverage)
        parts = jnp.nan_to_num(parts / jnp.sum(parts), nan=0)
        urn = oracle._urn(salt, parts + _UNIFORM_SHARE * oracle._factors * oracle._shards)

        features, weights = oracle._data[0], weigh(oracle._factors, bends)
        if self.rows < oracle.size:
            rows, factors = oracle._draws(salt, self.rows, urn)(0)
            features, weights = oracle._take(rows)[0], weigh(factors, bends[rows])
        has_bias = self.width > features.shape[1]
        if self.dense:
            padded = jnp.pad(
                _matrices.to_dense(features), ((0, 0), (0, has_bias)), constant_values=1
            )
            rooted = weigh(jnp.sqrt(weights), padded.astype(weights.dtype))
            curvature = _matrices.transposed_times(rooted, rooted)
            if self.rows < oracle.size:
                # A sample can miss a direction that few rows have. This stands for one such row.
                sums = _matrices.transposed_times(padded, weights)
                spread = jnp.diagonal(curvature) - sums * (sums / nonzero(jnp.sum(weights)))
                curvature += jnp.diag(jnp.maximum(spread, 0) / self.rows)
        else:
            curvature = _matrices.column_squares(features, weights)
            curvature = jnp.append(curvature, jnp.sum(weights)) if has_bias else curvature
        metric = self._with_ridge(oracle._total(curvature), x)
        return metric._replace(leverage=old.leverage, urn=urn)

    def _row_curvatures(self, x: Tree, earlier: Tree, leverage: jax.Array) -> jax.Array:
        """Each row's second derivative, along its slope if there are several outputs."""
        oracle, (features, targets) = self.source.oracle, self.source.oracle._data
        predictions = oracle._predict(x, features)
        outputs = tuple(range(1, predictions.ndim))

        def slopes_at(z: jax.Array) -> Any:
            return oracle._losses_and_derivatives(z, targets)

        losses, slopes = slopes_at(predictions)
        peak = jnp.max(jnp.abs(slopes), outputs, keepdims=True)
        along = jnp.where(peak > 0, slopes / nonzero(peak), 1)
        bends = _second_derivative(lambda z: slopes_at(z)[1], predictions, along)
        bends = jnp.sum(bends * along, outputs) / jnp.sum(along**2, outputs)
        bends = jnp.where(jnp.isfinite(bends) & (bends > 0), bends, 0)
        straight, loss = bends == 0, self._mean(jnp.abs(losses))
        typical = self._mean(jnp.sum(slopes * (slopes / (2 * nonzero(loss))), outputs))

        # Where many rows are straight, each is given the curvature of the kink nearest to it:
        # its steepest secant, over spans from that of the loss down to that of the last move.
        def narrow(carry: Any) -> Any:
            bends, span, _ = carry
            ends = jax.vmap(lambda sign: slopes_at(predictions + sign * span * along)[1])
            rise = jnp.diff(ends(jnp.array([-1, 1], predictions.dtype)), axis=0)[0]
            secants = jnp.sum(rise * along, outputs) / (2 * span * jnp.sum(along**2, outputs))
            bends = jnp.maximum(bends, jnp.where(straight & jnp.isfinite(secants), secants, 0))
            return bends, span / 3, self._mean(secants > 0) * oracle.size > self.width

        def from_kinks() -> jax.Array:
            move = predictions - oracle._predict(earlier, features)
            widest = 4 * jnp.sqrt(2 * loss / nonzero(typical))
            finest = 0.3 * self._mean(jnp.mean(jnp.abs(move), outputs))
            finest = jnp.where(finest > 0, jnp.maximum(finest, 1e-6 * widest), widest / 16)
            goes_on = lambda c: c[2] & (c[1] >= jnp.minimum(finest, widest / 4)) & (c[1] > 0)  # noqa: E731
            return jax.lax.while_loop(goes_on, narrow, (bends, widest, True))[0]

        return (
            when(self._mean(leverage * straight) > 0.2 * self._mean(leverage), from_kinks, bends)
            + _KINK_SHARE * typical
        )

    def _mean(self, rows: jax.Array) -> jax.Array:
        oracle = self.source.oracle
        return oracle._total(
            _tree.dot(oracle._factors, jnp.where(oracle._factors > 0, rows, 0))
        ).astype(self.dtype)


def _second_derivative(gradient: Callable[[Tree], Tree], x: Tree, direction: Tree) -> Tree:
    """The derivative of `gradient` along `direction`, or zero if it refuses to have one."""
    try:
        return jax.jvp(gradient, (x,), (direction,))[1]
    except (TypeError, ValueError, NotImplementedError):
        return jax.tree.map(jnp.zeros_like, direction)


def _signs(shape: tuple[int, ...], salt: jax.Array, dtype: Any) -> jax.Array:
    bits = scramble(jnp.arange(math.prod(shape)).reshape(shape), salt) >> 31
    return 1 - 2 * bits.astype(dtype)


def gauge_of(source: Source, psi: Prox, x: Tree) -> Gauge:
    return (LinearGauge if isinstance(source, Linear) else Gauge)(source, psi, x)
