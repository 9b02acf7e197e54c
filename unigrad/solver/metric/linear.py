"""A linear model's curvature, which its rows give at little cost."""

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.kernels import transposed_product
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.oracles._rows import weigh
from unigrad.oracles._sampling import Draw
from unigrad.prox.protocol import Psi
from unigrad.solver.metric.bends import bends_at
from unigrad.solver.metric.gauge import (
    DENSE_COMPOSITE,
    DENSE_SMOOTH,
    Form,
    Sampling,
    metric_at,
    ridge_of,
)
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.sources.protocol import Point, stream_for_metric
from unigrad.solver.sources.rows import LinearSource

_ROWS_FOR_DENSE = 32  # for each feature, so that a step in the metric costs less than its batch
_ROWS_A_FEATURE, _FEWEST_ROWS = 8, 1024  # of the sample for a dense metric
_CHEAP_WORK = 2**23  # multiply-adds that are not worth saving by a smaller sample
_MATRIX_SPEED = 16  # multiply-adds that a product of matrices does in the time of one
# The most times that the metric counts a ridge. That slows the directions which few rows decide,
# where the noise is. In a dense metric an epoch's steps make up for a factor of their number.
DENSE_DAMPING, DIAGONAL_DAMPING = 32, 500
_ROWS_A_DIRECTION, _FEWEST_DIRECTIONS = 100, 32  # that the rows can resolve in a diagonal metric
# A row's chances of being drawn: by its part in the curvature, which is where the noise is; by its
# leverage alone, since a flat row may soon bend; and evenly, so that none is left out.
BY_CURVATURE, BY_LEVERAGE, EVENLY = 1, 1 / 2, 1 / 4


def linear_form(source: LinearSource, psi: Psi, x: Tree) -> Form:
    (width, outputs), size = source.pack(x)[0].shape, source.size
    most = DENSE_COMPOSITE if psi.ridge_weights(x) is None else DENSE_SMOOTH
    is_cheap = min(width, size) <= DENSE_COMPOSITE or width <= size // _ROWS_FOR_DENSE
    return Form(width, outputs, dense=width <= most and is_cheap)


