"""Finding the rows of a Zarr array that are not stored.

Zarr returns the fill value, and no error, for a chunk that is lost or was never written. So the
array is read through a twin with another fill value, which shows where that has happened. This
works with every store, with shards, and in versions that lack `read_missing_chunks=False`.
"""

import dataclasses
import importlib
from typing import Any

import numpy as np


def is_array(table: object) -> bool:
    return hasattr(type(table), "nchunks_initialized")


class ZarrRows:
    """Reads rows of `array`, or raises an `OSError` that says why they would be made up."""

    def __init__(self, array: Any) -> None:
        self._array, self.fill_value = array, array.fill_value or 0
        low, high = _extremes(np.dtype(array.dtype))
        self._marker = array.dtype.type(low if self.fill_value == high else high)
        self._twin = _with_fill_value(array, self._marker)

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = self._twin[start:stop]
        is_missing = rows == self._marker
        if is_missing.any():  # The marker may also be a real entry.
            is_missing &= self._array[start:stop] != self._marker
        if is_missing.any():
            length = self._array.chunks[0]
            first, last = (start + np.nonzero(is_missing)[0][[0, -1]]) // length * length
            last = min(last + length, self._array.shape[0]) - 1
            raise OSError(
                f"chunks of rows {first} to {last} are missing. Zarr also leaves out a chunk that "
                f"is all {self.fill_value}, unless it is written with "
                "config={'write_empty_chunks': True}"
            )
        return rows


def _extremes(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind == "b":
        return False, True
    limits = np.iinfo(dtype) if dtype.kind in "iu" else np.finfo(dtype)
    return limits.min, limits.max


def _with_fill_value(array: Any, value: Any) -> Any:
    """The same store, as another array in memory. Nothing is written."""
    if hasattr(array, "view"):  # Zarr 2 has this, and no `metadata`.
        return array.view(fill_value=value)
    metadata = dataclasses.replace(array.metadata, fill_value=value)
    return type(array)(importlib.import_module("zarr").AsyncArray(metadata, array.store_path))
