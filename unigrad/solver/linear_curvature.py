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
from unigrad.solver.prepare.survey import Survey
from unigrad.solver.sources import Linear, Point, Source

_MOST_DAMPING, _ROWS_A_DIRECTION = 500, 100  # for a diagonal metric; the first is in ridges
_CAUTIOUS_CHECKS = 8  # most solves are over by then
_FITTED = 0.01  # a row's squared slope, over the mean of them
_CHEAP_WORK = 2**23  # multiply-adds that are not worth saving by a smaller sample


def _along(slopes: jax.Array) -> jax.Array:
    """Each row's slope, scaled so that its largest entry is 1."""
    peak = jnp.max(jnp.abs(slopes), tuple(range(1, slopes.ndim)), keepdims=True)
    return jnp.where(peak > 0, slopes / nonzero(peak), 1)


def _by_row(entries: jax.Array) -> jax.Array:
    return jnp.sum(entries, tuple(range(1, entries.ndim)))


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

    def measure(
        self, old: Metric, point: Point, checks: jax.Array, thorough: jax.Array, survey: Survey
    ) -> Metric:
        x, salt, leverage = (
            point.params,
            self.source.salt(self.source.stream(checks, 1)),
            old.leverage,
        )
        bends, scatter = self._row_curvatures(point, old.origin, leverage, checks)
        if self.dense:
            urn = self._urn(salt, bends, leverage)
            matrix, padding = self._matrix(salt, bends, urn)
            metric = self._with_ridge(matrix, x, padding)
        else:
            metric = self._with_ridge(self._diagonal(x, bends), x)
            leverage = self._leverage(x, metric.scale**-2)
            urn = self._urn(salt, bends, leverage)
        return metric._replace(leverage=leverage, urn=urn, scatter=scatter)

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
        rows = oracle._fold(
            x, lambda batch, _: ((), _matrices.row_squares(batch[0], oracle._shift, weights))
        )[1]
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
        return oracle._column_squares(x, weigh(oracle._factors, bends))

    def _matrix(self, salt: jax.Array, bends: jax.Array, urn: Draw) -> tuple[jax.Array, Any]:
        """Xᵀ·diag(h)·X, from a sample if the rows are many; and the padding on its diagonal."""
        oracle = self.source.oracle
        features, weights = oracle._data[0], weigh(oracle._factors, bends)
        if self.rows < oracle.size:
            rows, factors = oracle._draws(salt, self.rows, urn)(0)
            features, weights = oracle._take(rows)[0], weigh(factors, bends[rows])
        has_bias = self.width > features.shape[1]
        features = _matrices.to_dense(features)
        features = features if oracle._shift is None else features + oracle._shift
        padded = jnp.pad(features, ((0, 0), (0, has_bias)), constant_values=1)
        rooted = weigh(jnp.sqrt(weights), padded.astype(weights.dtype))
        curvature = _matrices.transposed_times(rooted, rooted)
        if self.rows == oracle.size:
            return oracle._total(curvature), 0
        # A sample can miss a direction that few rows have. This stands for one such row.
        sums = _matrices.transposed_times(padded, weights)
        spread = jnp.diagonal(curvature) - sums * (sums / nonzero(jnp.sum(weights)))
        padding = jnp.maximum(spread, 0) / self.rows
        return oracle._total((curvature + jnp.diag(padding), padding))

    def _row_curvatures(
        self, point: Point, earlier: Tree, leverage: jax.Array, checks: jax.Array
    ) -> Any:
        """Each row's second derivative, along its slope if there are several; and the scatter."""
        oracle, x = self.source.oracle, point.params

        def visit(batch: Tree, slopes: jax.Array) -> Any:
            predictions, along = oracle._predict(x, batch[0]), _along(slopes)
            (losses, _), (_, bends) = second_derivative(
                lambda z: oracle._losses_and_derivatives(z, batch[1]),
                predictions,
                along.astype(predictions.dtype),
            )
            return (), (_by_row(bends * along) / _by_row(along**2), losses, _by_row(slopes**2))

        bends, losses, squares = oracle._fold(x, visit, point.derivatives)[1]
        bends = jnp.where(jnp.isfinite(bends) & (bends > 0), bends, 0)
        straight, loss, square = bends == 0, self._mean(jnp.abs(losses)), self._mean(squares)
        typical = square / (2 * nonzero(loss))

        def from_kinks() -> jax.Array:
            """Gives each straight row the curvature of the kink nearest to it.

            That is its greatest second difference, over spans from that of the loss down to the
            last move's. It takes values of the loss, and no gradients.
            """
            predictions = oracle._predictions(x)
            along = _along(point.derivatives).astype(predictions.dtype)
            move = _by_row(jnp.abs(predictions - oracle._predictions(earlier))) / self.outputs
            widest, finest = 6 * jnp.sqrt(2 * loss / nonzero(typical)), 0.5 * self._mean(move)
            finest = jnp.where(finest > 0, jnp.clip(finest, 1e-6 * widest, widest / 4), widest / 16)
            terms = jnp.abs(losses) + _by_row(jnp.abs(point.derivatives * predictions))

            def narrow(carry: Any) -> Any:
                bends, span, _ = carry
                ends = jax.vmap(lambda t: oracle._losses(predictions + t * along, oracle._data[1]))
                below, above = ends(jnp.stack([-span, span]).astype(along.dtype))
                rise = (below - losses) + (above - losses)
                noise = 4 * jnp.finfo(self.dtype).eps * (terms + jnp.abs(below) + jnp.abs(above))
                secants = jnp.where(rise > noise, rise / span / span / _by_row(along**2), 0)
                bends = jnp.maximum(bends, jnp.where(straight & jnp.isfinite(secants), secants, 0))
                return bends, span / 3, self._mean(secants > 0) * oracle.size > self.width

            return jax.lax.while_loop(
                lambda c: c[2] & (c[1] >= finest) & (c[1] > 0), narrow, (bends, widest, True)
            )[0]

        has_kinks = self._mean(leverage * straight) > 0.2 * self._mean(leverage)
        # A fitted row may soon bend again. But the longer it has not, the more that caution costs.
        caution = 0.5 ** jnp.maximum(checks - _CAUTIOUS_CHECKS, 0).astype(self.dtype)
        least = KINK_SHARE * typical * jnp.minimum(caution + squares / nonzero(_FITTED * square), 1)
        # Kinks look ever sharper as the solve closes in, which is no sign that the fit is closer.
        scatter = square / nonzero(jnp.maximum(self._mean(bends), typical))
        return (when(has_kinks, from_kinks, bends) + least).astype(self.dtype), scatter

    def _mean(self, rows: jax.Array) -> jax.Array:
        oracle = self.source.oracle
        return oracle._total(
            _tree.dot(oracle._factors, jnp.where(oracle._factors > 0, rows, 0))
        ).astype(self.dtype)


def gauge_of(source: Source, psi: Prox, x: Tree) -> Gauge:
    return (LinearGauge if isinstance(source, Linear) else Gauge)(source, psi, x)
