"""HDF5 and Zarr give blanks, and no error, for what their files have lost."""

import os
from typing import Any

import numpy as np


def refuse(table: Any, rows: np.ndarray, start: int) -> None:
    """Raises if `rows`, which were read from `start` on, have a part that is not on the disk."""
    if hasattr(table, "id") and hasattr(table, "file"):
        _of_hdf5(table.file, rows)
    elif hasattr(type(table), "nchunks_initialized"):
        _of_zarr(table, rows, start)


def _of_hdf5(file: Any, rows: np.ndarray) -> None:
    """Opening a short file fails by itself. This is for one that is cut while it is open."""
    if file.mode != "r" or file.driver != "sec2":  # a writer's file may lag behind its records
        return
    missing = file.id.get_filesize() - os.fstat(file.id.get_vfd_handle()).st_size
    if missing > 0 and not rows.all():
        raise OSError(f"the file is cut short, by {missing} bytes")


def _of_zarr(table: Any, rows: np.ndarray, start: int) -> None:
    """Zarr leaves out chunks that are all blank, so only whole rows of several numbers tell."""
    length, blank = table.chunks[0], table.fill_value or 0
    if rows[0].size < 2:
        return
    for first in range(-start % length, len(rows), length):
        chunk = rows[first : first + length]
        is_whole = len(chunk) == length or start + len(rows) == table.shape[0]
        is_blank = is_whole and np.all(chunk[0] == blank) and np.all(chunk == blank)
        if is_blank and table.nchunks_initialized < table.nchunks:
            raise OSError(
                f"the chunks of rows {start + first} to {start + first + len(chunk) - 1} are "
                f"missing. If all those rows are {blank}, store them with write_empty_chunks=True"
            )
