"""What a linear model has for each row besides its features: targets, and perhaps an offset."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._tree import Array, Tree
from unigrad.oracles import _arrays


class Shifted(NamedTuple):
    """Targets with an offset. To a solver it is only another part of the row's loss."""

    y: Tree
    offset: Array


def parts(targets: Tree) -> tuple[Tree, Array | None]:
    """The user's `y` and `offset`."""
    return targets if isinstance(targets, Shifted) else (targets, None)


def read(y: Tree, offset: object, rows: int) -> Tree:
    """With all their digits. A sequence with one item a row is an array, and not a pytree."""
    if type(y) in (list, tuple) and len(y) == rows:
        y = _arrays.read("y", y)
    y = _arrays.each_array(_arrays.read, "y", y)
    if not jax.tree.leaves(y):
        raise ValueError("`y` holds no array. Pass one target a row; zeros if the loss needs none.")
    return y if offset is None else Shifted(y, _arrays.read("offset", offset))


def each(convert: Callable[[str, Array], Tree], targets: Tree) -> Tree:
    """`convert(its name, array)` for each array."""
    y, offset = parts(targets)
    y = _arrays.each_array(convert, "y", y)
    return y if offset is None else Shifted(y, convert("offset", offset))


def moved(predictions: Array, offset: Array | None) -> Array:
    """An offset with one number a row moves all its outputs."""
    if offset is None:
        return predictions
    if offset.shape[1:] not in ((), predictions.shape[1:]):
        raise ValueError(
            f"`offset` has rows of shape {offset.shape[1:]}, but the predictions have "
            f"{predictions.shape[1:]}. Pass one number a row, or one for each prediction."
        )
    return predictions + offset.reshape(offset.shape + (1,) * (predictions.ndim - offset.ndim))


@dataclasses.dataclass(frozen=True)
class OfPredictions:
    """A loss on predictions, as one on batches of (predictions, targets)."""

    loss: Callable[[Tree, Tree], jax.Array]

    def __call__(self, _: None, batch: Tree) -> jax.Array:
        y, offset = parts(batch[1])
        return self.loss(jnp.asarray(moved(batch[0], offset)), y)
