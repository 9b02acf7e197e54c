"""The `Source` of an oracle of which nothing more is known."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from unigrad import _tree
from unigrad._tree import Tree
from unigrad.estimators._common import control_variate
from unigrad.oracles._rows import Reduce
from unigrad.oracles._sampling import Draw, scramble
from unigrad.oracles.protocol import FiniteOracle, Sample
from unigrad.solver.sources.frame import Frame
from unigrad.solver.sources.protocol import Batches, Gradients, Number, Point

_STREAM_CHECK = 2048  # examples that stand in for all data where there is no end to them


class Plain:
    """Any oracle with `full_value` and `full_grad`. With a `size` of 1 it is never sampled."""

    exact, pass_cost, corrected_cost, has_rows, ties_rows = True, 1, 2, False, False
    frame: Frame | None = None

    def __init__(self, oracle: FiniteOracle, key: jax.Array, size: int) -> None:
        self.oracle, self.key, self.size = oracle, key, size
        self.pool = size

    def value(self, x: Tree) -> jax.Array:
        return _tree.scalar(self.oracle.full_value(x), x)

    def evaluate(self, x: Tree) -> Point:
        return Point(x, self.value(x), self.grad(x, None), None)

    def blank(self, x: Tree) -> Point:
        return Point(x, _tree.scalar(jnp.inf, x), _tree.wide_zeros(x), None)

    def row_losses(self, x: Tree) -> jax.Array:
        return self.value(x)[None]

    def total(self, parts: Tree, reduce: Reduce = jax.lax.psum) -> Tree:
        return parts

    def rows_drawn(self, count: int) -> int:
        return min(count, self.size)

    def rows_per_width(self) -> int:
        return 1

    def salt(self, stream: Number) -> jax.Array:
        return scramble(stream, scramble(self.key[0], self.key[-1]))

    def batches(
        self, stream: Number, count: int, urn: Draw | None = None, steps: int = 1
    ) -> Batches:
        if self.exact and count >= self.size:
            return lambda _: None
        key = jax.random.fold_in(self.key, stream)
        return lambda k: self.oracle.sample(jax.random.fold_in(key, k), count)

    def sample(self, key: jax.Array, update: Number, count: int) -> Sample:
        return self.oracle.sample(key, count)

    def sample_value(self, x: Tree, sample: Sample) -> jax.Array:
        return self.value(x) if sample is None else _tree.scalar(self.oracle.value(x, sample), x)

    def grad(self, x: Tree, sample: Sample) -> Tree:
        grad = self.oracle.full_grad(x) if sample is None else self.oracle.grad(x, sample)
        return _tree.cast_like(grad, x)

    def corrected(self, snapshot: Point, batches: Batches, steps: int) -> Gradients:
        def gradient(x: Tree, k: jax.Array) -> Tree:
            sample = batches(k)
            old = self.grad(snapshot.params, sample)
            return control_variate(self.grad(x, sample), old, snapshot.grad)

        return gradient

    def pack(self, x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        vector, unravel = ravel_pytree(x)
        return vector[:, None], lambda matrix: unravel(matrix[:, 0])


class Stream(Plain):
    """An oracle with no end. One fixed sample serves for the passes."""

    exact, pass_cost = False, _STREAM_CHECK

    def _check_sample(self) -> Sample:
        return self.oracle.sample(jax.random.fold_in(self.key, 2**31 - 1), _STREAM_CHECK)

    def value(self, x: Tree) -> jax.Array:
        return self.sample_value(x, self._check_sample())

    def evaluate(self, x: Tree) -> Point:
        return Point(x, self.value(x), self.grad(x, self._check_sample()), None)

    def rows_drawn(self, count: int) -> int:
        return count
