"""The preconditioner of a linear model: Xᵀ·diag(h)·X, with one curvature h for each row.

Several outputs share that matrix. It is far too steep where a class is rare among some of the rows.
So where passes are dear enough to repay it, the matrix is joint: Σᵢ XᵢᵀXᵢ ⊗ ∇²ℓᵢ.

Rows are drawn, for this matrix and for the epochs' batches, mostly by their share in it, which is h
times the row's leverage. That is importance sampling (Zhao and Zhang, 2015).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._derivatives import second_derivative
from unigrad._jax.control import when
from unigrad._jax.kernels import quick_max, transposed_product
from unigrad._jax.loops import while_loop
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.oracles._linear_rows import Batch, LinearRows
from unigrad.oracles._rows import weigh
from unigrad.oracles._sampling import Draw
from unigrad.prox.protocol import Psi
from unigrad.solver.backends import XlaBackend
from unigrad.solver.model.design import MATRIX_SPEEDUP
from unigrad.solver.svrg.preconditioner import (
    DENSE_COMPOSITE,
    DENSE_SMOOTH,
    KINK_SHARE,
    Form,
    Preconditioner,
    Sampling,
    ridge_of,
)
from unigrad.solver.svrg.sampling import LinearSource, Point, stream_for_hessian
from unigrad.solver.termination.tolerance import dispersion_of, surrogate_curvature

ROWS_FOR_DENSE = 32  # With so many rows a feature, a dense step costs less than its batch.
ROWS_PER_FEATURE, MIN_ROWS = 8, 1024  # They set the size of the sample for a dense matrix.
# A joint matrix repays its cost up to so many parameters, if there are so many rows for each.
MAX_JOINT, ROWS_FOR_JOINT = 1024, 128
ROWS_PER_PARAMETER = 16  # This sets the size of its sample.
MIN_SAMPLE_WORK = 2**23  # So few multiply-adds are not worth saving by a smaller sample.
# B counts a ridge up to so many times. That slows the directions which few rows decide, where the
# noise is. With a dense B, an epoch's steps make up for a factor of their number.
DENSE_DAMPING, DIAGONAL_DAMPING = 32, 500
# With a diagonal B the rows can resolve one direction for so many of them, and so many at least.
ROWS_PER_DIRECTION, MIN_DIRECTIONS = 100, 32
# A row's probability of being drawn is a mixture with these weights.
BY_CURVATURE = 1  # The noise of a step is where the curvature is.
BY_LEVERAGE = 1 / 2  # A row that has no curvature may soon have some.
UNIFORMLY = 1 / 4  # No row is left out.

# Kinks are looked for once rows with no curvature have so much of the leverage.
UNCURVED_SHARE = 0.2
HEAVY_SHARE = 1 / 8  # A row is heavy once its shares of the columns add up to this.
CAUTIOUS_CHECKS = 8  # Most solves are over after so many checks.
SATURATED = 0.01  # A row is saturated once its squared derivative is under this share of the mean.
# Second differences are taken over spans that start at so many typical distances to a kink, and
# shrink by this factor, down to this share of the last move.
WIDEST_SPAN, SPAN_FACTOR, SHARE_OF_A_MOVE = 6, 3, 0.5
FINEST, FINEST_AT_MOST = 1e-6, 1 / 4  # The last span is within these shares of the widest.
FINEST_AT_FIRST = 1 / 16  # It is this share before the first move.


def linear_form(model: LinearRows, psi: Psi, x: Tree) -> Form:
    (width, outputs), size = model.pack(x)[0].shape, model.size
    is_smooth = psi.ridge_weights(x) is not None
    is_cheap = min(width, size) <= DENSE_COMPOSITE or width <= size // ROWS_FOR_DENSE
    is_dense = width <= (DENSE_SMOOTH if is_smooth else DENSE_COMPOSITE) and is_cheap
    may_be_joint = is_dense and is_smooth and outputs > 1 and not model.tables
    repays = width * outputs <= min(MAX_JOINT, size // ROWS_FOR_JOINT)
    return Form(width, outputs, is_dense, is_joint=may_be_joint and repays)


class LinearEstimator:
    """A `HessianEstimator` that takes one pass."""

    def __init__(self, source: LinearSource, psi: Psi, form: Form, sampling: Sampling) -> None:
        self._source, self._model, self._psi = source, source.rows, psi
        self._form, self._sampling = form, sampling
        order = form.width * (form.outputs if form.is_joint else 1)
        rows = (ROWS_PER_PARAMETER if form.is_joint else ROWS_PER_FEATURE) * order
        self._rows = source.rows_drawn(max(rows, MIN_ROWS, MIN_SAMPLE_WORK // order**2))
        self.cost = self.rough_cost = 1.0
        self.effort = 2.0
        if form.is_dense:  # This is the matrix and its inverse, over the work of a pass.
            work = 4 * self._model.features.product_work() * self._model.shards
            self.effort += (self._rows / MATRIX_SPEEDUP + order) * order**2 / work

    def blank(self, x: Tree) -> Preconditioner:
        ones = jnp.ones(self._model.local_size, _tree.wide_dtype(x))
        identity = Preconditioner.identity(self._form, ones.dtype)
        return identity._replace(
            origin=x,
            leverage=self._model.row_squares(x, 1 / nonzero(self._diagonal(x, ones))),
            table=Draw(jnp.zeros_like(ones, jnp.int32), jnp.zeros_like(ones)),
            has_heavy_row=jnp.array(False),
        )

    def estimate(
        self,
        old: Preconditioner,
        point: Point,
        checks: jax.Array,
        thorough: jax.Array,
        feature_ratio: jax.Array,
    ) -> Preconditioner:
        x = point.params
        seed = self._source.seed(stream_for_hessian(checks))
        leverage = old.leverage
        assert leverage is not None
        curvatures, dispersion = row_curvatures(self._model, point, old.origin, leverage, checks)
        ridge = ridge_of(self._source, self._psi, x)
        if self._form.is_dense:
            table = self._table(seed, curvatures, leverage)
            new = self._dense(point, seed, curvatures, table, ridge)
        else:
            diagonal = self._diagonal(x, curvatures)
            damping = None if ridge is None else self._diagonal_damping(diagonal, ridge)
            new = Preconditioner.at(x, diagonal, damping, 0)
            leverage = self._model.row_squares(x, new.scale**-2)
            table = self._table(seed, curvatures, leverage)
        # A dense matrix's leverage is that of X alone, and a diagonal's is in units of B.
        parts = weigh(self._model.factors, leverage * (1 if self._form.is_dense else curvatures))
        has_heavy_row = self._model.total(quick_max(parts), jax.lax.pmax) > HEAVY_SHARE
        return new._replace(
            leverage=leverage, table=table, dispersion=dispersion, has_heavy_row=has_heavy_row
        )

    def _diagonal_damping(self, diagonal: jax.Array, ridge: jax.Array) -> jax.Array:
        size = self._source.size
        if self._sampling.steps == 1 or self._form.width * self._form.outputs < size:
            return ridge
        # With more unknowns than rows, no diagonal sees the flattest directions anyway. So the
        # damping leaves only as many directions, Σ diagonal / damping, as the rows can resolve.
        most = DIAGONAL_DAMPING * ridge
        directions = max(size / ROWS_PER_DIRECTION, MIN_DIRECTIONS)
        return jnp.clip(jnp.sum(jnp.minimum(diagonal, most)) / directions, ridge, most)

    def _table(self, seed: jax.Array, curvatures: jax.Array, leverage: jax.Array) -> Draw:
        model = self._model
        by_curvature, by_leverage = (
            weigh(model.factors, a) for a in (curvatures * leverage, leverage)
        )
        probabilities = row_probabilities(by_curvature, by_leverage, model.factors * model.shards)
        return model.sampling_table(
            seed, once_a_batch(probabilities, self._sampling.batch_size / model.shards)
        )

    def _diagonal(self, x: Tree, curvatures: jax.Array) -> jax.Array:
        return self._model.column_squares(x, weigh(self._model.factors, curvatures))

    def _dense(
        self,
        point: Point,
        seed: jax.Array,
        curvatures: jax.Array,
        table: Draw,
        ridge: jax.Array | None,
    ) -> Preconditioner:
        """A dense B, from a sample if the rows are many."""
        model, form, x = self._model, self._form, point.params
        batch, factors = (model.features, model.targets), model.factors
        if self._rows < model.size:
            rows, factors = model.draws(seed, self._rows, table)(0)
            batch, curvatures = model.take(rows), curvatures[rows]
        X, weights = (
            batch[0].to_dense() + (0 if model.shift is None else model.shift),
            weigh(factors, curvatures),
        )
        X = jnp.pad(X, ((0, 0), (0, form.width - X.shape[1])), constant_values=1)
        X = X.astype(weights.dtype)
        rooted = weigh(jnp.sqrt(weights), X)
        matrix = transposed_product(rooted, rooted)
        added = jnp.zeros_like(matrix[0])
        if self._rows < model.size:
            added = for_missed_rows(X, weights, jnp.diagonal(matrix)) / self._rows
        damping = None if ridge is None else ridge * min(self._sampling.steps, DENSE_DAMPING)
        if not form.is_joint:
            matrix, added = model.total((matrix + jnp.diag(added), added))
            return Preconditioner.at(x, matrix, damping, added)

        assert damping is not None
        matrix = joint_matrix(X, weigh(factors, row_hessians(model, x, batch, curvatures)))
        added, damping = (jnp.repeat(a, form.outputs) for a in (added, damping))
        matrix, added = model.total((matrix + jnp.diag(added), added))
        return Preconditioner.at(x, matrix, damping, added).with_shared_scale(form.outputs)


def row_hessians(model: LinearRows, x: Tree, batch: Batch, curvatures: jax.Array) -> jax.Array:
    """Each row's ∇²ℓ, plus the identity times what its h has beyond ∇²ℓ along its gradient."""
    z = model.predict(x, batch[0])
    first, pull_back = jax.vjp(lambda z: model.losses_and_derivatives(z, batch[1])[1], z)
    eye, along = jnp.eye(z.shape[1], dtype=z.dtype), _directions(first)
    hessians = jax.vmap(lambda unit: pull_back(0 * z + unit)[0], out_axes=1)(eye)
    hessians = jnp.where(jnp.isfinite(hessians), hessians, 0)
    own = _by_row(hessians * along[:, None] * along[..., None]) / _by_row(along**2)
    return hessians + jnp.maximum(curvatures - own, 0)[:, None, None] * eye


