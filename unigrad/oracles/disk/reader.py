"""Checked rows of a table on disk: slices that are fetched ahead, and rows that are held."""

import math
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from unigrad.oracles._arrays import NotFinite, fits
from unigrad.oracles.disk.table import OnDisk
from unigrad.oracles.features.dense import CHUNK

T = TypeVar("T")

_GAP = 2**14  # entries between two rows, which are read sooner than start another read
# One thread makes all reads, so no table needs to be safe for several.
_WORKER = ThreadPoolExecutor(1, "unigrad-reader")


def slab_rows(width: int) -> int:
    """Those that a pass reads at a time. A power of two is made of whole chunks and runs."""
    return 2 ** round(math.log2(max(CHUNK / max(width, 1), 1)))


class _Held(NamedTuple):
    """Sorted row numbers, and their rows."""

    numbers: np.ndarray
    rows: Future[np.ndarray]


class Reader:
    """Gives `table` − `shift` in `dtype`. Whoever shares it holds its `lock` for a call.

    Attributes:
        failure: What ended the last read. JAX passes on only its text.
        users: The calls under way, at the end of which it forgets what it holds.
    """

    def __init__(self, name: str, table: OnDisk, dtype: np.dtype, shift: np.ndarray | None) -> None:
        self.name, self.table, self.dtype, self.shift = name, table, dtype, shift
        self.lock, self.users = threading.Lock(), 0
        self.failure: BaseException | None = None
        width, chunk = max(math.prod(table.shape[1:]), 1), table.chunk_rows
        self._slab_rows = max(slab_rows(width) // chunk, 1) * chunk
        self._gap = max(_GAP // width, chunk)
        self._under_way: weakref.WeakSet[Future[np.ndarray]] = weakref.WeakSet()
        self.forget()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Reader, (self.name, self.table, self.dtype, self.shift)

    def forget(self) -> None:
        """After this no read is under way, so the file can be closed or mended."""
        wait([read for read in list(self._under_way) if not read.cancel()])
        self._slabs: dict[int, Future[np.ndarray]] = {}
        self._held: _Held | None = None
        self._coming: _Held | None = None

    def slice(self, start: int, length: int) -> np.ndarray:
        size, slab = self.table.shape[0], self._slab_rows
        needed = range(start // slab * slab, start + length, slab)
        ahead = range(needed[0], min(needed[-1] + 2 * slab, size), slab)
        self._slabs = {at: self._slabs.get(at) or self._started(self._slab, at) for at in ahead}
        parts = [
            self._slabs[at].result()[max(start - at, 0) : start + length - at] for at in needed
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def take(self, numbers: np.ndarray) -> np.ndarray:
        held = self._held
        if held is None or self.lacks(numbers):
            held = self._fetching(numbers)
        return held.rows.result()[np.searchsorted(held.numbers, numbers)]

    def lacks(self, numbers: np.ndarray) -> bool:
        if self._held is None:
            return True
        held = self._held.numbers
        return not np.array_equal(held.take(np.searchsorted(held, numbers), mode="clip"), numbers)

    def hold(self, numbers: np.ndarray, following: np.ndarray) -> None:
        """Keeps these rows at hand, and starts on those that are to replace them."""
        self._held, self._coming = self._coming, None
        if self.lacks(numbers):
            self._held = None  # before its successor is read
            self._held = self._fetching(numbers)
        if following.size:
            self._coming = self._fetching(following)

    def exact_and_rounded(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows with these sorted `numbers`: as they are stored, and as `take` gives them."""
        exact = self._started(self._exact, numbers).result()
        return exact, self._checked(exact, numbers)

    def _started(self, fn: Callable[[T], np.ndarray], which: T) -> Future[np.ndarray]:
        self._under_way.add(read := _WORKER.submit(fn, which))
        return read

    def _fetching(self, numbers: np.ndarray) -> _Held:
        numbers = np.unique(numbers)
        return _Held(numbers, self._started(self._gathered, numbers))

    def _slab(self, start: int) -> np.ndarray:
        stop = min(start + self._slab_rows, self.table.shape[0])
        return self._checked(self.table.read(self.name, start, stop), range(start, stop))

    def _gathered(self, numbers: np.ndarray) -> np.ndarray:
        return self._checked(self._exact(numbers), numbers)

    def _exact(self, numbers: np.ndarray) -> np.ndarray:
        """The rows with these sorted `numbers`, in as few reads as their gaps allow."""
        is_apart = (np.diff(numbers) > self._gap) | (np.diff(numbers // self._slab_rows) > 0)
        cuts = np.flatnonzero(is_apart) + 1
        rows = np.empty((len(numbers), *self.table.shape[1:]), self.table.dtype)
        for run, out in zip(np.split(numbers, cuts), np.split(rows, cuts), strict=True):
            out[:] = self.table.read(self.name, int(run[0]), int(run[-1]) + 1)[run - run[0]]
        return rows

    def _checked(self, exact: np.ndarray, numbers: range | np.ndarray) -> np.ndarray:
        if self.dtype.kind in "iu" and not fits(exact, self.dtype):
            is_changed = (exact.astype(self.dtype) != exact).reshape(len(exact), -1).any(axis=1)
            raise ValueError(
                f"`{self.name}` has a whole number too large for {self.dtype} in row "
                f"{numbers[int(np.argmax(is_changed))]}. Store it as floats, or use jax_enable_x64."
            )
        with np.errstate(over="ignore", invalid="ignore"):  # reported below, with the row
            if self.shift is None:
                rows = exact.astype(self.dtype, "C", copy=False)
            else:
                rows = np.empty(exact.shape, self.dtype)
                np.subtract(exact, self.shift, out=rows, casting="unsafe")
        if jnp.issubdtype(self.dtype, jnp.floating) and not (finite := np.isfinite(rows)).all():
            row, *column = map(int, np.unravel_index(np.argmin(finite), finite.shape)[:2])
            raise NotFinite(self.name, self.dtype, int(numbers[row]), *column)
        return rows
