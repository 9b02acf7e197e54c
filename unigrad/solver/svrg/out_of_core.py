"""A linear model on disk with so many rows that not even a few numbers can be kept for each.

What needs such numbers is done on a weighted sample of the rows that fits in memory, the `summary`.
Its rows are drawn in runs of neighbours, and one number is kept for each run.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.kernels import take_rows
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.oracles._chunks import in_chunks, part
from unigrad.oracles._linear_rows import Batch, LinearRows
from unigrad.oracles._rows import weigh
from unigrad.oracles._sampling import Draw, resampled
from unigrad.oracles.disk.windows import at_hand, window_rows
from unigrad.prox.protocol import Psi
from unigrad.solver.svrg.linear_hessian import LinearEstimator, row_probabilities, shares
from unigrad.solver.svrg.preconditioner import Form, Preconditioner, Sampling
from unigrad.solver.svrg.sampling import DiskSource, LinearSource, Point, stream_for_hessian

MAX_PREDICTIONS = 2**19  # There is room to keep some thirty numbers for each of so many.
MAX_RUN = 16  # Neighbouring rows may be alike, so no more than these share their numbers.
# A summary has so many, so that it does not miss a column which few rows have.
RUNS_PER_COLUMN = 16
# A variance nearer to the rounding of its mean square would inflate leverages.
MIN_VARIANCE_ULPS = 16


def is_too_long(model: LinearRows, x: Tree) -> bool:
    if not model.tables or model.size <= 2 * window_rows(model.tables):
        return False
    return model.size * math.prod(model.output_shape(x)) > MAX_PREDICTIONS


class OutOfCoreSource(DiskSource):
    """For `derivatives`, its points have the sum of their sizes in each `run` of rows."""

    corrected_cost = 2

    def __init__(self, source: LinearSource) -> None:
        rows = source.rows
        super().__init__(source.oracle, source.key, rows)
        self.pool = window_rows(rows.tables)
        longest = min(max(self.pool // (RUNS_PER_COLUMN * rows.features.shape[1]), 1), MAX_RUN)
        wanted = 2 ** ((rows.size - 1) // MAX_PREDICTIONS).bit_length()
        self.run = min(wanted, 2 ** (longest.bit_length() - 1))

    def run_sums(self, by_row: jax.Array) -> jax.Array:
        return jnp.pad(by_row, (0, -len(by_row) % self.run)).reshape(-1, self.run).sum(axis=1)

    def by_runs(
        self, x: Tree, visit: Callable[[Batch, Scalar], tuple[Tree, Tree]]
    ) -> tuple[Tree, Tree]:
        """`Rows.fold`, with the second result summed over each run."""
        model, run = self.rows, self.run

        def chunk(start: jax.Array | int, length: int) -> tuple[Tree, Tree]:
            sums, by_row = visit(model.slice(start, length), part(model.factors, start, length))
            return sums, self.run_sums(by_row)

        return in_chunks(self.size, max(model.chunk_rows(x) // run, 1) * run, chunk)

    def evaluate(self, x: Tree) -> Point:
        def visit(batch: Batch, factors: Scalar) -> tuple[Tree, Tree]:
            value, grad, derivatives = self.rows.sums(x, batch, factors)
            return (value, grad), weigh(
                factors, jnp.abs(derivatives).reshape(len(derivatives), -1).sum(1)
            )

        (value, grad), derivatives = self.by_runs(x, visit)
        return Point(x, _tree.scalar(value, x), _tree.cast_like(grad, x), derivatives)

    def blank(self, x: Tree) -> Point:
        derivatives = jnp.zeros(-(-self.size // self.run), _tree.wide_dtype(x))
        return super().blank(x)._replace(derivatives=derivatives)

    def _remembered(self, snapshot: Point, rows: jax.Array, batch: Batch) -> jax.Array:
        return self.rows.derivatives(snapshot.params, batch)

    def summary(self, drawn: Draw) -> LinearSource:
        """These rows in memory, weighted by their factors, whose mean is about 1."""
        rows, none = drawn.rows, jnp.zeros(0, jnp.int32)
        data = self.rows.take(rows + at_hand(self.rows.tables, rows, lambda: (rows, none)))
        weights = jnp.asarray(drawn.factors)
        model = dataclasses.replace(self.rows, data=data, weights=weights, size=len(rows))
        return LinearSource(self.oracle, self.key, model)


class SummaryEstimator:
    """A `HessianEstimator` that draws the runs which matter, and gives them to a `LinearEstimator`.

    Its preconditioner's `leverage` has one number for each run.
    """

    effort = 2.0

    def __init__(self, source: OutOfCoreSource, psi: Psi, form: Form, sampling: Sampling) -> None:
        self._source, self._model, self._settings = source, source.rows, (psi, form, sampling)
        self.cost = self.rough_cost = 2 * source.pool / source.size

    def blank(self, x: Tree) -> Preconditioner:
        model, zeros = self._model, jnp.zeros(self._source.pool, _tree.wide_dtype(x))
        means, squares = model.moments(x)
        variances = jnp.maximum(squares - means**2, MIN_VARIANCE_ULPS * _tree.rounding(squares))
        sizes = variances + (means if model.shift is None else means + model.shift) ** 2

        def visit(batch: Batch, factors: Scalar) -> tuple[Tree, Tree]:
            leverage = batch[0].row_squares(model.shift, 1 / nonzero(sizes)) + model.has_bias(x)
            return (), weigh(factors, leverage.astype(zeros.dtype))

        return Preconditioner.identity(self._settings[1], zeros.dtype)._replace(
            origin=x,
            leverage=self._source.by_runs(x, visit)[1],
            table=Draw(zeros.astype(jnp.int32), zeros),
        )

    def estimate(
        self,
        old: Preconditioner,
        point: Point,
        checks: jax.Array,
        thorough: jax.Array,
        feature_ratio: jax.Array,
    ) -> Preconditioner:
        assert old.leverage is not None
        x, seed = point.params, self._source.seed(stream_for_hessian(checks))
        drawn = self._drawn(self._probabilities(point.derivatives, old.leverage), seed)
        summary = self._source.summary(drawn)
        squares = summary.rows.column_squares(x, jnp.asarray(summary.rows.factors))
        within = old._replace(leverage=summary.rows.row_squares(x, 1 / nonzero(squares)))
        estimator = LinearEstimator(summary, *self._settings)
        new = estimator.estimate(within, summary.evaluate(x), checks, thorough, feature_ratio)
        assert new.table is not None
        table = new.table._replace(rows=take_rows(drawn.rows, new.table.rows))
        return new._replace(leverage=old.leverage, table=table, has_heavy_row=None)

    def _probabilities(self, derivatives: jax.Array, leverage: jax.Array) -> jax.Array:
        """Each run's, as in `LinearEstimator`. Its first derivatives stand in for its curvature."""
        weights = self._model.weights
        run_weights = jnp.ones_like(leverage) if weights is None else self._source.run_sums(weights)
        curvatures = derivatives / nonzero(run_weights)
        probabilities = row_probabilities(curvatures * leverage, leverage, shares(run_weights))
        return probabilities.astype(leverage.dtype)

    def _drawn(self, probabilities: jax.Array, seed: jax.Array) -> Draw:
        model, run = self._model, self._source.run
        runs = resampled(seed, probabilities, self._source.pool // run)
        odds = (
            jnp.where(probabilities[runs] > 0, jnp.sum(probabilities) / probabilities[runs], 0)
            * run
            / model.size
        )
        rows = (runs[:, None] * run + jnp.arange(run, dtype=runs.dtype)).ravel()
        weights = 1 if model.weights is None else take_rows(model.weights, rows)
        factors = jnp.where(rows < model.size, weights * jnp.repeat(odds, run), 0)
        return Draw(jnp.minimum(rows, model.size - 1), factors.astype(probabilities.dtype))