def joint_matrix(X: jax.Array, hessians: jax.Array) -> jax.Array:
    """Σᵢ XᵢᵀXᵢ ⊗ hessiansᵢ. It takes one output at a time, to save memory."""

    def of_output(strip: jax.Array) -> jax.Array:
        return transposed_product(X, (X[..., None] * strip[:, None]).reshape(len(X), -1))

    strips = jax.lax.map(of_output, jnp.moveaxis(hessians.astype(X.dtype), 1, 0))
    return jnp.moveaxis(strips, 0, 1).reshape(strips.shape[-1], -1)


def shares(parts: jax.Array) -> jax.Array:
    return jnp.nan_to_num(parts / jnp.sum(parts), nan=0)


def row_probabilities(curvature: jax.Array, leverage: jax.Array, weights: Scalar) -> jax.Array:
    """Each row's probability of being drawn, from its curvature, its leverage and its weight."""
    return BY_CURVATURE * shares(curvature) + BY_LEVERAGE * shares(leverage) + UNIFORMLY * weights


def once_a_batch(probabilities: jax.Array, batch_size: float) -> jax.Array:
    """Caps the probabilities at one draw in each batch, where a row has no noise left to lose."""
    return jnp.minimum(probabilities, jnp.sum(probabilities) / batch_size)


