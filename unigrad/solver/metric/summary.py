"""The curvature of a long table on disk, from a weighted sample of its rows that fits in memory."""

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.kernels import take_rows
from unigrad._tree import Carry, Scalar, Tree, nonzero
from unigrad.oracles._linear_rows import Batch
from unigrad.oracles._rows import weigh
from unigrad.oracles._sampling import Draw, resampled
from unigrad.prox.protocol import Psi
from unigrad.solver.metric.gauge import Form, Sampling
from unigrad.solver.metric.linear import LinearGauge, row_chances, shares
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.sources.disk import LeanSource
from unigrad.solver.sources.protocol import Point, stream_for_metric

_LEAST_VARIANCE = 16  # times the rounding of a column's mean square; less would inflate leverages


class SummaryGauge:
    """A `Gauge` that draws the runs of rows which matter, and has a `LinearGauge` measure them.

    Its metric's `leverage` has one number a run.
    """

    effort = 2.0

    def __init__(self, source: LeanSource, psi: Psi, form: Form, sampling: Sampling) -> None:
        self._source, self._model, self._settings = source, source.rows, (psi, form, sampling)
        self.cost = self.rough_cost = 2 * source.pool / source.size

    def blank(self, x: Tree) -> Metric:
        model, zeros = self._model, jnp.zeros(self._source.pool, _tree.wide_dtype(x))
        means, squares = model.moments(x)
        variances = jnp.maximum(squares - means**2, _LEAST_VARIANCE * _tree.rounding(squares))
        sizes = variances + (means if model.shift is None else means + model.shift) ** 2

        def visit(batch: Batch, factors: Scalar) -> Carry:
            leverage = batch[0].row_squares(model.shift, 1 / nonzero(sizes)) + model.has_bias(x)
            return (), weigh(factors, leverage.astype(zeros.dtype))

        return Metric.identity(self._source.pack(x)[0], dense=True)._replace(
            origin=x,
            leverage=self._source.by_runs(x, visit)[1],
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
        assert old.leverage is not None
        x, salt = point.params, self._source.salt(stream_for_metric(checks))
        drawn = self._drawn(self._chances(point.derivatives, old.leverage), salt)
        summary = self._source.summary(drawn)
        squares = summary.rows.column_squares(x, jnp.asarray(summary.rows.factors))
        within = old._replace(leverage=summary.rows.row_squares(x, 1 / nonzero(squares)))
        gauge = LinearGauge(summary, *self._settings)
        metric = gauge.measure(within, summary.evaluate(x), checks, thorough, remoteness)
        assert metric.urn is not None
        urn = metric.urn._replace(rows=take_rows(drawn.rows, metric.urn.rows))
        return metric._replace(leverage=old.leverage, urn=urn)

    def _chances(self, slopes: jax.Array, leverage: jax.Array) -> jax.Array:
        """Each run's, as in `LinearGauge`. Its slopes stand in for its curvature."""
        weights = self._model.weights
        evenly = jnp.ones_like(leverage) if weights is None else self._source.run_sums(weights)
        bends = slopes / nonzero(evenly)
        return row_chances(bends * leverage, leverage, shares(evenly)).astype(leverage.dtype)

    def _drawn(self, chances: jax.Array, salt: jax.Array) -> Draw:
        model, run = self._model, self._source.run
        runs = resampled(salt, chances, self._source.pool // run)
        odds = jnp.where(chances[runs] > 0, jnp.sum(chances) / chances[runs], 0) * run / model.size
        rows = (runs[:, None] * run + jnp.arange(run, dtype=runs.dtype)).ravel()
        weights = 1 if model.weights is None else take_rows(model.weights, rows)
        factors = jnp.where(rows < model.size, weights * jnp.repeat(odds, run), 0)
        return Draw(jnp.minimum(rows, model.size - 1), factors.astype(chances.dtype))
