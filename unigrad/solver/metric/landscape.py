"""F in a metric: its norms, its proximal step and its residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from unigrad import _tree
from unigrad._jax.kernels import product, quick_sum
from unigrad._tree import Carry, Scalar, Tree, nonzero
from unigrad.prox._base import Zero
from unigrad.prox._quadratic import minimise_quadratic
from unigrad.prox._splitting import split_step
from unigrad.prox.protocol import Psi
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.sources.protocol import Point, Source

# In a dense metric a nonsmooth ψ takes iterations. These are the multiply-adds that a close step
# may spend, the range of its iterations, and its accuracy. A step on a noisy gradient needs less.
_INNER_WORK, _FEWEST_ITERATIONS, _MOST_ITERATIONS, _CLOSE = 1e8, 400, 4000, 0.01
_ROUGH, _ROUGH_SAVING = 0.5, 8
_MOST_RUNS, _ROUGH_SPLIT = 200, 0.1  # likewise, for a ψ that has only its Euclidean step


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
    """The `Space` that the default method steps in.

    A ridge penalty moves from ψ into the gradient. That leaves a plain step, in any metric.
    """

    def __init__(self, source: Source, psi: Psi, metric: Metric, x: Tree) -> None:
        self.source, self.psi, self.metric = source, psi, metric
        self.ridge = psi.ridge_weights(x)
        self.prox: Psi = psi if self.ridge is None else Zero()
        self.is_smooth = self.ridge is not None

    def height(self, point: Point) -> jax.Array:
        """F."""
        return point.value + self.psi.penalty(point.params)

    def slope(self, x: Tree, g: Tree) -> Tree:
        """The gradient of the part of F that `step` does not deal with itself."""
        if self.ridge is None:
            return self.psi.movable(g)
        return jax.tree.map(lambda g, weight, x: g + weight * x, g, self.ridge, x)

    def _length(self, z: jax.Array, matrix: jax.Array | None) -> jax.Array:
        return jnp.sqrt(jnp.abs(quick_sum(z * (z if matrix is None else product(matrix, z)))))

    def distance(self, x: Tree, y: Tree) -> jax.Array:
        z = self.source.pack(optax.tree.sub(x, y))[0] * self.metric.scale[:, None]
        return self._length(z, self.metric.matrix)

    def dual_norm(self, g: Tree) -> jax.Array:
        z = self.source.pack(g)[0] / self.metric.scale[:, None]
        return self._length(z, self.metric.inverse)

    def dual_distance(self, g: Tree, h: Tree) -> jax.Array:
        return self.dual_norm(optax.tree.sub(g, h))

    def size_of_terms(self, x: Tree) -> jax.Array:
        """The norm that x would have if none of its parts cancelled: what rounding goes by."""
        return self._length(self.source.pack(x)[0] * self.metric.scale[:, None], None)

    def _dominant(self, x: Tree) -> Tree:
        """A diagonal that dominates B, by Gershgorin's theorem, and that ψ can step in."""
        (packed, unpack), (scale, matrix) = self.source.pack(x), self.metric[:2]
        bound = scale**2 * (1 if matrix is None else jnp.sum(jnp.abs(matrix), axis=1))
        if not self.prox.takes_any_metric():
            bound = jnp.max(bound, keepdims=True)
        return unpack(jnp.broadcast_to(bound[:, None], packed.shape))

    def diagonal_step(self, x: Tree, g: Tree, coefficient: Scalar) -> Tree:
        return self.prox.step(x, g, coefficient, self._dominant(x))

    def step(self, x: Tree, g: Tree, coefficient: Scalar, closely: bool = False) -> Tree:
        """Prox(x, g, M). In a dense metric a nonsmooth ψ takes iterations."""
        if self.is_smooth:
            packed, unpack = self.source.pack(g)
            return optax.tree.sub(x, unpack(self.metric.softened(packed) / nonzero(coefficient)))
        if not self.prox.takes_any_metric():
            return self._split(x, g, nonzero(coefficient), closely)[0]
        if self.metric.matrix is None:
            return self.diagonal_step(x, g, coefficient)
        return self.prox.arrive(x, self._way(x, g, coefficient, closely)[0])

    def _split(self, x: Tree, g: Tree, coefficient: Scalar, closely: bool) -> Carry:
        """Prox(x, g, M) from Euclidean steps alone; and a bound on its error, times √M."""
        (packed, unpack), frozen = self.source.pack(x), optax.tree.sub(x, self.prox.movable(x))

        def shrink(v: jax.Array, t: jax.Array) -> jax.Array:
            start = optax.tree.add(frozen, self.prox.movable(unpack(v)))
            return self.source.pack(self.prox.step(start, _tree.wide_zeros(x), 1 / t))[0]

        accuracy, limit = (_CLOSE, _MOST_RUNS) if closely else (_ROUGH_SPLIT, _MOST_RUNS // 4)
        curvature = self.metric.curvature(_tree.scalar(coefficient, x))
        y, miss = split_step(shrink, packed, self.source.pack(g)[0], curvature, accuracy, limit)
        return unpack(y), miss

    def _way(self, x: Tree, g: Tree, coefficient: Scalar, closely: bool) -> tuple[Tree, jax.Array]:
        """Prox(x, g, M) − x in a dense metric; and the `stiffness` of `Residual`."""
        (packed, unpack), scale = self.source.pack(g), self.metric.scale[:, None]
        weights, rounded, matrix = self._dominant(x), self.prox.rounded(x), self.metric.matrix
        assert matrix is not None
        h = optax.tree.scale(coefficient, weights)

        def slope(way: Tree) -> Tree:
            z = self.source.pack(way)[0] * scale
            return unpack(packed + coefficient * scale * product(matrix, z))

        affordable = _INNER_WORK / (len(packed) * packed.size)
        limit = int(np.clip(affordable, _FEWEST_ITERATIONS, _MOST_ITERATIONS))
        way, is_short = minimise_quadratic(
            lambda way, slope: self.prox.move(x, way, slope, h),
            slope,
            _tree.wide_zeros(x),
            weights,
            accuracy=_CLOSE if closely else _ROUGH,
            limit=limit if closely else limit // _ROUGH_SAVING,
            offset=_tree.dot(optax.tree.mul(weights, rounded), rounded),
        )
        # In k iterations, a constant slope moves a point k²/8 steps.
        return way, is_short * 8 / limit**2 * self.source.pack(weights)[0] / scale**2

    def residual(self, point: Point) -> Residual:
        x, g = point.params, self.slope(point.params, point.grad)
        scale, packed = self.metric.scale[:, None], self.source.pack(g)[0]
        if self.is_smooth:
            slope = self._length(packed / scale, None)
            return Residual(self.dual_norm(g), slope, -self.metric.softened(packed) * scale, 0)
        stiffness: Scalar = 0
        if self.prox.takes_any_metric():
            weights, miss = self._dominant(x), 0
            way = self.prox.move(x, _tree.wide_zeros(x), g, weights)
            slope = self._length(self.source.pack(optax.tree.mul(weights, way))[0] / scale, None)
            if self.metric.matrix is not None:
                way, stiffness = self._way(x, g, 1, closely=True)
            y = self.prox.arrive(x, way)
        else:
            y, miss = self._split(x, g, 1, closely=True)
            way = optax.tree.sub(y, x)
            bent = self.metric.curvature(1).times(self.source.pack(way)[0])
            slope = self._length(bent / scale, None) + miss
        step = self.source.pack(way)[0] * scale
        length = self._length(step, self.metric.matrix)
        # δ is at least length²/2, which stays accurate where the difference below does not.
        length = jnp.sqrt(jnp.maximum(2 * self.prox.decrease(x, g, y) - length**2, length**2))
        return Residual(length + miss, slope, step, stiffness)
