"""A table on disk as part of a problem, which compiled programs read through callbacks."""

import contextlib
import dataclasses
import logging
import math
import secrets
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._capture.traced import Unkeyed
from unigrad._jax.control import is_tracing
from unigrad._tree import Tree
from unigrad.oracles import _words
from unigrad.oracles.disk.reader import Reader

# A program gets its table's number as an argument, so it serves all tables of that shape.
_READERS: weakref.WeakValueDictionary[int, Reader] = weakref.WeakValueDictionary()
_IN_PROGRAMS: list[Reader] = []  # whose number is a constant of a program that may run at any time


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stored:
    """What an array is to data in memory. Its one leaf is the `number` of its `reader`."""

    number: jax.Array
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})
    reader: Unkeyed[Reader] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, reader: Reader) -> "Stored":
        # Not a count: a number that came from another process must not lead to another table.
        while _READERS.setdefault(number := secrets.randbits(31), reader) is not reader:
            pass
        if is_tracing(()):
            _IN_PROGRAMS.append(reader)
        with jax.ensure_compile_time_eval():
            return cls(jnp.int32(number), reader.table.shape, reader.dtype, Unkeyed(reader))

    def __reduce__(self) -> tuple[Callable[..., "Stored"], tuple[Reader]]:
        return Stored.of, (self.reader.value,)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def slice(self, start: jax.Array | int, length: int) -> jax.Array:
        ends = jnp.asarray(start, jnp.int32) + np.array([0, length], np.int32)
        return self._rows(_slice, length, ends, "sequential")

    def take(self, rows: jax.Array) -> jax.Array:
        return self._rows(_take, len(rows), self._valid(rows), "broadcast_all")

    def lacks(self, rows: jax.Array) -> jax.Array:
        """Whether `take` would have to go to the disk."""
        return self._signal(_lacks, rows) > 0

    def hold(self, rows: jax.Array, following: jax.Array) -> jax.Array:
        """`Reader.hold`. It returns a zero, to be added to whatever has to wait for it."""
        return self._signal(_hold, rows, following)

    def _valid(self, rows: jax.Array) -> jax.Array:
        return jnp.clip(rows, 0, self.shape[0] - 1).astype(jnp.int32)

    def _signal(self, fn: Callable[..., np.ndarray], *rows: jax.Array) -> jax.Array:
        result, valid = jax.ShapeDtypeStruct((), jnp.int32), map(self._valid, rows)
        return jax.pure_callback(fn, result, self.number, *valid, vmap_method="broadcast_all")

    def _rows(
        self, fn: Callable[..., np.ndarray], length: int, which: jax.Array, vmap_method: str
    ) -> jax.Array:
        result = _words.shape((length, *self.shape[1:]), self.dtype)
        rows = jax.pure_callback(fn, result, self.number, which, vmap_method=vmap_method)
        return _words.joined(rows, self.dtype)


def is_stored(node: object) -> bool:
    return isinstance(node, Stored)


def arrays(tree: Tree) -> list[Any]:
    """The leaves, but each table on disk whole."""
    return jax.tree.leaves(tree, is_stored)


def tables(tree: Tree) -> list[Stored]:
    return [leaf for leaf in arrays(tree) if isinstance(leaf, Stored)]


# The callbacks. Under `vmap`, all but `_slice` get the lanes along leading axes.


def _slice(number: jax.Array, ends: jax.Array) -> np.ndarray:
    start, stop = np.asarray(ends).tolist()
    with _using(np.asarray(number).item()) as reader:
        return _words.split(reader.slice(start, stop - start))


def _take(numbers: jax.Array, rows: jax.Array) -> np.ndarray:
    return _words.split(_by_table(Reader.take, numbers, rows))


def _lacks(numbers: jax.Array, rows: jax.Array) -> np.ndarray:
    def flags(reader: Reader, rows: np.ndarray) -> np.ndarray:
        return np.full(rows.shape[:-1], reader.lacks(rows), np.int32)

    return _by_table(flags, numbers, rows)


def _hold(numbers: jax.Array, rows: jax.Array, following: jax.Array) -> np.ndarray:
    def zeros(reader: Reader, rows: np.ndarray, following: np.ndarray) -> np.ndarray:
        reader.hold(rows, following)
        return np.zeros(rows.shape[:-1], np.int32)

    return _by_table(zeros, numbers, rows, following)


def _by_table(fn: Callable[..., np.ndarray], numbers: jax.Array, *rows: jax.Array) -> np.ndarray:
    """`fn(reader, *rows)`, once for all the lanes if they share their table."""
    lanes, parts = np.asarray(numbers), [np.asarray(part) for part in rows]
    if lanes.ndim and lanes.min() < lanes.max():
        return np.stack([_by_table(fn, *lane) for lane in zip(lanes, *parts, strict=True)])
    with _using(int(lanes.flat[0])) as reader:
        return fn(reader, *parts)


@contextlib.contextmanager
def _using(number: int) -> Iterator[Reader]:
    if (reader := _READERS.get(number)) is None:
        raise RuntimeError(
            "The `on_disk` table of this problem is gone. Keep the problem that was built from it "
            "until its results are ready."
        )
    with reader.lock:
        try:
            yield reader
        except BaseException as failure:
            reader.failure = failure
            reader.forget()  # the file may be mended
            raise


@contextlib.contextmanager
def reading(tree: Tree) -> Iterator[Callable[[Tree], Tree]]:
    """Raises a failed read of the tables in `tree` as itself, and frees their rows at the end.

    It gives a function that waits for results, which must pass through it.
    """
    readers = [table.reader.value for table in tables(tree)]
    if not readers:
        yield lambda results: results
        return

    def is_news(record: logging.LogRecord) -> bool:
        return not any(reader.failure for reader in readers)

    log = logging.getLogger("jax._src.callback")
    log.addFilter(is_news)
    for reader in readers:
        with reader.lock:
            reader.users, reader.failure = reader.users + 1, None
    try:
        yield jax.block_until_ready
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        for reader in readers:
            if (failure := reader.failure) is not None and failure is not error:
                raise failure from failure.__cause__
        if "KeyboardInterrupt" in str(error):  # it came within JAX's part of a callback
            raise KeyboardInterrupt from None
        raise
    finally:
        log.removeFilter(is_news)
        for reader in readers:
            with reader.lock:
                reader.users, reader.failure = reader.users - 1, None
                if not reader.users:
                    reader.forget()
