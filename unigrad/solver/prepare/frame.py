"""Coordinates in which a linear model's columns are centred, and its baseline is the origin.

An intercept is a bias, or the coefficient of a constant column, that ψ leaves free. It can take
up any shift of the other columns, so the change of coordinates touches no other coefficient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._tree import Tree, nonzero
from unigrad._xla import product
from unigrad.oracles import _matrices
from unigrad.oracles.linear_model import LinearModel
from unigrad.prox._base import Prox


class Frame(NamedTuple):
    """The user's parameters are P + lift·(base − centreᵀ·P), where P has one row a column of X.

    Attributes:
        lift: The parameters that predict 1 everywhere; zero if there is no intercept.
        centre: What is taken off each column.
        base: The baseline's prediction for each output.
        shift: What is left of the model's own shift. It has digits that `centre` has lost.
    """

    lift: jax.Array
    centre: jax.Array
    base: jax.Array
    shift: jax.Array

    @classmethod
    def of_user(cls, model: LinearModel, x: Tree) -> "Frame":
        (width, outputs), dtype = model._pack(x)[0].shape, _tree.wide_dtype(x)
        shift = jnp.zeros(model._data[0].shape[1]) if model._shift is None else model._shift
        zeros = jnp.zeros(width, dtype)
        return cls(zeros, zeros, jnp.zeros(outputs, dtype), shift.astype(dtype))

    def applied(self, model: LinearModel, x: Tree) -> LinearModel:
        return model._with(_shift=self.shift, _base=self.base.reshape(model._split(x)[0].shape[1:]))

    def to_user(self, model: LinearModel, x: Tree, sign: int = 1) -> Tree:
        packed, unpack = model._pack(x)
        moved = packed + sign * self.lift[:, None] * (self.base - product(self.centre, packed))
        return unpack(jnp.where(self.lift[:, None] == 0, packed, moved))

    def from_user(self, model: LinearModel, x: Tree) -> Tree:
        return self.to_user(model, x, -1)


def may_centre(oracle: Any, x: Tree) -> bool:
    """Whether there is a bias, or may be a constant column: that would be all shift."""
    return isinstance(oracle, LinearModel) and (
        oracle._split(x)[1] is not None or oracle._shift is not None
    )


def centred(model: LinearModel, psi: Prox, x: Tree) -> Frame:
    """The frame that centres the columns, with a `base` of zero."""
    user, (means, squares) = Frame.of_user(model, x), moments(model, x)
    columns, width = len(means), len(user.lift)
    constants = jnp.pad(
        jnp.where(squares == 0, user.shift, 0), (0, width - columns), constant_values=1
    )
    is_free = jnp.all(model._pack(jax.tree.map(jnp.logical_and, *psi._flat(x)))[0], axis=1)
    fits = is_free & (constants != 0)
    is_intercept = fits & (jnp.arange(width) == width - 1 - jnp.argmax(fits[::-1]))

    # A mean that is small beside the spread does no harm, and may be that of one outlier. A spread
    # that is lost in rounding belongs to a column that is constant where the weights are not zero.
    centre, variances = user.shift + means, squares - means**2
    is_worth = width * centre**2 > variances
    is_known = variances >= 16 * jnp.finfo(means.dtype).eps * squares
    moves = jnp.any(fits) & ~is_intercept[:columns] & is_worth & is_known
    return user._replace(
        lift=is_intercept / nonzero(constants),
        centre=jnp.pad(jnp.where(moves, centre, 0), (0, width - columns)),
        shift=jnp.where(moves, -means, user.shift),
    )


def moments(model: LinearModel, x: Tree) -> tuple[jax.Array, jax.Array]:
    """The mean and the mean square of each column, without its shift."""
    dtype = _tree.wide_dtype(x)

    def visit(batch: Tree, factors: Any) -> Any:
        features, factors = batch[0], jnp.broadcast_to(factors, len(batch[1])).astype(dtype)
        sums = _matrices.transposed_times(features, factors)
        return (sums, _matrices.column_squares(features, None, factors)), None

    means, squares = model._fold(x, visit)[0]
    return means.astype(dtype), squares.astype(dtype)
