"""Reading a memmap's rows from its file, and not through its mapping.

Mapped pages count as the process's memory, and touching one that the file has lost kills it.
"""

import mmap
import os
import weakref

import numpy as np

_PIECE = 2**22  # bytes that are read at once, however few of them a strided view needs
_COMPARED = 4096  # bytes at each end, to tell that a path still leads to the mapped file


class MappedFile:
    """The file behind `root`, which is a memmap as NumPy has made it."""

    def __init__(self, root: np.memmap, mapping: mmap.mmap) -> None:
        self._origin = root.ctypes.data - root.offset  # the address of the file's first byte
        self._mapping, self._file = mapping, None
        if root.mode == "c" or root.filename is None:  # the mapping may differ from the file
            return
        try:
            self._file = open(root.filename, "rb", buffering=0)  # noqa: SIM115
        except OSError:
            return
        weakref.finalize(self, self._file.close)
        if not self._is_same_file(np.asarray(root).ravel("K").view(np.uint8)):
            self._file = None

    def _is_same_file(self, mapped: np.ndarray) -> bool:
        assert self._file is not None
        if os.fstat(self._file.fileno()).st_size != self._mapping.size():
            return False
        left = mapped[: max(self._mapping.size() - self._place(mapped), 0)]
        ends = (left[:_COMPARED], left[-_COMPARED:]) if len(left) else ()
        return all(np.array_equal(self.read(end), end) for end in ends)

    def _place(self, view: np.ndarray) -> int:
        return view.ctypes.data - self._origin

    def read(self, view: np.ndarray) -> np.ndarray:
        """A copy of any view of the memmap."""
        view = np.asarray(view)
        if backwards := tuple(axis for axis, stride in enumerate(view.strides) if stride < 0):
            return np.flip(self.read(np.flip(view, backwards)), backwards)
        reaches = [(n - 1) * stride for n, stride in zip(view.shape, view.strides, strict=True)]
        start, span = self._place(view), sum(reaches) + view.itemsize
        if (missing := start + span - self._mapping.size()) > 0:
            raise OSError(f"the file is cut short, {missing} bytes before their end")
        if self._file is None or not view.size:
            return view.copy()
        if span > max(2 * view.nbytes, _PIECE):
            axis = int(np.argmax(np.multiply(np.greater(view.shape, 1), view.strides)))
            halves = (self.read(half).copy("K") for half in np.array_split(view, 2, axis))
            return np.concatenate(list(halves), axis)
        buffer, filled = np.empty(span, np.uint8), 0
        self._file.seek(start)
        while filled < span:
            if not (count := self._file.readinto(buffer[filled:].data)):
                raise OSError("the file is cut short")
            filled += count
        return np.ndarray(view.shape, view.dtype, buffer, strides=view.strides)


def mapped_file(table: object) -> MappedFile | None:
    """If `table` is a memmap, or a view of one."""
    while isinstance(table, np.ndarray):
        if isinstance(table, np.memmap) and isinstance(table.base, mmap.mmap):
            return MappedFile(table, table.base)
        table = table.base
    return None
