"""The `Source` of a linear model whose features are on disk."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.kernels import take_rows
from unigrad._tree import Carry, Scalar, Tree
from unigrad.oracles._chunks import in_chunks, part
from unigrad.oracles._linear_rows import Batch, LinearRows
from unigrad.oracles._rows import weigh
from unigrad.oracles._sampling import Draw
from unigrad.oracles.disk.windows import at_hand, window_rows
from unigrad.oracles.protocol import FiniteOracle
from unigrad.solver.sources.frame import Frame
from unigrad.solver.sources.protocol import Batches, Gradients, Point
from unigrad.solver.sources.rows import LinearSource

_MOST_PREDICTIONS = 2**19  # for which there is room to keep some thirty numbers each
# Beyond that, neighbouring rows share their numbers. But they may be alike, so few do.
_LONGEST_RUN = 16
_RUNS_A_COLUMN = 16  # in a summary, so that it does not miss a column which few rows have


class DiskSource(LinearSource):
    """It reads an epoch's rows at once if they fit a window, and else as each step needs them."""

    def value(self, x: Tree) -> jax.Array:
        return self.rows.mean_on_disk(x, self.rows.losses)

    def corrected(self, snapshot: Point, batches: Batches, steps: int) -> Gradients:
        model, count = self.rows, len(jax.eval_shape(batches, 0).rows)

        def read(k: jax.Array) -> tuple[Draw, Batch]:
            drawn = batches(k)
            return drawn, model.take(drawn.rows)

        is_one_window = steps * count <= window_rows(model.tables)
        everything = jax.vmap(read)(jnp.arange(steps)) if is_one_window else None

        def gradient(x: Tree, k: jax.Array) -> Tree:
            drawn, batch = read(k) if everything is None else _tree.entries(everything, k)
            change = model.derivatives(x, batch) - self._remembered(snapshot, drawn.rows, batch)
            change = model.pull_back(x, batch[0], change, drawn.factors)
            return _tree.add_scaled(snapshot.grad, 1, change)

        return gradient

    def _remembered(self, snapshot: Point, rows: jax.Array, batch: Batch) -> jax.Array:
        return take_rows(snapshot.derivatives, rows)


class LeanSource(DiskSource):
    """It keeps nothing for each row. What needs that is done on a weighted sample, a `summary`.

    For `derivatives`, its points have the sum of their sizes in each `run` of rows.
    """

    corrected_cost = 2

    def __init__(
        self, oracle: FiniteOracle, key: jax.Array, rows: LinearRows, frame: Frame | None
    ) -> None:
        super().__init__(oracle, key, rows, frame)
        self.pool = window_rows(rows.tables)
        longest = min(max(self.pool // (_RUNS_A_COLUMN * rows.features.shape[1]), 1), _LONGEST_RUN)
        wanted = 2 ** ((rows.size - 1) // _MOST_PREDICTIONS).bit_length()
        self.run = min(wanted, 2 ** (longest.bit_length() - 1))

    @classmethod
    def of(cls, source: LinearSource) -> "LeanSource":
        return cls(source.oracle, source.key, source.rows, source.frame)

    def run_sums(self, by_row: jax.Array) -> jax.Array:
        return jnp.pad(by_row, (0, -len(by_row) % self.run)).reshape(-1, self.run).sum(axis=1)

    def by_runs(self, x: Tree, visit: Callable[[Batch, Scalar], Carry]) -> Carry:
        """`Rows.fold`, with the second result summed over each run."""
        model, run = self.rows, self.run

        def chunk(start: jax.Array | int, length: int) -> Carry:
            sums, by_row = visit(model.slice(start, length), part(model.factors, start, length))
            return sums, self.run_sums(by_row)

        return in_chunks(self.size, max(model.chunk_rows(x) // run, 1) * run, chunk)

    def evaluate(self, x: Tree) -> Point:
        def visit(batch: Batch, factors: Scalar) -> Carry:
            value, grad, slopes = self.rows.sums(x, batch, factors)
            return (value, grad), weigh(factors, jnp.abs(slopes).reshape(len(slopes), -1).sum(1))

        (value, grad), slopes = self.by_runs(x, visit)
        return Point(x, _tree.scalar(value, x), _tree.cast_like(grad, x), slopes)

    def blank(self, x: Tree) -> Point:
        slopes = jnp.zeros(-(-self.size // self.run), _tree.wide_dtype(x))
        return super().blank(x)._replace(derivatives=slopes)

    def _remembered(self, snapshot: Point, rows: jax.Array, batch: Batch) -> jax.Array:
        return self.rows.derivatives(snapshot.params, batch)

    def summary(self, drawn: Draw) -> LinearSource:
        """These rows in memory, weighted by their factors, whose mean is about 1."""
        rows, none = drawn.rows, jnp.zeros(0, jnp.int32)
        data = self.rows.take(rows + at_hand(self.rows.tables, rows, lambda: (rows, none)))
        weights = jnp.asarray(drawn.factors)
        model = dataclasses.replace(
            self.rows, data=data, weights=weights, size=len(rows), known_moments=None
        )
        return LinearSource(self.oracle, self.key, model, self.frame)


def is_too_long(model: LinearRows, x: Tree) -> bool:
    """Whether it is on disk, and has so many rows that a few numbers for each are a burden."""
    if not model.tables or model.size <= 2 * window_rows(model.tables):
        return False
    return model.size * math.prod(model.output_shape(x)) > _MOST_PREDICTIONS
