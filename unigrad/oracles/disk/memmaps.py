"""Reading a memmap's rows from its file, and not through its mapping.

Mapped pages count as the process's memory, and touching one that the file has lost kills it.
"""

import contextlib
import errno
import mmap
import os
import pickle
import weakref
import zlib
from typing import Any

import numpy as np

_PIECE = 2**22  # The most bytes that are read at once for a view that needs under half of them.
_PAGE = 4096  # A disk reads no fewer bytes than this, so a shorter gap is not worth skipping.
_MOST_ENTRIES = 2**23  # Rows that are read together take no more memory than a window of them.
_COMPARED = 4096  # So many bytes at each end tell whether a path still leads to the same file.


def root_of(table: object) -> np.memmap | None:
    """The memmap as NumPy has made it, if `table` is one or a view of one."""
    while isinstance(table, np.ndarray):
        if isinstance(table, np.memmap) and isinstance(table.base, mmap.mmap):
            return table
        table = table.base
    return None


class MemmapRows:
    """Reads rows of `table`, which is a view of the memmap `root`."""

    fill_value = 0

    def __init__(self, table: np.ndarray, root: Any) -> None:
        # In Fortran order a page holds one column of many rows, so those are read together.
        rows = min(_PAGE // table.itemsize, _MOST_ENTRIES * len(table) // max(table.size, 1))
        is_by_columns = max(map(abs, table.strides)) > abs(table.strides[0])
        self.chunk_rows = 2 ** (rows.bit_length() - 1) if is_by_columns and rows else 1
        self._table, self._root, self._mapping = np.asarray(table), root, root.base
        self._origin = root.ctypes.data - root.offset  # The address of the file's first byte.
        self._file = None
        if root.mode == "c" or root.filename is None:  # The mapping may differ from the file.
            return
        try:
            self._file = open(root.filename, "rb", buffering=0)  # noqa: SIM115
        except OSError:
            return
        weakref.finalize(self, self._file.close)
        if not self._is_same_file():
            self._file = None

    def read(self, start: int, stop: int) -> np.ndarray:
        view = self._table[start:stop]
        rows = np.empty_like(view)
        self._copy(view, rows)
        if rows[-1].size > 1 and not rows[-1].any():
            filled = np.flatnonzero(rows.reshape(len(rows), -1).any(axis=1))
            first_blank = start + (int(filled[-1]) + 1 if len(filled) else 0)
            self._check_written((first_blank + stop - 1) // 2)
        return rows

    def _copy(self, view: np.ndarray, out: np.ndarray) -> None:
        if backwards := tuple(axis for axis, stride in enumerate(view.strides) if stride < 0):
            return self._copy(np.flip(view, backwards), np.flip(out, backwards))
        start, span = self._place(view), _span(view)
        if (missing := start + span - self._mapping.size()) > 0:
            raise OSError(f"the file is cut short, {missing} bytes before their end")
        if self._file is None or not view.size:
            out[...] = view
            return
        axis = int(np.argmax(np.multiply(np.greater(view.shape, 1), view.strides)))
        runs, outs = np.moveaxis(view, axis, 0), np.moveaxis(out, axis, 0)
        if span == view.nbytes and out.strides == view.strides:
            self._read_into(out, start)
        elif runs.strides[0] - _span(runs[:1]) >= _PAGE and _is_solid(runs[:1], outs[:1]):
            # As in Fortran order, where each column has a short run of the rows.
            for index in range(len(runs)):
                self._read_into(outs[index : index + 1], start + index * runs.strides[0])
        elif span > max(2 * view.nbytes, _PIECE):
            for halves in zip(np.array_split(runs, 2), np.array_split(outs, 2), strict=True):
                self._copy(*halves)
        else:
            self._read_into(buffer := np.empty(span, np.uint8), start)
            out[...] = np.ndarray(view.shape, view.dtype, buffer, strides=view.strides)

    def _read_into(self, out: np.ndarray, start: int) -> None:
        """Fills `out`, whose entries leave no gaps, from this place in the file."""
        assert self._file is not None
        left = out.ravel("K").view(np.uint8).data
        self._file.seek(start)
        while len(left):
            if not (count := self._file.readinto(left)):
                raise OSError("the file is cut short")
            left = left[count:]

    def _check_written(self, row: int) -> None:
        """Refuses a blank `row` that lies in a hole which reaches to the end of the file.

        NumPy makes a new file by writing its last byte, so the rest is one hole until it is filled.
        """
        if self._file is None or not hasattr(os, "SEEK_DATA"):
            return
        view, descriptor = self._table[row : row + 1], self._file.fileno()
        first, status = min(self._place(view), self._place(np.flip(view))), os.fstat(descriptor)
        try:
            data = os.lseek(descriptor, first, os.SEEK_DATA)
        except OSError as error:
            data = status.st_size if error.errno == errno.ENXIO else first
        if data >= max(first + _span(view), status.st_size - status.st_blksize):
            raise OSError(f"the end of the file, with row {row}, was never written")

    def _place(self, view: np.ndarray) -> int:
        return view.ctypes.data - self._origin

    def _is_same_file(self) -> bool:
        """Whether the file that the path leads to now is the one that is mapped."""
        assert self._file is not None
        size = self._mapping.size()
        if os.fstat(self._file.fileno()).st_size != size or self._was_replaced():
            return False
        mapped = np.asarray(self._root).ravel("K").view(np.uint8)
        left = mapped[: max(size - self._place(mapped), 0)]
        for end in (left[:_COMPARED], left[-_COMPARED:]):
            self._read_into(read := np.empty_like(end), self._place(end))
            if not np.array_equal(read, end):
                return False
        return True

    def _was_replaced(self) -> bool:
        """Linux can tell even if both files have the same ends."""
        with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as mappings:
            for line in mappings:
                low, high = (int(address, 16) for address in line.split()[0].split(b"-"))
                if low <= self._root.ctypes.data < high:
                    return not line.rstrip().endswith(
                        os.fsencode(os.path.realpath(self._root.filename))
                    )
        return False

    def recipe(self) -> tuple[Any, ...]:
        """The arguments of `reopened`, so that a pickle need not hold the table itself."""
        if self._file is None or self._was_replaced():
            raise pickle.PicklingError(
                "This `on_disk` memmap cannot be opened again: it is copy-on-write, or its file "
                "has been moved or replaced. Save it, and open it with mmap_mode='r'."
            )
        self._root.flush()  # Otherwise a later write-back would change the file's time.
        table, path = self._table, self._root.filename
        return path, _identity(path), self._place(table), table.shape, table.dtype, table.strides


def reopened(
    path: str,
    identity: tuple[int, ...],
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    strides: tuple[int, ...],
) -> np.ndarray:
    """The same view of the same file."""
    if _identity(path) != identity:
        raise OSError(
            f"{path} has changed since its `on_disk` table was pickled. Build the problem again."
        )
    return np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)


def _identity(path: str) -> tuple[int, ...]:
    """The file's size and time of change, and a checksum of its ends."""
    with open(path, "rb") as file:
        status, head = os.fstat(file.fileno()), file.read(_COMPARED)
        file.seek(max(status.st_size - _COMPARED, 0))
        return status.st_size, status.st_mtime_ns, zlib.crc32(head + file.read())


def _span(view: np.ndarray) -> int:
    """The bytes from its first entry to the end of its last."""
    reaches = ((n - 1) * abs(stride) for n, stride in zip(view.shape, view.strides, strict=True))
    return sum(reaches) + view.itemsize


def _is_solid(run: np.ndarray, out: np.ndarray) -> bool:
    """Whether both have their entries in the same order, with no gaps."""
    return any(run.flags[order] and out.flags[order] for order in ("C", "F"))
