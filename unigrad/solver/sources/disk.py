"""The `Source` of a linear model whose features are on disk."""

import dataclasses
import math

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._tree import Tree
from unigrad._xla import take_rows
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._sampling import Draw
from unigrad.oracles.disk.windows import at_hand, window_rows
from unigrad.oracles.protocol import FiniteOracle
from unigrad.solver.sources.frame import Frame
from unigrad.solver.sources.protocol import Batches, Gradients, Point
from unigrad.solver.sources.rows import LinearSource

_MOST_PREDICTIONS = 2**19  # for which there is room to keep some thirty numbers each


class DiskSource(LinearSource):
    """It draws each batch only when it is needed, as its window has to be read first."""

    def corrected(self, snapshot: Point, batches: Batches, steps: int) -> Gradients:
        model = self.rows

        def gradient(x: Tree, k: jax.Array) -> Tree:
            rows, factors = batches(k)
            batch = model.take(rows)
            if snapshot.derivatives is None:
                old = model.derivatives(snapshot.params, batch)
            else:
                old = take_rows(snapshot.derivatives, rows)
            change = model.pull_back(x, batch[0], model.derivatives(x, batch) - old, factors)
            return _tree.add_scaled(snapshot.grad, 1, change)

        return gradient


class LeanSource(DiskSource):
    """It keeps nothing for each row. What needs that is done on a weighted sample, a `summary`."""

    corrected_cost = 2

    def __init__(
        self, oracle: FiniteOracle, key: jax.Array, rows: LinearRows, frame: Frame | None
    ) -> None:
        super().__init__(oracle, key, rows, frame)
        self.pool = window_rows(rows.tables)

    @classmethod
    def of(cls, source: LinearSource) -> "LeanSource":
        return cls(source.oracle, source.key, source.rows, source.frame)

    def evaluate(self, x: Tree) -> Point:
        return super().evaluate(x)._replace(derivatives=None)

    def blank(self, x: Tree) -> Point:
        return super().blank(x)._replace(derivatives=None)

    def summary(self, drawn: Draw) -> LinearSource:
        """These rows in memory, weighted by their factors, whose mean is about 1."""
        rows, none = drawn.rows, jnp.zeros(0, jnp.int32)
        data = self.rows.take(rows + at_hand(self.rows.tables, rows, lambda: (rows, none)))
        weights = jnp.asarray(drawn.factors)
        model = dataclasses.replace(self.rows, data=data, weights=weights, size=len(rows))
        return LinearSource(self.oracle, self.key, model, self.frame)


def is_too_long(model: LinearRows, x: Tree) -> bool:
    """Whether it is on disk, and has so many rows that a few numbers for each are a burden."""
    if not model.tables or model.size <= 2 * window_rows(model.tables):
        return False
    return model.size * math.prod(model.output_shape(x)) > _MOST_PREDICTIONS
