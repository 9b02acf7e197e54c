"""f as a plain function or a `FiniteSum`, known by its gradient and its Hessian-vector products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from unigrad import _tree
from unigrad._tree import Tree
from unigrad.oracles._losses import TracedLoss
from unigrad.oracles._row_oracle import rows_of
from unigrad.oracles.protocol import FiniteOracle, Oracle
from unigrad.solver.backends import Array, Backend, NumpyBackend, or_one
from unigrad.solver.model import float64
from unigrad.solver.model.packing import Packing

# A kink is a change of the directional derivative that the curvature does not explain, and that
# outlasts so many bisections at this share of the whole change.
KINK_BISECTIONS, MIN_KINK_SHARE = 40, 1e-8


class Evaluation(NamedTuple):
    """What one pass gives, at a point and along a direction v.

    Attributes:
        losses: Each row's loss. A plain function is one row.
        hessian_product: ∇²f·v.
        row_derivatives: The derivative of each row's loss along v.
    """

    losses: Array
    gradient: Array
    hessian_product: Array
    row_derivatives: Array


def _row_losses(loss: TracedLoss | FiniteOracle, params: Tree, batch: Tree) -> Array:
    if not isinstance(loss, TracedLoss):
        return loss.full_value(params)[None]
    return loss.mean(params, batch)[None] if loss.ties_rows else loss.rows(params, batch)


def function_derivatives(
    loss: TracedLoss | FiniteOracle, batch: Tree, weights: Array, params: Tree, v: Tree
) -> Evaluation:
    """The `Evaluation` of one chunk of rows.

    ⟨∇f, v⟩ is linear in the weights, so its gradient in them gives each row's derivative along v.
    """

    def value(params: Tree, weights: Array) -> tuple[Array, Array]:
        losses = _row_losses(loss, params, batch).astype(weights.dtype)
        return jnp.sum(weights * losses), losses

    def along_v(params: Tree, weights: Array) -> tuple[Array, Tree]:
        gradient, losses = jax.grad(value, has_aux=True)(params, weights)
        return _tree.dot(gradient, v), (losses, gradient)

    (product, rows), (losses, gradient) = jax.grad(along_v, (0, 1), has_aux=True)(params, weights)
    return Evaluation(losses, gradient, product, rows)


class Function:
    """f(x) = Σᵢ weightsᵢ·lossᵢ(x). A loss that ties its rows together counts as one row."""

    def __init__(self, backend: Backend, oracle: Oracle, packing: Packing) -> None:
        self.backend, self._packing, xp, rows = backend, packing, backend.xp, rows_of(oracle)
        loss: Tree = oracle if rows is None else rows.loss
        data = None if rows is None else rows.data
        self.size = 1 if rows is None or loss.ties_rows else rows.size
        weights = xp.ones(self.size, backend.dtype)
        if isinstance(backend, NumpyBackend):
            data = jax.tree.map(float64.widened, data)
        if rows is not None and rows.weights is not None:
            weights = xp.asarray(rows.weights, backend.dtype)
            # Zero times an overflowed gradient is NaN, so a row that counts stands in for the rest.
            kept = xp.where(weights > 0, xp.arange(self.size), xp.argmax(weights))
            data = jax.tree.map(lambda array: array[kept], data)
        self.weights = weights / weights.sum()

        self._chunks = [(data, self.weights)]
        self._program: Callable[..., Evaluation] = lambda *rest: function_derivatives(loss, *rest)
        if isinstance(backend, NumpyBackend):
            self._chunks = self._chunks if self.size == 1 else _chunks(data, self.weights)
            zeros = packing.unpack(np.zeros((packing.width, 1)))
            examples = *self._chunks[0], zeros, zeros
            self._program = float64.compiled(function_derivatives, loss, *examples)

    def evaluate(self, x: Array, v: Array) -> Evaluation:
        """Takes a pass at x, with the derivatives along v."""
        params, direction = self._packing.unpack(x), self._packing.unpack(v)
        parts = [self._program(*chunk, params, direction) for chunk in self._chunks]
        parts = jax.tree.map(self.backend.xp.asarray, parts)
        losses, gradients, products, rows = zip(*parts, strict=True)
        return Evaluation(
            self.backend.xp.concatenate(losses)[: self.size],
            sum(map(self._packing.pack, gradients)),
            sum(map(self._packing.pack, products)),
            self.backend.xp.concatenate(rows)[: self.size],
        )

    def mean(self, rows: Array) -> Array:
        return self.backend.sum(self.weights * rows)

    def row_losses(self, x: Array) -> Array:
        return self.evaluate(x, x).losses

    def value(self, x: Array) -> Array:
        return self.mean(self.row_losses(x))


def _chunks(data: Tree, weights: np.ndarray) -> list[tuple[Tree, np.ndarray]]:
    length = float64.bucket_for(len(weights), sum(leaf[0].size for leaf in jax.tree.leaves(data)))
    padded = float64.chunked(np.pad(weights, (0, -len(weights) % length)), length)
    return list(zip(float64.chunked(data, length), padded, strict=True))


def has_kinks(f: Function, x: np.ndarray) -> bool:
    """Whether the gradient is seen to jump on a line through x. It is for the NumPy backend.

    Over an interval of length h, the trapezoid rule explains the change of a smooth function's
    first derivative by its second to O(h³). So bisection that follows the larger unexplained part
    soon loses it, unless it has found a kink.
    """
    here = f.evaluate(x, x)
    squares = np.sum(here.gradient**2)
    # Polyak's step for F* = 0 gives the line a length. A random part meets the kinks at zero.
    v = -here.gradient * or_one(2 * f.mean(abs(here.losses))) / or_one(squares)
    v += or_one(np.mean(abs(v))) / 10 * np.random.default_rng(0).normal(size=v.shape)

    def at(t: float) -> np.ndarray:
        found = f.evaluate(x + t * v, v)
        return np.array([t, np.sum(found.gradient * v), np.sum(found.hessian_product * v)])

    def unexplained(ends: tuple[np.ndarray, np.ndarray]) -> float:
        (length, change, _), curvature = ends[1] - ends[0], (ends[0][2] + ends[1][2]) / 2
        return abs(change - length * curvature)

    # The ends must be within the domain of f.
    lines = ((at(-length / 3), at(length)) for length in 8.0 ** -np.arange(16))
    if (ends := next((e for e in lines if np.isfinite(e).all()), None)) is None:
        return False
    least = MIN_KINK_SHARE * (abs(ends[0][1]) + abs(ends[1][1]))
    for _ in range(KINK_BISECTIONS):
        if not unexplained(ends) > least:
            return False
        middle = at((ends[0][0] + ends[1][0]) / 2)
        ends = max((ends[0], middle), (middle, ends[1]), key=unexplained)
    return True
