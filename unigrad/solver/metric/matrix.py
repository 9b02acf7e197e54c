"""The norm that `minimize` steps and measures in: an estimate B of the objective's curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from unigrad._jax.kernels import product, quick_max
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.oracles._sampling import Draw
from unigrad.prox._splitting import Curvature, Linear
from unigrad.solver.metric.inverse import robust_inverse


class Metric(NamedTuple):
    """B = S·C·S, with S diagonal. C is None, for the identity, or has a unit diagonal.

    Attributes:
        scale: The diagonal of S.
        matrix: C.
        inverse: C⁻¹.
        padding: What C has on its diagonal that is not curvature, but keeps it from being singular.
        scatter: The variance of a row's slope there, over its curvature.
        origin: The point where all this was measured.
        leverage: For a linear model, each row's squared norm once the features are scaled.
            `SummaryGauge` has one for each run of rows.
        urn: For a linear model, the rows to draw batches from.
    """

    scale: jax.Array
    matrix: jax.Array | None
    inverse: jax.Array | None
    padding: jax.Array | None
    scatter: jax.Array
    origin: Tree = None
    leverage: jax.Array | None = None
    urn: Draw | None = None

    @classmethod
    def identity(cls, packed: jax.Array, *, dense: bool) -> "Metric":
        eye = jnp.eye(len(packed), dtype=packed.dtype) if dense else None
        ones = jnp.ones(len(packed), packed.dtype)
        return cls(
            ones, eye, eye, jnp.zeros_like(ones) if dense else None, jnp.zeros((), ones.dtype)
        )

    @classmethod
    def of(cls, curvature: jax.Array, padding: Scalar = 0) -> "Metric":
        """From a positive semi-definite matrix, or a diagonal, that may have zeros or be broken.

        `padding` is what has been added to the matrix's diagonal already. The gauge adds the rest.
        """
        eye = None if curvature.ndim == 1 else jnp.eye(len(curvature), dtype=bool)
        diagonal = curvature if eye is None else jnp.diagonal(curvature)
        usable = jnp.isfinite(diagonal) & (diagonal > 0)
        scale = jnp.sqrt(
            jnp.where(usable, diagonal, nonzero(quick_max(jnp.where(usable, diagonal, 0))))
        )
        unknown = jnp.full((), jnp.nan, scale.dtype)
        if eye is None:
            return cls(scale, None, None, None, unknown)
        # Just enough on the diagonal to outweigh the rounding of the rest.
        jitter = max(8 * float(jnp.finfo(scale.dtype).eps) * len(scale) ** 0.5, 1e-12)
        couplings = jnp.nan_to_num(curvature / scale / scale[:, None], nan=0, posinf=0, neginf=0)
        matrix = jnp.where(eye, 1 + jitter, couplings)
        padding = jitter + jnp.where(usable, padding / scale / scale, 0)
        return cls(scale, matrix, robust_inverse(matrix, jitter), padding, unknown)

    def softened(self, packed: jax.Array) -> jax.Array:
        """B⁻¹ times a packed gradient."""
        scale, inverse = self.scale[:, None], self.inverse
        return (packed / scale if inverse is None else product(inverse, packed / scale)) / scale

    def curvature(self, coefficient: Scalar) -> Curvature:
        """M·B."""
        scale, matrix = self.scale[:, None], self.matrix
        diagonal = coefficient * scale**2
        if matrix is None or self.inverse is None:
            return Curvature.diagonal(diagonal)

        def resolver(stiffness: jax.Array) -> Linear:
            factor = cho_factor(matrix + jnp.diag(stiffness / diagonal[:, 0]), lower=True)
            return lambda r: cho_solve(factor, r / scale) / (coefficient * scale)

        return Curvature(
            lambda v: coefficient * scale * product(matrix, scale * v),
            lambda r: self.softened(r) / coefficient,
            resolver,
            jnp.min(diagonal[:, 0] / jnp.diagonal(self.inverse)),
            jnp.max(diagonal[:, 0] * jnp.sum(jnp.abs(matrix), axis=1)),
        )
