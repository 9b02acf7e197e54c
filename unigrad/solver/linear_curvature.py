"""A linear model's curvature, which its rows give at little cost."""

from typing import Any

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._control import when
from unigrad._tree import Tree, nonzero
from unigrad.oracles import _matrices
from unigrad.oracles._rows import weigh
from unigrad.oracles._sampling import Draw
from unigrad.prox._base import Prox
from unigrad.solver.curvature import DENSE_COMPOSITE, KINK_SHARE, Gauge, second_derivative
from unigrad.solver.metric import Metric
from unigrad.solver.sources import Linear, Point, Source

_MOST_DAMPING, _ROWS_A_DIRECTION = 500, 100  # for a diagonal metric; the first is in ridges
_CHEAP_WORK = 2**23  # multiply-adds that are not worth saving by a smaller sample


class _Rows:
    """The loss of some rows near x, along each row's slope."""

    def __init__(self, oracle: Any, x: Tree, batch: Tree) -> None:
        self._oracle, self._targets = oracle, batch[1]
        self.predictions = oracle._predict(x, batch[0])
        self.outputs = tuple(range(1, self.predictions.ndim))
        self.losses, self.slopes = oracle._losses_and_derivatives(self.predictions, batch[1])
        peak = jnp.max(jnp.abs(self.slopes), self.outputs, keepdims=True)
        self.along = jnp.where(peak > 0, self.slopes / nonzero(peak), 1)

    def slopes_at(self, predictions: jax.Array) -> jax.Array:
        return self._oracle._losses_and_derivatives(predictions, self._targets)[1]

    def sum(self, entries: jax.Array) -> jax.Array:
        return jnp.sum(entries, self.outputs)

    def component(self, change: jax.Array) -> jax.Array:
        return self.sum(change * self.along) / self.sum(self.along**2)