def for_missed_rows(X: jax.Array, weights: jax.Array, squares: jax.Array) -> jax.Array:
    """Each column's variance, of which a sampled matrix gets one row's worth on its diagonal.

    A sample can miss a direction that only a few rows have.
    """
    sums = transposed_product(X, weights)
    return jnp.maximum(squares - sums * (sums / nonzero(jnp.sum(weights))), 0)


def row_curvatures(
    model: LinearRows, point: Point, earlier: Tree, leverage: jax.Array, checks: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each row's h, and the dispersion. `earlier` is the point of the last estimate.

    h is the second derivative, along the row's gradient if it has several outputs.
    """
    x, dtype = point.params, point.value.dtype

    def visit(batch: Batch, first: jax.Array) -> tuple[Tree, Tree]:
        predictions, along = model.predict(x, batch[0]), _directions(first)
        (losses, _), products = second_derivative(
            lambda z: model.losses_and_derivatives(z, batch[1]),
            predictions,
            along.astype(predictions.dtype),
            has_value=True,
        )
        return (), (_by_row(products * along) / _by_row(along**2), losses, _by_row(first**2))

    def mean(rows: jax.Array) -> jax.Array:
        return _mean(model, rows).astype(dtype)

    second, losses, squares = model.fold(x, visit, point.derivatives)[1]
    second = jnp.where(jnp.isfinite(second) & (second > 0), second, 0)
    loss, square = mean(jnp.abs(losses)), mean(squares)
    typical = surrogate_curvature(square, loss)
    # Kinks look ever sharper as the solve closes in, which is no sign that the fit is closer.
    dispersion = dispersion_of(XlaBackend(dtype), square, mean(second), loss)

    has_kinks = mean(leverage * (second == 0)) > UNCURVED_SHARE * mean(leverage)
    widest = WIDEST_SPAN * jnp.sqrt(2 * loss / nonzero(typical))
    second = when(
        has_kinks, lambda: with_kinks(model, point, earlier, losses, second, widest), second
    )
    # Each row's curvature has a floor, of which a saturated row keeps only a share.
    share = floor_weight(checks).astype(dtype) + squares / nonzero(SATURATED * square)
    return (second + KINK_SHARE * typical * jnp.minimum(share, 1)).astype(dtype), dispersion


def floor_weight(checks: jax.Array) -> jax.Array:
    """The share of the curvature floor that a saturated row keeps, after so many `checks`.

    The row may soon curve again. But the longer it has not, the more the floor slows the steps.
    """
    return 0.5 ** jnp.maximum(checks - CAUTIOUS_CHECKS, 0).astype(jnp.float32)


class _Span(NamedTuple):
    second: jax.Array
    span: jax.Array
    has_enough_rows: jax.Array


def with_kinks(
    model: LinearRows,
    point: Point,
    earlier: Tree,
    losses: jax.Array,
    second: jax.Array,
    widest: jax.Array,
) -> jax.Array:
    """Gives each row that has no curvature the curvature of the kink that is nearest to it.

    That is its greatest second difference, over spans from the `widest` down to that of the last
    move. It takes values of the loss, and no gradients.
    """
    predictions, is_uncurved = model.predictions(point.params), second == 0
    along = _directions(point.derivatives).astype(predictions.dtype)
    eps = jnp.finfo(widest.dtype).eps
    width, outputs = model.pack(point.params)[0].shape
    move = _by_row(jnp.abs(predictions - model.predictions(earlier))) / outputs
    finest = SHARE_OF_A_MOVE * _mean(model, move).astype(widest.dtype)
    limited = jnp.clip(finest, FINEST * widest, FINEST_AT_MOST * widest)
    finest = jnp.where(finest > 0, limited, FINEST_AT_FIRST * widest)
    terms = jnp.abs(losses) + _by_row(jnp.abs(point.derivatives * predictions))

    def narrow(last: _Span) -> _Span:
        ends = jax.vmap(lambda t: model.losses(predictions + t * along, model.targets))
        below, above = ends(jnp.stack([-last.span, last.span]).astype(along.dtype))
        rise = (below - losses) + (above - losses)
        noise = 4 * eps * (terms + jnp.abs(below) + jnp.abs(above))
        found = jnp.where(rise > noise, rise / last.span / last.span / _by_row(along**2), 0)
        found = found.astype(second.dtype)  # Targets in float64 make the losses float64.
        greatest = jnp.maximum(last.second, jnp.where(is_uncurved & jnp.isfinite(found), found, 0))
        return _Span(
            greatest, last.span / SPAN_FACTOR, _mean(model, found > 0) * model.size > width
        )

    def goes_on(last: _Span) -> jax.Array:
        return last.has_enough_rows & (last.span >= finest) & (last.span > 0)

    return while_loop(goes_on, narrow, _Span(second, widest, jnp.array(True))).second


def _mean(model: LinearRows, rows: jax.Array) -> jax.Array:
    return model.total(_tree.dot(model.factors, jnp.where(model.factors > 0, rows, 0)))


def _directions(first: jax.Array) -> jax.Array:
    """Each row's gradient, scaled so that its largest entry is 1."""
    peak = jnp.max(jnp.abs(first), tuple(range(1, first.ndim)), keepdims=True)
    return jnp.where(peak > 0, first / nonzero(peak), 1)


def _by_row(entries: jax.Array) -> jax.Array:
    return jnp.sum(entries, tuple(range(1, entries.ndim)))
