"""The preconditioner of any oracle, from Hessian-vector products on a sample of its rows.

A share of the empirical Fisher matrix E[g·gᵀ]/2E|loss| is added, which is the Hessian of a sum of
squares with such gradients. It gives kinks a curvature, and alone it is a rough and cheap estimate.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._derivatives import second_derivative
from unigrad._jax.kernels import transposed_product
from unigrad._jax.loops import fori_loop
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.oracles._sampling import scramble
from unigrad.prox.protocol import Psi
from unigrad.solver.backends import XlaBackend
from unigrad.solver.svrg.preconditioner import (
    DENSE_COMPOSITE,
    KINK_SHARE,
    Form,
    Preconditioner,
    ridge_of,
)
from unigrad.solver.svrg.sampling import Point, Source, stream_for_hessian
from unigrad.solver.termination.tolerance import one_row_dispersion

MAX_DENSE_PASSES = 64  # A dense Hessian may cost so many passes.
ROWS_PER_PARAMETER, MIN_ROWS, MAX_ROWS = 16, 1024, 4096  # They set the size of the sample.
PROBES, SWEEPS = 4, 4  # A diagonal is rescaled in so many sweeps, each of so many random products.
# Where a gradient for each row is too large, those of so many groups show their variance.
GROUPS = 16
ROWS_AT_ONCE = 256  # The gradients of so many rows are held together.
MISSED_SHARE = 0.01  # This share of each variance goes on the diagonal, for what the sample missed.


def probed_form(source: Source, x: Tree) -> Form:
    width, outputs = source.pack(x)[0].shape
    work = width * _sample_size(source, width)
    is_affordable = work <= MAX_DENSE_PASSES * source.size * source.pass_cost
    return Form(width, outputs, is_dense=width <= DENSE_COMPOSITE and is_affordable)


def _sample_size(source: Source, width: int) -> int:
    return source.rows_drawn(min(max(ROWS_PER_PARAMETER * width, MIN_ROWS), MAX_ROWS))


class _Fisher(NamedTuple):
    """E[g·gᵀ] or its diagonal, with `added` on that; and the `variances` of g.

    All are divided by `unit`, which is 2·E|loss|.
    """

    matrix: jax.Array
    added: Scalar
    variances: jax.Array
    unit: jax.Array


class ProbingEstimator:
    """A `HessianEstimator`."""

    def __init__(self, source: Source, psi: Psi, form: Form) -> None:
        self._source, self._psi, self._is_dense = source, psi, form.is_dense
        self._form, self._width = form, form.width
        self._rows = _sample_size(source, form.width)
        self._group = source.rows_drawn(1 if form.is_dense else -(-self._rows // GROUPS))
        self._groups = max(self._rows // self._group, 1)
        products = form.width if form.is_dense else PROBES * SWEEPS
        self.rough_cost = self._groups * self._group / source.size
        self.cost = self.effort = self.rough_cost + products * self._rows / source.size

    def blank(self, x: Tree) -> Preconditioner:
        identity = Preconditioner.identity(self._form, _tree.wide_dtype(x))
        return identity._replace(origin=x)

    def estimate(
        self,
        old: Preconditioner,
        point: Point,
        checks: jax.Array,
        thorough: jax.Array,
        feature_ratio: jax.Array,
    ) -> Preconditioner:
        x, stream = point.params, stream_for_hessian(checks)
        fisher = self._fisher(x, stream, feature_ratio)
        hessian, share = self._hessian(x, stream, thorough, fisher.matrix)
        new = Preconditioner.at(
            x, hessian, ridge_of(self._source, self._psi, x), share * fisher.added
        )
        dispersion = self._dispersion(point, new, hessian, fisher)
        return new._replace(dispersion=dispersion.astype(_tree.wide_dtype(x)))

    def _fisher(self, x: Tree, stream: jax.Array, feature_ratio: jax.Array) -> _Fisher:
        """From the gradients of groups of rows."""
        source, groups = self._source, self._groups
        batches = source.batches(stream, self._group, steps=groups)

        def of_group(k: jax.Array) -> tuple[jax.Array, jax.Array]:
            sample = batches(k)
            return source.pack(source.grad(x, sample))[0][:, 0], source.sample_value(x, sample)

        at_once = min(groups, ROWS_AT_ONCE) if self._is_dense else None
        gradients, losses = jax.lax.map(of_group, jnp.arange(groups), batch_size=at_once)
        unit = 2 * nonzero(jnp.mean(jnp.abs(losses)))
        gradients /= jnp.sqrt(unit * groups)
        mean = jnp.mean(gradients, axis=0)
        # A row's gradient strays √rows times as far from the mean as a group's.
        gradients = mean + math.sqrt(self._group) * (gradients - mean)
        squares, variances = jnp.sum(gradients**2, axis=0), jnp.var(gradients, axis=0) * groups
        if not self._is_dense:
            return _Fisher(squares, 0, variances, unit)
        # The sample may have missed a rare feature, or span too few directions. A column's mean is
        # no guide to that, and would drown what a column that is far from zero has to say.
        added = MISSED_SHARE * variances / feature_ratio**2 if groups > self._width else squares
        return _Fisher(
            transposed_product(gradients, gradients) + jnp.diag(added), added, variances, unit
        )

    def _hessian(
        self, x: Tree, stream: jax.Array, thorough: jax.Array, fisher: jax.Array
    ) -> tuple[jax.Array, Scalar]:
        """The Hessian with a share of `fisher`, and that share."""
        source, unpack = self._source, self._source.pack(x)[1]
        sample = source.batches(stream, self._rows)(0)

        def product(direction: jax.Array) -> jax.Array:
            tangent = unpack(direction[:, None])
            image = second_derivative(lambda x: source.grad(x, sample), x, tangent)[1]
            return jnp.nan_to_num(source.pack(image)[0][:, 0], nan=0, posinf=0, neginf=0)

        def column(j: jax.Array, matrix: jax.Array) -> jax.Array:
            return matrix.at[j].set(product(jax.nn.one_hot(j, self._width, dtype=matrix.dtype)))

        def sweep(i: jax.Array, diagonal: jax.Array) -> jax.Array:
            """Rescales until the rows of the scaled Hessian have a norm of 1."""
            root = jnp.sqrt(nonzero(diagonal))

            def add(j: jax.Array, squares: jax.Array) -> jax.Array:
                words = scramble(
                    jnp.arange(len(root)), scramble(i * PROBES + j, source.seed(stream))
                )
                signs = 1 - 2 * (words >> 31).astype(root.dtype)
                return squares + (product(signs / root) / root) ** 2 / PROBES

            return root**2 * jnp.sqrt(fori_loop(0, PROBES, add, jnp.zeros_like(root)))

        if self._is_dense:
            hessian = fori_loop(
                0, jnp.where(thorough, self._width, 0), column, jnp.zeros_like(fisher)
            )
            is_flat = jnp.diag(jnp.diagonal(hessian) <= 0)
        else:
            hessian = fori_loop(0, jnp.where(thorough, SWEEPS, 0), sweep, fisher)
            is_flat = hessian <= 0
        if source.is_exact and source.size == 1:
            # One gradient cannot tell scales apart. Where it is all there is, all get the same.
            squares = jnp.diagonal(fisher) if self._is_dense else fisher
            return hessian + jnp.where(is_flat, jnp.sum(squares), KINK_SHARE * fisher), KINK_SHARE
        share = jnp.where(thorough, KINK_SHARE, 1)
        return hessian + share * fisher, share

    def _dispersion(
        self, point: Point, preconditioner: Preconditioner, hessian: jax.Array, fisher: _Fisher
    ) -> jax.Array:
        diagonal = jnp.diagonal(hessian) if self._is_dense else hessian
        if self._source.size > 1:
            is_seen = (fisher.variances > 0) & (diagonal > 0)
            ratios = jnp.where(is_seen, fisher.variances / nonzero(diagonal), 0)
            return fisher.unit * jnp.sum(ratios) / nonzero(jnp.sum(is_seen))
        if preconditioner.inverse is not None:  # What the others could make up for does not count.
            diagonal /= jnp.diagonal(preconditioner.inverse)
        parts = diagonal * self._source.pack(point.params)[0][:, 0] ** 2
        return one_row_dispersion(XlaBackend(parts.dtype), point.value, parts)