class LinearGauge:
    """A `Gauge` of Xᵀ·diag(h)·X, with one h a row that the outputs share.

    Rows are drawn, for this and for the steps, mostly by their part in it: h times their leverage.
    """

    def __init__(self, source: LinearSource, psi: Psi, form: Form, sampling: Sampling) -> None:
        self._source, self._model, self._psi = source, source.rows, psi
        self._form, self._sampling, width = form, sampling, form.width
        wanted = max(_ROWS_A_FEATURE * width, _FEWEST_ROWS, _CHEAP_WORK // width**2)
        self._rows = source.rows_drawn(wanted)
        self.cost = self.rough_cost = 1.0
        self.effort = 2.0
        if form.dense:  # the matrix and its inverse, over the two products and sums of a pass
            work = 4 * self._model.features.product_work() * self._model.shards
            self.effort += (self._rows / _MATRIX_SPEED + width) * width**2 / work

    def blank(self, x: Tree) -> Metric:
        ones = jnp.ones(self._model.local_size, _tree.wide_dtype(x))
        return Metric.identity(self._source.pack(x)[0], dense=self._form.dense)._replace(
            origin=x,
            leverage=self._model.row_squares(x, 1 / nonzero(self._diagonal(x, ones))),
            urn=Draw(jnp.zeros_like(ones, jnp.int32), jnp.zeros_like(ones)),
        )

    def measure(
        self,
        old: Metric,
        point: Point,
        checks: jax.Array,
        thorough: jax.Array,
        remoteness: jax.Array,
    ) -> Metric:
        x, salt, leverage = point.params, self._source.salt(stream_for_metric(checks)), old.leverage
        assert leverage is not None
        bends, scatter = bends_at(self._model, point, old.origin, leverage, checks)
        ridge = ridge_of(self._source, self._psi, x)
        if self._form.dense:
            urn = self._urn(salt, bends, leverage)
            matrix, padding = self._matrix(salt, bends, urn)
            damping = None if ridge is None else ridge * min(self._sampling.steps, DENSE_DAMPING)
            metric = metric_at(x, matrix, damping, padding)
        else:
            diagonal = self._diagonal(x, bends)
            damping = None if ridge is None else self._diagonal_damping(diagonal, ridge)
            metric = metric_at(x, diagonal, damping, 0)
            leverage = self._model.row_squares(x, metric.scale**-2)
            urn = self._urn(salt, bends, leverage)
        return metric._replace(leverage=leverage, urn=urn, scatter=scatter)

    def _diagonal_damping(self, curvature: jax.Array, ridge: jax.Array) -> jax.Array:
        size = self._source.size
        if self._sampling.steps == 1 or self._form.width * self._form.outputs < size:
            return ridge
        # With more unknowns than rows, no diagonal sees the flattest directions anyway. So leave
        # only so many, Σ curvature / damping, as the rows can resolve.
        most = DIAGONAL_DAMPING * ridge
        directions = max(size / _ROWS_A_DIRECTION, _FEWEST_DIRECTIONS)
        return jnp.clip(jnp.sum(jnp.minimum(curvature, most)) / directions, ridge, most)

    def _urn(self, salt: jax.Array, bends: jax.Array, leverage: jax.Array) -> Draw:
        model = self._model
        by_curvature, by_leverage = (weigh(model.factors, a) for a in (bends * leverage, leverage))
        chances = row_chances(by_curvature, by_leverage, model.factors * model.shards)
        return model.urn(salt, once_a_batch(chances, self._sampling.batch_size / model.shards))

    def _diagonal(self, x: Tree, bends: jax.Array) -> jax.Array:
        """The diagonal of Xᵀ·diag(h)·X."""
        return self._model.column_squares(x, weigh(self._model.factors, bends))

    def _matrix(self, salt: jax.Array, bends: jax.Array, urn: Draw) -> tuple[jax.Array, Scalar]:
        """Xᵀ·diag(h)·X, from a sample if the rows are many; and the padding on its diagonal."""
        model = self._model
        features, weights = model.features, weigh(model.factors, bends)
        if self._rows < model.size:
            rows, factors = model.draws(salt, self._rows, urn)(0)
            features, weights = features.take(rows), weigh(factors, bends[rows])
        X = features.to_dense() if model.shift is None else features.to_dense() + model.shift
        X = jnp.pad(X, ((0, 0), (0, self._form.width - X.shape[1])), constant_values=1)
        rooted = weigh(jnp.sqrt(weights), X.astype(weights.dtype))
        curvature = transposed_product(rooted, rooted)
        if self._rows == model.size:
            return model.total(curvature), 0
        padding = for_missed_rows(X, weights, jnp.diagonal(curvature)) / self._rows
        return model.total((curvature + jnp.diag(padding), padding))


def shares(parts: jax.Array) -> jax.Array:
    return jnp.nan_to_num(parts / jnp.sum(parts), nan=0)


def row_chances(curvature: jax.Array, leverage: jax.Array, evenly: Scalar) -> jax.Array:
    """From each row's part in the first two, and its share of the weight."""
    return BY_CURVATURE * shares(curvature) + BY_LEVERAGE * shares(leverage) + EVENLY * evenly


def once_a_batch(chances: jax.Array, batch_size: float) -> jax.Array:
    """At most: a row that is in every batch has no noise left to lose."""
    return jnp.minimum(chances, jnp.sum(chances) / batch_size)


def for_missed_rows(X: jax.Array, weights: jax.Array, squares: jax.Array) -> jax.Array:
    """Each column's spread. A sample can miss a direction that few rows have: one such row's."""
    sums = transposed_product(X, weights)
    return jnp.maximum(squares - sums * (sums / nonzero(jnp.sum(weights))), 0)
