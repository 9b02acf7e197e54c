"""From `on_disk(table)` to a part of a problem, with what a few of its rows have to tell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from unigrad.oracles.disk.reader import Reader
from unigrad.oracles.disk.stored import Stored
from unigrad.oracles.disk.table import OnDisk
from unigrad.oracles.features import origin

_RUNS, _RUN = 8, 32  # of the rows that are looked at; the first and the last are among them


class RowSample(NamedTuple):
    """Some rows of a table: as they are stored, and as a problem gets them."""

    exact: np.ndarray
    rounded: np.ndarray


def opened(name: str, table: OnDisk) -> Stored:
    return Stored.of(Reader(name, table, _dtype(table.dtype), None))


def opened_features(table: OnDisk, counted: np.ndarray | None) -> tuple[Stored, np.ndarray | None]:
    """As `origin.split_dense`. A column is far from zero only if its part in a row_sample is."""
    is_floating = jnp.issubdtype(table.dtype, jnp.floating)
    dtype = _dtype(table.dtype if is_floating else np.dtype(float))
    rows = _glimpse(Reader("X", table, dtype, None), counted).exact.astype(float)
    shift = origin.shift_of(np, *origin.extent(rows, None))
    if not shift.any():
        return Stored.of(Reader("X", table, dtype, None)), None
    shift = shift.astype(table.dtype.newbyteorder("=") if is_floating else float)
    return Stored.of(Reader("X", table, dtype, shift)), shift.astype(dtype)


def row_sample(table: Stored, counted: np.ndarray | None) -> RowSample:
    return _glimpse(table.reader.value, counted)


def _glimpse(reader: Reader, counted: np.ndarray | None) -> RowSample:
    size = reader.table.shape[0] if counted is None else np.count_nonzero(counted)
    starts = np.linspace(0, max(size - _RUN, 0), _RUNS).astype(int)
    rows = np.unique(np.minimum(starts[:, None] + np.arange(_RUN), size - 1))
    return RowSample(
        *reader.exact_and_rounded(rows if counted is None else np.flatnonzero(counted)[rows])
    )


def _dtype(stored: np.dtype) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(stored.newbyteorder("=")))
