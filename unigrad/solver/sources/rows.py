"""The `Source` of a `FiniteSum` and of a `LinearModel`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.kernels import take_rows
from unigrad._tree import Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._losses import TracedLoss
from unigrad.oracles._row_oracle import with_rows
from unigrad.oracles._rows import Reduce, Rows, weigh
from unigrad.oracles._sampling import Draw
from unigrad.oracles.disk.windows import Places, in_windows
from unigrad.oracles.protocol import FiniteOracle, Sample
from unigrad.solver.sources.frame import Frame
from unigrad.solver.sources.plain import Plain
from unigrad.solver.sources.protocol import Batches, Gradients, Number, Point

_ENDLESS = 2**31  # steps


class RowSource(Plain):
    """Its batches are stratified, and each device draws them from its own rows."""

    def __init__(self, oracle: FiniteOracle, key: jax.Array, rows: Rows) -> None:
        super().__init__(with_rows(oracle, rows), key, rows.size)
        assert isinstance(rows.loss, TracedLoss)
        self.rows, self.ties_rows, self.has_rows = (
            rows,
            rows.loss.ties_rows,
            not rows.loss.ties_rows,
        )

    def evaluate(self, x: Tree) -> Point:
        value, grad, derivatives = self.rows.full_pass(x)
        return Point(x, _tree.scalar(value, x), _tree.cast_like(grad, x), derivatives)

    def row_losses(self, x: Tree) -> jax.Array:
        if self.ties_rows:
            return super().row_losses(x)
        rows = self.rows
        return rows.fold(x, lambda batch, f: ((), weigh(f, rows.row_losses(x, batch))))[1]

    def total(self, parts: Tree, reduce: Reduce = jax.lax.psum) -> Tree:
        return self.rows.total(parts, reduce)

    def rows_drawn(self, count: int) -> int:
        shards = self.rows.shards
        return min(-(-count // shards) * shards, self.size)

    def batches(
        self, stream: Number, count: int, urn: Draw | None = None, steps: int = 1
    ) -> Batches:
        if self.rows_drawn(count) == self.size:
            return lambda _: None
        return self.rows.draws(self.salt(stream), count, urn, steps)

    def sample(self, key: jax.Array, update: Number, count: int) -> Sample:
        if not self.rows.tables:
            return super().sample(key, update, count)

        def among(_: jax.Array, size: int) -> Places:
            return lambda _: jax.random.randint(key, (count,), 0, size, jnp.int32)

        return in_windows(self.rows.tables, self.salt(0), self.size, count, _ENDLESS, among)(update)


class LinearSource(RowSource):
    """It keeps the derivatives of a pass, so an SVRG step costs one gradient."""

    rows: LinearRows
    corrected_cost = 1

    def __init__(
        self, oracle: FiniteOracle, key: jax.Array, rows: LinearRows, frame: Frame | None
    ) -> None:
        """The `rows` are in the `frame` already."""
        super().__init__(oracle, key, rows)
        self.frame = frame

    def blank(self, x: Tree) -> Point:
        return super().blank(x)._replace(derivatives=self.rows.new_table(x))

    def rows_per_width(self) -> int:
        return self.rows.features.rows_per_width()

    def corrected(self, snapshot: Point, batches: Batches, steps: int) -> Gradients:
        model = self.rows
        # All but the features, which would be a copy of the data, is gathered once an epoch.
        draws = jax.vmap(batches)(jnp.arange(steps, dtype=jnp.int32))
        by_row = model.targets, snapshot.derivatives
        gathered = draws, *jax.tree.map(lambda a: take_rows(a, draws.rows), by_row)

        def gradient(x: Tree, k: jax.Array) -> Tree:
            (rows, factors), targets, old = _tree.entries(gathered, k)
            features = model.features.take(rows)
            change = model.derivatives(x, (features, targets)) - old
            change = model.total(model.pull_back(x, features, change, factors))
            return _tree.add_scaled(snapshot.grad, 1, change)

        return gradient

    def pack(self, x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        return self.rows.pack(x)
