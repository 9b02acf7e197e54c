"""The norm that `minimize` steps and measures in: an estimate B of the objective's curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from unigrad._tree import Scalar, Tree, nonzero
from unigrad._xla import product, short_sum
from unigrad.oracles._sampling import Draw
from unigrad.prox._base import Prox, Zero
from unigrad.prox._quadratic import minimise_quadratic
from unigrad.solver.inverse import robust_inverse
from unigrad.solver.sources import Point, Source

# Multiply-adds, and iterations, that one step in a dense metric may spend on a nonsmooth ψ.
_INNER_WORK, _INNER_ITERATIONS = 1e8, 4000


class Metric(NamedTuple):
    """B = S·C·S, with S diagonal. C is None, for the identity, or has a unit diagonal.

    Attributes:
        scale: The diagonal of S.
        matrix: C.
        inverse: C⁻¹.
        leverage: For a linear model, each row's squared norm once the features are scaled.
        urn: For a linear model, the rows to draw batches from.
        origin: The point where all this was measured.
    """

    scale: jax.Array
    matrix: jax.Array | None
    inverse: jax.Array | None
    leverage: Any = None
    urn: Draw | None = None
    origin: Tree = None

    @classmethod
    def identity(cls, packed: jax.Array, *, dense: bool) -> "Metric":
        eye = jnp.eye(len(packed), dtype=packed.dtype) if dense else None
        return cls(jnp.ones(len(packed), packed.dtype), eye, eye)

    @classmethod
    def of(cls, curvature: jax.Array) -> "Metric":
        """From a positive semi-definite matrix, or a diagonal, that may have zeros or be broken."""
        eye = None if curvature.ndim == 1 else jnp.eye(len(curvature), dtype=bool)
        diagonal = curvature if eye is None else jnp.diagonal(curvature)
        usable = jnp.isfinite(diagonal) & (diagonal > 0)
        scale = jnp.sqrt(
            jnp.where(usable, diagonal, nonzero(jnp.max(jnp.where(usable, diagonal, 0))))
        )
        if eye is None:
            return cls(scale, None, None)
        # Just enough on the diagonal to outweigh the rounding of the rest.
        jitter = max(8 * float(jnp.finfo(scale.dtype).eps) * len(scale) ** 0.5, 1e-12)
        couplings = jnp.nan_to_num(curvature / scale / scale[:, None], nan=0, posinf=0, neginf=0)
        matrix = jnp.where(eye, 1 + jitter, couplings)
        return cls(scale, matrix, robust_inverse(matrix, jitter))


class Landscape:
    """F in a metric: its norms and its proximal step, as the universal methods need them.

    A ridge penalty moves from ψ into the gradient. That leaves a plain step, in any metric.
    """

    def __init__(self, source: Source, psi: Prox, metric: Metric, x: Tree) -> None:
        self.source, self.psi, self.metric = source, psi, metric
        self.ridge = psi._ridge_weights(x)
        self.prox = psi if self.ridge is None else Zero()

    def slope(self, x: Tree, g: Tree) -> Tree:
        """The gradient of the part of F that `step` does not deal with itself."""
        if self.ridge is None:
            return self.psi._movable(g)
        return jax.tree.map(lambda g, weight, x: g + weight * x, g, self.ridge, x)

    def _length(self, z: jax.Array, matrix: jax.Array | None) -> jax.Array:
        return jnp.sqrt(jnp.abs(short_sum(z * (z if matrix is None else product(matrix, z)))))

    def distance(self, x: Tree, y: Tree) -> jax.Array:
        z = self.source.pack(optax.tree.sub(x, y))[0] * self.metric.scale[:, None]
        return self._length(z, self.metric.matrix)

    def dual_norm(self, g: Tree) -> jax.Array:
        z = self.source.pack(g)[0] / self.metric.scale[:, None]
        return self._length(z, self.metric.inverse)

    def dual_distance(self, g: Tree, h: Tree) -> jax.Array:
        return self.dual_norm(optax.tree.sub(g, h))

    def _dominant(self, x: Tree) -> Tree:
        """A diagonal that dominates B, by Gershgorin's theorem, and that ψ can step in."""
        (packed, unpack), (scale, matrix) = self.source.pack(x), self.metric[:2]
        bound = scale**2 * (1 if matrix is None else jnp.sum(jnp.abs(matrix), axis=1))
        if not self.prox._takes_any_metric():
            bound = jnp.max(bound, keepdims=True)
        return unpack(jnp.broadcast_to(bound[:, None], packed.shape))

    def diagonal_step(self, x: Tree, g: Tree, coefficient: Scalar) -> Tree:
        return self.prox.step(x, g, coefficient, self._dominant(x))

    def step(self, x: Tree, g: Tree, coefficient: Scalar, closely: bool = False) -> Tree:
        """Prox(x, g, M). In a dense metric a nonsmooth ψ takes iterations."""
        (packed, unpack), (scale, matrix, inverse) = self.source.pack(g), self.metric[:3]
        scale = scale[:, None]
        if isinstance(self.prox, Zero):
            z = packed / scale
            z = z if inverse is None else product(inverse, z)
            return optax.tree.sub(x, unpack(z / scale / nonzero(coefficient)))
        if matrix is None:
            return self.diagonal_step(x, g, coefficient)

        def slope(y: Tree) -> Tree:
            z = self.source.pack(optax.tree.sub(y, x))[0] * scale
            return unpack(packed + coefficient * scale * product(matrix, z))

        weights = self._dominant(x)
        limit = int(np.clip(_INNER_WORK / (len(packed) * packed.size), 400, _INNER_ITERATIONS))
        return minimise_quadratic(
            lambda y, slope: self.prox.step(y, slope, coefficient, weights),
            slope,
            x,
            weights,
            accuracy=0.01 if closely else 0.5,
            limit=limit if closely else limit // 8,
        )

    def residual(self, point: Point) -> jax.Array:
        """√(2δ), where δ is how far F would fall if B were its curvature. Zero at the optimum."""
        x, g = point.params, self.slope(point.params, point.grad)
        if isinstance(self.prox, Zero):
            return self.dual_norm(g)
        y = self.step(x, g, 1, closely=True)
        length = self.distance(y, x)
        # δ is at least length²/2, which stays accurate where the difference below does not.
        return jnp.sqrt(jnp.maximum(2 * self.prox._decrease(x, g, y) - length**2, length**2))
