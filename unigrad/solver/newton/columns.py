"""Some columns of a linear model's X, with the bias as a last column of ones."""

import jax
import jax.numpy as jnp

from unigrad._jax.kernels import product, quick_sum, take_rows, transposed_product
from unigrad._tree import Scalar, Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._rows import weigh
from unigrad.oracles.disk.windows import WINDOW
from unigrad.oracles.features.protocol import Features

_WORTH_A_COPY = 1 / 8  # the share of a pass, below which the columns are gathered once


class Columns:
    """The `chosen` ones, or all. Arrays with a row for each row of X have a column an output.

    Attributes:
        share: The part of a pass that a product with them takes.
    """

    def __init__(self, model: LinearRows, x: Tree, chosen: jax.Array | None = None) -> None:
        self.model, self._x, self._chosen = model, x, chosen
        self._packed, self._unpack = model.pack(x)
        self.count = len(self._packed if chosen is None else chosen)
        share = model.local_size * self.count / model.features.product_work()
        has_room = not model.tables or model.local_size * self.count <= WINDOW
        is_gathered = chosen is not None and share < _WORTH_A_COPY and has_room
        self._block = self.dense(model.features) if is_gathered else None
        self.share = 1 if self._block is None else share

    def of(self, packed: jax.Array) -> jax.Array:
        """Their part of something that has a row for every column."""
        return packed if self._chosen is None else take_rows(packed, self._chosen)

    def into(self, packed: jax.Array, part: jax.Array) -> jax.Array:
        """The inverse of `of`."""
        return part if self._chosen is None else packed.at[self._chosen].set(part)

    def times(self, v: jax.Array) -> jax.Array:
        """How the predictions change with these parameters."""
        if self._block is not None:
            return product(self._block, v)
        way = self._unpack(self.into(jnp.zeros_like(self._packed), v))
        moves = self.model.without_base().predictions(way)
        return moves.reshape(len(moves), -1).astype(v.dtype)

    def pull(self, slopes: jax.Array) -> jax.Array:
        """The gradient that the rows' slopes add up to."""
        model = self.model
        if self._block is not None:
            return model.total(transposed_product(self._block, weigh(model.factors, slopes)))
        slopes = slopes.reshape(len(slopes), *model.output_shape(self._x))
        grad = model.total(model.pull_back(self._x, model.features, slopes, model.factors))
        return self.of(model.pack(grad)[0])

    def rows(self, rows: jax.Array | None = None) -> jax.Array:
        """These rows of them, or all, as an array."""
        if self._block is not None:
            return self._block if rows is None else take_rows(self._block, rows)
        return self.dense(self.model.features if rows is None else self.model.features.take(rows))

    def dense(self, features: Features) -> jax.Array:
        chosen, shift, width = self._chosen, self.model.shift, features.shape[1]
        X = features.to_dense() if chosen is None else features.some_columns(chosen)
        X = X.astype(self._packed.dtype)
        if shift is not None:
            X += (shift if chosen is None else take_rows(jnp.asarray(shift), chosen))[None].astype(
                X.dtype
            )
        if chosen is None:
            return jnp.pad(X, ((0, 0), (0, self.count - width)), constant_values=1)
        return jnp.where(chosen[None] == width, 1, X)


def row_mean(model: LinearRows, entries: Scalar) -> jax.Array:
    """The weighted mean over the rows, of the sum over the outputs."""
    return model.total(quick_sum(weigh(model.factors, jnp.asarray(entries))))