class LinearGauge(Gauge):
    """A linear model's curvature is Xᵀ·diag(h)·X, with one h a row that the outputs share.

    Rows are drawn, for this and for the steps, mostly by their part in it: h times their leverage.
    """

    _batch_size = _steps = 1

    def _plan(self) -> None:
        source = self.source
        # A step in a dense metric should not cost more than its batch does, unless both are small.
        self.dense &= (
            self.width <= max(DENSE_COMPOSITE, source.size // 32) or source.size <= DENSE_COMPOSITE
        )
        self.rows = source.rows_drawn(max(8 * self.width, 1024, _CHEAP_WORK // self.width**2))
        self.cost = self.rough_cost = 1
        self.effort = 2
        if self.dense:  # a product of matrices does some 16 multiply-adds in the time of one
            stored = _matrices.product_work(source.oracle._data[0]) * source.oracle._shards
            self.effort += (self.rows / 16 + self.width) * self.width**2 / (4 * stored)

    def serve(self, batch_size: int, steps: int) -> None:
        self._batch_size, self._steps = batch_size, steps

    def blank(self, x: Tree) -> Metric:
        oracle, dtype = self.source.oracle, _tree.wide_dtype(x)
        leverage = self._leverage(x, 1 / nonzero(self._diagonal(x, jnp.ones(oracle._rows, dtype))))
        urn = Draw(jnp.zeros(oracle._rows, jnp.int32), jnp.zeros(oracle._rows, dtype))
        return super().blank(x)._replace(leverage=leverage, urn=urn)

    def measure(self, old: Metric, point: Point, stream: jax.Array, thorough: jax.Array) -> Metric:
        x, salt, leverage = point.params, self.source.salt(stream), old.leverage
        bends = self._row_curvatures(x, old.origin, leverage).astype(point.value.dtype)
        if self.dense:
            urn = self._urn(salt, bends, leverage)
            metric = self._with_ridge(self._matrix(salt, bends, urn), x)
        else:
            metric = self._with_ridge(self._diagonal(x, bends), x)
            leverage = self._leverage(x, metric.scale**-2)
            urn = self._urn(salt, bends, leverage)
        return metric._replace(leverage=leverage, urn=urn)

    def _damping(self, curvature: jax.Array, ridge: jax.Array) -> jax.Array:
        """More than the ridge, to slow the directions that few rows decide and noise rules."""
        size = self.source.size
        if self.dense:  # an epoch's steps make up for a factor of their number
            return ridge * min(self._steps, 32)
        if self._steps == 1 or self.width * self.outputs < size:
            return ridge
        # With more unknowns than rows, no diagonal sees the flattest directions anyway. So leave
        # only so many, Σ curvature / damping, as the rows can resolve.
        most, directions = _MOST_DAMPING * ridge, max(size / _ROWS_A_DIRECTION, 32)
        return jnp.clip(jnp.sum(jnp.minimum(curvature, most)) / directions, ridge, most)

    def _leverage(self, x: Tree, weights: jax.Array) -> jax.Array:
        """Σⱼ weightsⱼ·Xᵢⱼ² for each row i, with the bias as a last column of ones."""
        oracle = self.source.oracle
        weights, of_bias = jnp.split(weights, oracle._data[0].shape[1:])
        rows = oracle._fold(x, lambda batch, _: ((), _matrices.row_squares(batch[0], weights)))[1]
        return (rows + jnp.sum(of_bias)).astype(self.dtype)

    def _urn(self, salt: jax.Array, bends: jax.Array, leverage: jax.Array) -> Draw:
        """Draws by curvature; by leverage alone, since a flat row may soon bend; and evenly."""
        oracle = self.source.oracle

        def shares(parts: jax.Array) -> jax.Array:
            parts = weigh(oracle._factors, parts)
            return jnp.nan_to_num(parts / jnp.sum(parts), nan=0)

        even = oracle._factors * oracle._shards
        chances = shares(bends * leverage) + shares(leverage) / 2 + even / 4
        # A row that is in every batch has no noise left to lose.
        most = jnp.sum(chances) * oracle._shards / self._batch_size
        return oracle._urn(salt, jnp.minimum(chances, most))

    def _diagonal(self, x: Tree, bends: jax.Array) -> jax.Array:
        """The diagonal of Xᵀ·diag(h)·X."""
        oracle = self.source.oracle
        has_bias = self.width > oracle._data[0].shape[1]

        def visit(batch: Tree, weights: jax.Array) -> Any:
            squares = _matrices.column_squares(batch[0], weights)
            return jnp.append(squares, jnp.sum(weights)) if has_bias else squares, None

        return oracle._fold(x, visit, weigh(oracle._factors, bends))[0]

    def _matrix(self, salt: jax.Array, bends: jax.Array, urn: Draw) -> jax.Array:
        """Xᵀ·diag(h)·X, from a sample if the rows are many."""
        oracle = self.source.oracle
        features, weights = oracle._data[0], weigh(oracle._factors, bends)
        if self.rows < oracle.size:
            rows, factors = oracle._draws(salt, self.rows, urn)(0)
            features, weights = oracle._take(rows)[0], weigh(factors, bends[rows])
        has_bias = self.width > features.shape[1]
        padded = jnp.pad(_matrices.to_dense(features), ((0, 0), (0, has_bias)), constant_values=1)
        rooted = weigh(jnp.sqrt(weights), padded.astype(weights.dtype))
        curvature = _matrices.transposed_times(rooted, rooted)
        if self.rows < oracle.size:
            # A sample can miss a direction that few rows have. This stands for one such row.
            sums = _matrices.transposed_times(padded, weights)
            spread = jnp.diagonal(curvature) - sums * (sums / nonzero(jnp.sum(weights)))
            curvature += jnp.diag(jnp.maximum(spread, 0) / self.rows)
        return oracle._total(curvature)

    def _row_curvatures(self, x: Tree, earlier: Tree, leverage: jax.Array) -> jax.Array:
        """Each row's second derivative, along its slope if there are several outputs."""
        oracle = self.source.oracle

        def visit(batch: Tree, _: Any) -> Any:
            rows = _Rows(oracle, x, batch)
            bends = second_derivative(rows.slopes_at, rows.predictions, rows.along)
            return (), (rows.component(bends), jnp.abs(rows.losses), rows.sum(rows.slopes**2))

        bends, losses, squares = oracle._fold(x, visit)[1]
        bends = jnp.where(jnp.isfinite(bends) & (bends > 0), bends, 0)
        straight, loss = bends == 0, self._mean(losses)
        typical = self._mean(squares) / (2 * nonzero(loss))

        def from_kinks() -> jax.Array:
            """Gives each straight row the curvature of the kink nearest to it.

            That is its steepest secant, over spans from that of the loss down to the last move's.
            """
            rows = _Rows(oracle, x, oracle._data)
            move = rows.predictions - oracle._predict(earlier, oracle._data[0])
            widest = 4 * jnp.sqrt(2 * loss / nonzero(typical))
            finest = 0.3 * self._mean(jnp.mean(jnp.abs(move), rows.outputs))
            finest = jnp.where(finest > 0, jnp.clip(finest, 1e-6 * widest, widest / 4), widest / 16)

            def narrow(carry: Any) -> Any:
                bends, span, _ = carry
                ends = jax.vmap(lambda t: rows.slopes_at(rows.predictions + t * rows.along))
                below, above = ends(jnp.stack([-span, span]).astype(rows.along.dtype))
                secants = rows.component(above - below) / (2 * span)
                bends = jnp.maximum(bends, jnp.where(straight & jnp.isfinite(secants), secants, 0))
                return bends, span / 3, self._mean(secants > 0) * oracle.size > self.width

            return jax.lax.while_loop(
                lambda c: c[2] & (c[1] >= finest) & (c[1] > 0), narrow, (bends, widest, True)
            )[0]

        has_kinks = self._mean(leverage * straight) > 0.2 * self._mean(leverage)
        return when(has_kinks, from_kinks, bends) + KINK_SHARE * typical

    def _mean(self, rows: jax.Array) -> jax.Array:
        oracle = self.source.oracle
        return oracle._total(
            _tree.dot(oracle._factors, jnp.where(oracle._factors > 0, rows, 0))
        ).astype(self.dtype)


def gauge_of(source: Source, psi: Prox, x: Tree) -> Gauge:
    return (LinearGauge if isinstance(source, Linear) else Gauge)(source, psi, x)
