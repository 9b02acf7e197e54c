"""The norm that `minimize` steps and measures in: an estimate B of the objective's curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from unigrad import _tree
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
        scatter: The variance of a row's slope there, over its curvature.
        padding: What C has on its diagonal that is not curvature, but keeps it from being singular.
    """

    scale: jax.Array
    matrix: jax.Array | None
    inverse: jax.Array | None
    leverage: Any = None
    urn: Draw | None = None
    origin: Tree = None
    scatter: Any = None
    padding: Any = None

    @classmethod
    def identity(cls, packed: jax.Array, *, dense: bool) -> "Metric":
        eye = jnp.eye(len(packed), dtype=packed.dtype) if dense else None
        ones = jnp.ones(len(packed), packed.dtype)
        return cls(ones, eye, eye, scatter=0 * ones[0], padding=0 * ones if dense else None)

    @classmethod
    def of(cls, curvature: jax.Array, padding: Scalar = 0) -> "Metric":
        """From a positive semi-definite matrix, or a diagonal, that may have zeros or be broken.

        `padding` is what has been added to the matrix's diagonal already.
        """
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
        padding = jitter + jnp.where(usable, padding / scale / scale, 0)
        return cls(scale, matrix, robust_inverse(matrix, jitter), padding=padding)


class Residual(NamedTuple):
    """How far a point is from the optimum, to judge by its gradient.

    Attributes:
        length: √(2δ), where δ is how far F would fall if B were its curvature.
        slope: The norm of the part of the gradient that ψ does not balance, over S.
        step: The step that would gain δ, times S.
        stiffness: The curvature, in those units, below which the search for that step has failed.
    """

    length: jax.Array
    slope: jax.Array
    step: jax.Array
    stiffness: Scalar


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

    def softened(self, packed: jax.Array) -> jax.Array:
        """B⁻¹ times a packed gradient."""
        scale, inverse = self.metric.scale[:, None], self.metric.inverse
        return (packed / scale if inverse is None else product(inverse, packed / scale)) / scale

    def size_of_terms(self, x: Tree) -> jax.Array:
        """The norm that x would have if none of its parts cancelled: what rounding goes by."""
        return self._length(self.source.pack(x)[0] * self.metric.scale[:, None], None)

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
        if isinstance(self.prox, Zero):
            packed, unpack = self.source.pack(g)
            return optax.tree.sub(x, unpack(self.softened(packed) / nonzero(coefficient)))
        if self.metric.matrix is None:
            return self.diagonal_step(x, g, coefficient)
        return self.prox._arrive(x, self._way(x, g, coefficient, closely)[0])

    def _way(self, x: Tree, g: Tree, coefficient: Scalar, closely: bool) -> tuple[Tree, jax.Array]:
        """Prox(x, g, M) − x in a dense metric; and the `stiffness` of `Residual`."""
        (packed, unpack), scale = self.source.pack(g), self.metric.scale[:, None]
        weights, rounded = self._dominant(x), self.prox._rounded(x)
        h = optax.tree.scale(coefficient, weights)

        def slope(way: Tree) -> Tree:
            z = self.source.pack(way)[0] * scale
            return unpack(packed + coefficient * scale * product(self.metric.matrix, z))

        limit = int(np.clip(_INNER_WORK / (len(packed) * packed.size), 400, _INNER_ITERATIONS))
        way, is_short = minimise_quadratic(
            lambda way, slope: self.prox._move(x, way, slope, h),
            slope,
            _tree.wide_zeros(x),
            weights,
            accuracy=0.01 if closely else 0.5,
            limit=limit if closely else limit // 8,
            offset=_tree.dot(optax.tree.mul(weights, rounded), rounded),
        )
        # In k iterations, a constant slope moves a point k²/8 steps.
        return way, is_short * 8 / limit**2 * self.source.pack(weights)[0] / scale**2

    def residual(self, point: Point) -> Residual:
        x, g = point.params, self.slope(point.params, point.grad)
        scale, packed = self.metric.scale[:, None], self.source.pack(g)[0]
        if isinstance(self.prox, Zero):
            slope = self._length(packed / scale, None)
            return Residual(self.dual_norm(g), slope, -self.softened(packed) * scale, 0)
        weights = self._dominant(x)
        way = self.prox._move(x, _tree.wide_zeros(x), g, weights)
        stiffness: Scalar = 0
        slope = self._length(self.source.pack(optax.tree.mul(weights, way))[0] / scale, None)
        if self.metric.matrix is not None:
            way, stiffness = self._way(x, g, 1, closely=True)
        step, y = self.source.pack(way)[0] * scale, self.prox._arrive(x, way)
        length = self._length(step, self.metric.matrix)
        # δ is at least length²/2, which stays accurate where the difference below does not.
        length = jnp.sqrt(jnp.maximum(2 * self.prox._decrease(x, g, y) - length**2, length**2))
        return Residual(length, slope, step, stiffness)
