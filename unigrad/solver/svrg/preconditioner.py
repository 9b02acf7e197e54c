"""The preconditioner B: an estimate of the Hessian of F, in whose norm the epochs step."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jax.typing import DTypeLike

from unigrad import _tree
from unigrad._jax.kernels import entry, product, quick_max
from unigrad._jax.loops import fori_loop
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.oracles._sampling import Draw
from unigrad.prox._admm import Linear, Quadratic
from unigrad.prox.protocol import Psi
from unigrad.solver.svrg.sampling import Point, Source

# A loss with kinks has no second derivative to go by. So every row gets this share of the curvature
# ℓ′²/2ℓ, which a quadratic with its derivative and its value has.
KINK_SHARE = 0.01
# B is a dense matrix for up to so many features: if ψ is a ridge, and if its steps have to iterate.
DENSE_SMOOTH, DENSE_COMPOSITE = 512, 256
BLOCK = 16  # The inverse is built so many rows at a time.


class Form(NamedTuple):
    """The shape of the packed parameters, and whether their preconditioner is a dense matrix.

    If it `is_joint`, it has a row for each parameter. Otherwise the outputs share it.
    """

    width: int
    outputs: int
    is_dense: bool
    is_joint: bool = False

    @property
    def can_match_hessian(self) -> bool:
        """Whether B can match the Hessian. What several outputs share is a compromise."""
        return self.is_dense and (self.outputs == 1 or self.is_joint)


class Sampling(NamedTuple):
    """The batches that the epochs draw: the rows of each, and how many come between two passes."""

    batch_size: int = 1
    steps: int = 1


class Preconditioner(NamedTuple):
    """B = S·C·S, where S is diagonal. C has a unit diagonal, or is None for the identity.

    Attributes:
        scale: The diagonal of S, which the outputs share.
        matrix: C. If it is joint, only its diagonal's mean over the outputs is 1.
        inverse: C⁻¹.
        regularisation: The part of C's diagonal that is not curvature, but keeps C nonsingular.
        dispersion: The φ of `tolerance.py`.
        origin: The point at which all this was estimated.
        leverage: For a linear model, each row's squared norm once the columns are scaled.
        table: For a linear model, the importance-sampling table that batches are drawn from.
        has_heavy_row: For a linear model, whether one row may have most of a column's curvature.
    """

    scale: jax.Array
    matrix: jax.Array | None
    inverse: jax.Array | None
    regularisation: jax.Array | None
    dispersion: jax.Array
    origin: Tree = None
    leverage: jax.Array | None = None
    table: Draw | None = None
    has_heavy_row: jax.Array | None = None

    @classmethod
    def identity(cls, form: Form, dtype: DTypeLike) -> "Preconditioner":
        ones, zero = jnp.ones(form.width, dtype), jnp.zeros((), dtype)
        if not form.is_dense:
            return cls(ones, None, None, None, zero)
        eye = jnp.eye(form.width * (form.outputs if form.is_joint else 1), dtype=dtype)
        return cls(ones, eye, eye, 0 * eye[0], zero)

    @classmethod
    def of(cls, hessian: jax.Array, added: Scalar = 0) -> "Preconditioner":
        """From a positive semi-definite matrix, or a diagonal, that may have zeros or NaNs.

        `added` is the regularisation that the matrix has on its diagonal already.
        """
        diagonal = hessian if hessian.ndim == 1 else jnp.diagonal(hessian)
        is_usable = jnp.isfinite(diagonal) & (diagonal > 0)
        largest = nonzero(quick_max(jnp.where(is_usable, diagonal, 0)))
        scale = jnp.sqrt(jnp.where(is_usable, diagonal, largest))
        unknown = jnp.full((), jnp.nan, scale.dtype)
        if hessian.ndim == 1:
            return cls(scale, None, None, None, unknown)
        # This is just enough on the diagonal to outweigh the rounding of the rest.
        jitter = max(8 * float(jnp.finfo(scale.dtype).eps) * len(scale) ** 0.5, 1e-12)
        couplings = jnp.nan_to_num(hessian / scale / scale[:, None], nan=0, posinf=0, neginf=0)
        matrix = jnp.where(jnp.eye(len(scale), dtype=bool), 1 + jitter, couplings)
        regularisation = jitter + jnp.where(is_usable, added / scale / scale, 0)
        return cls(scale, matrix, robust_inverse(matrix, jitter), regularisation, unknown)

    @classmethod
    def at(
        cls, x: Tree, hessian: jax.Array, ridge: jax.Array | None, added: Scalar
    ) -> "Preconditioner":
        """`of` the Hessian of f at x, with a `ridge` on its diagonal."""
        if ridge is not None:
            hessian += jnp.diag(ridge) if hessian.ndim == 2 else ridge
        dtype = _tree.wide_dtype(x)
        return cls.of(hessian.astype(dtype), jnp.asarray(added, dtype))._replace(origin=x)

    def with_shared_scale(self, outputs: int) -> "Preconditioner":
        """The same joint B, with one entry of S for all the outputs of a column."""
        assert self.matrix is not None and self.inverse is not None
        assert self.regularisation is not None
        scale = jnp.sqrt(jnp.mean(self.scale.reshape(-1, outputs) ** 2, axis=1))
        ratios = self.scale / jnp.repeat(scale, outputs)
        return self._replace(
            scale=scale,
            matrix=self.matrix * ratios * ratios[:, None],
            inverse=self.inverse / ratios / ratios[:, None],
            regularisation=ratios**2 * self.regularisation,
        )

    def by_column(self, entries: jax.Array) -> jax.Array:
        """A diagonal of C, with a row for each column of X."""
        return entries.reshape(len(self.scale), -1)

    def solve(self, packed: jax.Array) -> jax.Array:
        """B⁻¹ times a packed gradient."""
        scale = self.scale[:, None]
        return times(self.inverse, packed / scale) / scale

    def quadratic(self, coefficient: Scalar) -> Quadratic:
        """coefficient·B, for ADMM."""
        scale, matrix = self.scale[:, None], self.matrix
        diagonal = coefficient * scale**2
        if matrix is None or self.inverse is None:
            return Quadratic.diagonal(diagonal)

        def resolvent(rho: jax.Array) -> Linear:
            factor = cho_factor(matrix + jnp.diag(rho / diagonal[:, 0]), lower=True)
            return lambda r: cho_solve(factor, r / scale) / (coefficient * scale)

        return Quadratic(
            lambda v: coefficient * scale * product(matrix, scale * v),
            lambda r: self.solve(r) / coefficient,
            resolvent,
            jnp.min(diagonal[:, 0] / jnp.diagonal(self.inverse)),
            jnp.max(diagonal[:, 0] * jnp.sum(jnp.abs(matrix), axis=1)),
        )


class HessianEstimator(Protocol):
    """A way to get a preconditioner.

    Attributes:
        cost: The passes that one estimate takes.
        rough_cost: Those of one that is not thorough.
        effort: The time that one takes, in passes.
    """

    cost: float
    rough_cost: float
    effort: float

    def blank(self, x: Tree) -> Preconditioner:
        """The preconditioner before the first estimate."""

    def estimate(
        self,
        old: Preconditioner,
        point: Point,
        checks: jax.Array,
        thorough: jax.Array,
        feature_ratio: jax.Array,
    ) -> Preconditioner:
        """At `point`, after so many `checks`. `feature_ratio` is that of `Diagnostics`."""


def times(matrix: jax.Array | None, packed: jax.Array) -> jax.Array:
    """The product with C or with its inverse, which may be joint."""
    if matrix is None:
        return packed
    return product(matrix, packed.reshape(len(matrix), -1)).reshape(packed.shape)


def ridge_of(source: Source, psi: Psi, x: Tree) -> jax.Array | None:
    """The weight of each packed row, if ψ is a ridge."""
    if (weights := psi.ridge_weights(x)) is None:
        return None
    return source.pack(jax.tree.map(jnp.full_like, x, weights))[0].mean(axis=1)


def robust_inverse(matrix: jax.Array, least: float) -> jax.Array:
    """The inverse of a matrix whose eigenvalues should exceed `least`, as Wᵀ·W.

    W is the inverse of Cholesky's factor, built a block of rows at a time. LAPACK would fail where
    rounding has broken that bound, and on a CPU its threads go on spinning against XLA's, which
    slows the whole solve severalfold.
    """
    width, size = len(matrix), len(matrix) + -len(matrix) % BLOCK
    if width <= 2 * BLOCK:
        whitener = _whitener(matrix, least)
        return product(whitener.T, whitener)
    matrix = jnp.pad(matrix, (0, size - width))

    def extend(block: jax.Array, whitener: jax.Array) -> jax.Array:
        start = block * BLOCK
        rows = jax.lax.dynamic_slice_in_dim(matrix, start, BLOCK)
        factor = product(rows, whitener.T)
        own = jax.lax.dynamic_slice_in_dim(rows, start, BLOCK, 1) - product(factor, factor.T)
        units = jnp.arange(size) == start + jnp.arange(BLOCK)[:, None]
        rows = product(_whitener(own, least), units - product(factor, whitener))
        return jax.lax.dynamic_update_slice_in_dim(whitener, rows, start, 0)

    whitener = fori_loop(0, size // BLOCK, extend, jnp.zeros_like(matrix))[:width, :width]
    return product(whitener.T, whitener)


def _whitener(matrix: jax.Array, least: float) -> jax.Array:
    """D^(−1/2)·L⁻¹ for matrix = L·D·Lᵀ, by elimination that skips a pivot which is too small."""
    index = jnp.arange(len(matrix))

    def eliminate(j: jax.Array, work: jax.Array) -> jax.Array:
        row, column = entry(work, j, 0, keepdims=True), entry(work, j, 1, keepdims=True)
        pivot = entry(row, j, 1, keepdims=True)
        factors = jnp.where((index[:, None] > j) & (pivot > least / 2), column / pivot, 0)
        # The 1 writes L⁻¹ where the column has been cleared.
        return work - factors * (row + (index == j))

    work = fori_loop(0, len(matrix) - 1, eliminate, matrix)
    pivots = jnp.diagonal(work)
    lower = jnp.where(index == index[:, None], 1, jnp.tril(work))
    return lower * jax.lax.rsqrt(jnp.where(pivots > least / 2, pivots, 1))[:, None]
