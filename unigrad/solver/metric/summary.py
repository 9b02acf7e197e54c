"""The curvature of a long table on disk, from a weighted sample of its rows that fits in memory."""

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._tree import Tree, nonzero
from unigrad._xla import take_rows
from unigrad.oracles._chunks import in_chunks, part
from unigrad.oracles._rows import weigh
from unigrad.oracles._sampling import Draw, resampled
from unigrad.prox.protocol import Psi
from unigrad.solver.metric.gauge import Form, Sampling
from unigrad.solver.metric.linear import BY_CURVATURE, BY_LEVERAGE, EVENLY, LinearGauge
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.sources.disk import LeanSource
from unigrad.solver.sources.protocol import Point, stream_for_metric

# Neighbouring rows are drawn together, so that their chances take little memory. But neighbours
# may be alike, so a run is no longer than it has to be.
_MOST_RUNS, _LONGEST_RUN = 2**19, 16


class SummaryGauge:
    """A `Gauge` that picks the rows which matter in one pass, and has a `LinearGauge` measure them.

    Its metric's `leverage` has a number for each column, from which a row's is worked out.
    """

    cost = rough_cost = 1.0
    effort = 2.0

    def __init__(self, source: LeanSource, psi: Psi, form: Form, sampling: Sampling) -> None:
        self._source, self._model, self._settings = source, source.rows, (psi, form, sampling)
        self._run = min(2 ** ((source.size - 1) // _MOST_RUNS).bit_length(), _LONGEST_RUN)

    def blank(self, x: Tree) -> Metric:
        model, zeros = self._model, jnp.zeros(self._source.pool, _tree.wide_dtype(x))
        squares = model.column_squares(x, jnp.asarray(model.factors, zeros.dtype))
        return Metric.identity(self._source.pack(x)[0], dense=True)._replace(
            origin=x,
            leverage=(1 / nonzero(squares)).astype(zeros.dtype),
            urn=Draw(zeros.astype(jnp.int32), zeros),
        )

    def measure(
        self,
        old: Metric,
        point: Point,
        checks: jax.Array,
        thorough: jax.Array,
        remoteness: jax.Array,
    ) -> Metric:
        x, by_column = point.params, old.leverage
        assert by_column is not None
        drawn = self._drawn(
            self._chances(x, by_column), self._source.salt(stream_for_metric(checks))
        )
        summary = self._source.summary(drawn)
        old = old._replace(leverage=summary.rows.row_squares(x, by_column))
        gauge = LinearGauge(summary, *self._settings)
        metric = gauge.measure(old, summary.evaluate(x), checks, thorough, remoteness)
        assert metric.urn is not None
        urn = metric.urn._replace(rows=take_rows(drawn.rows, metric.urn.rows))
        return metric._replace(leverage=by_column, urn=urn)

    def _chances(self, x: Tree, by_column: jax.Array) -> jax.Array:
        """Each run's, as in `LinearGauge`. A row's slope stands in for its curvature."""
        model, run = self._model, self._run
        of_features, of_bias = jnp.split(by_column, model.features.shape[1:])

        def chunk(start: jax.Array | int, length: int) -> tuple[Tree, jax.Array]:
            batch = model.slice(start, length)
            leverage = batch[0].row_squares(model.shift, of_features) + jnp.sum(of_bias)
            slopes = jnp.abs(model.derivatives(x, batch)).reshape(length, -1).sum(axis=1)
            parts = jnp.stack([slopes * leverage, leverage, jnp.ones_like(leverage)], axis=1)
            parts = weigh(part(model.factors, start, length), parts.astype(by_column.dtype))
            return (), jnp.pad(parts, ((0, -length % run), (0, 0))).reshape(-1, run, 3).sum(axis=1)

        parts = in_chunks(model.size, -(-model.chunk_rows(x) // run) * run, chunk)[1]
        shares = jnp.nan_to_num(parts / jnp.sum(parts, axis=0), nan=0)
        return jnp.sum(shares * jnp.array([BY_CURVATURE, BY_LEVERAGE, EVENLY], parts.dtype), axis=1)

    def _drawn(self, chances: jax.Array, salt: jax.Array) -> Draw:
        model, run = self._model, self._run
        runs = resampled(salt, chances, self._source.pool // run)
        odds = jnp.where(chances[runs] > 0, jnp.sum(chances) / chances[runs], 0) * run / model.size
        rows = (runs[:, None] * run + jnp.arange(run, dtype=runs.dtype)).ravel()
        weights = 1 if model.weights is None else take_rows(model.weights, rows)
        factors = jnp.where(rows < model.size, weights * jnp.repeat(odds, run), 0)
        return Draw(jnp.minimum(rows, model.size - 1), factors.astype(chances.dtype))
