"""Passes over a data loader, which compiled programs make through a callback."""

import itertools
import operator
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._tree import Tree
from unigrad.oracles import _arrays, _words
from unigrad.oracles._sampling import MOST_ROWS

NEW_PASS = 0  # In place of a pass's number, it asks for one to be started.


class Loader:
    """A loader's rows, in chunks of `length` and a last one of the rest, whatever its batches are.

    Attributes:
        size: The rows in one pass.
        length: The rows of its longest batch.
        first: Its first batch.
    """

    def __init__(self, batches: Iterable[Tree]) -> None:
        if not isinstance(batches, Iterable) and not hasattr(batches, "__getitem__"):
            raise TypeError(
                f"`loader` must be an iterable of batches, got {type(batches).__name__}."
            )
        if isinstance(batches, Iterator):
            raise TypeError(
                "`loader` is an iterator, which gives its batches only once. Pass what it was made "
                "from, or an object whose __iter__ starts a new epoch."
            )
        if operator.length_hint(batches) > MOST_ROWS:
            raise ValueError("`loader` has no end. Pass one that gives a single epoch.")
        self._batches, self.first = batches, None
        lengths = [length for length, _ in self._checked()]
        if not lengths:
            raise ValueError("`loader` gave no batch. Pass one that gives a whole epoch each time.")
        self.size, self.length = sum(lengths), max(lengths)
        self._passes: dict[int, Iterator[list[np.ndarray]]] = {}
        self._numbers = itertools.count()

    def _checked(self) -> Iterator[tuple[int, list[np.ndarray]]]:
        """The length and the leaves of each batch."""
        for given in self._batches:
            batch = _arrays.each_array(lambda _, x: np.asarray(_arrays.read("batch", x)), "", given)
            if self.first is None:
                self.first = _arrays.each_array(_arrays.narrowed, "batch", batch)
            if (found := _outline(batch)) != (expected := _outline(self.first)):
                raise ValueError(
                    f"`loader` gave rows of the shapes {found}, after {expected}. Pad them all "
                    "to the same shapes."
                )
            named = {
                f"batch{jax.tree_util.keystr(at)}": x for at, x in jax.tree.leaves_with_path(batch)
            }
            length = _arrays.count_rows({name: x.shape for name, x in named.items()})
            pairs = zip(named.items(), jax.tree.leaves(self.first), strict=True)
            yield length, [_cast(name, x, like.dtype) for (name, x), like in pairs]

    def _chunks(self) -> Iterator[list[np.ndarray]]:
        held: list[np.ndarray] = []
        count = 0
        for length, leaves in self._checked():
            if (count := count + length) > self.size:
                break
            held = list(map(np.concatenate, zip(held, leaves, strict=True))) if held else leaves
            # The last chunk is held back until the loader is known to end where it should.
            while len(held[0]) > self.length:
                yield [x[: self.length] for x in held]
                held = [x[self.length :] for x in held]
        if count != self.size:
            raise ValueError(
                f"`loader` gave {self.size} rows when its problem was built, and now gives "
                f"{'more' if count > self.size else count}. It must give one whole epoch each time."
            )
        yield held

    def next_chunk(self, number: jax.Array, *, is_last: bool) -> tuple[jax.Array, Tree]:
        """The pass's `number` and its next chunk. Handing the number on orders the reads."""

        def read(given: jax.Array) -> tuple[np.int32, list[np.ndarray]]:
            if (key := int(np.asarray(given))) == NEW_PASS:
                key = next(self._numbers) % 2**30 + 1
                self._passes[key] = self._chunks()
            chunk = next(chunks := self._passes.pop(key))
            if not is_last:
                self._passes[key] = chunks
            return np.int32(key), list(map(_words.split, chunk))

        leaves, structure = jax.tree.flatten(self.first)
        length = (self.size - 1) % self.length + 1 if is_last else self.length
        shapes = [_words.shape((length, *x.shape[1:]), x.dtype) for x in leaves]
        result = jax.ShapeDtypeStruct((), jnp.int32), shapes
        number, words = jax.pure_callback(read, result, number, vmap_method="sequential")
        arrays = (_words.joined(part, x.dtype) for part, x in zip(words, leaves, strict=True))
        return number, jax.tree.unflatten(structure, arrays)


def _outline(batch: Tree) -> Tree:
    return {jax.tree_util.keystr(at): x.shape[1:] for at, x in jax.tree.leaves_with_path(batch)}


def _cast(name: str, array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy, since a loader may fill the same array again for its next batch."""
    with np.errstate(all="ignore"):
        cast = array.astype(dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        _arrays.check_finite(name, cast)
    elif not np.array_equal(cast, array):
        raise ValueError(
            f"`{name}` does not fit the {dtype} of the first batch. Give all one dtype."
        )
    return cast
