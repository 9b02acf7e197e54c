"""Finding the rows of an h5py data set that are not stored.

HDF5 returns the fill value, and no error, for a chunk or a data set that was never written, for
what lies beyond the end of a file, and for a part of a virtual data set that has no source.
"""

import contextlib
import importlib
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np


def is_dataset(table: object) -> bool:
    return hasattr(type(table), "virtual_sources")


class Hdf5Rows:
    """Reads rows of `dataset`, or raises an `OSError` that says why they would be made up."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self._has_all_chunks = dataset, False
        self.fill_value = dataset.fillvalue

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = self._dataset[start:stop]
        self._check(start, stop)
        return rows

    def _check(self, start: int, stop: int) -> None:
        dataset = self._dataset
        self._check_file_length()
        if dataset.is_virtual:
            self._check_sources(start, stop)
        elif dataset.external:
            self._check_external_files(stop)
        elif dataset.chunks:
            self._check_chunks(start, stop)
        elif dataset.size and not dataset.id.get_storage_size():
            raise OSError("the data set was never written")

    def _check_file_length(self) -> None:
        """A short file cannot be opened, but an open one may be cut."""
        file = self._dataset.file
        if file.mode != "r" or file.driver != "sec2":  # A writer's file may lag behind its records.
            return
        if (missing := file.id.get_filesize() - os.fstat(file.id.get_vfd_handle()).st_size) > 0:
            raise OSError(f"the file is cut short, by {missing} bytes")

    def _check_chunks(self, start: int, stop: int) -> None:
        dataset, length = self._dataset, self._dataset.chunks[0]
        corners = [range(0, n, step) for n, step in zip(dataset.shape, dataset.chunks, strict=True)]
        if self._has_all_chunks or dataset.id.get_num_chunks() == math.prod(map(len, corners)):
            self._has_all_chunks = True
            return
        for corner in itertools.product(
            range(start // length * length, stop, length), *corners[1:]
        ):
            if dataset.id.get_chunk_info_by_coord(corner).byte_offset is None:
                last = min(corner[0] + length, len(dataset)) - 1
                raise OSError(f"a chunk of rows {corner[0]} to {last} was never written")

    def _check_external_files(self, stop: int) -> None:
        """The raw bytes of the rows lie in these files, one after another."""
        dataset = self._dataset
        needed = stop * math.prod(dataset.shape[1:]) * dataset.dtype.itemsize
        prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
        for name, offset, size in dataset.external:
            if needed > 0 and os.path.getsize(os.path.join(prefix, name)) < offset + min(
                size, needed
            ):
                raise OSError(f"its external file {name} is cut short")
            needed -= size

    def _check_sources(self, start: int, stop: int) -> None:
        dataset = self._dataset
        has_source = np.zeros((stop - start, *dataset.shape[1:]), bool)
        for source in dataset.virtual_sources():
            selections = list(_selections(source.vspace, dataset.shape, start, stop))
            if not any(len(rows) for rows, *_ in selections):
                continue
            for rows, *columns in selections:
                has_source[np.ix_(rows - start, *columns)] = True
            with self._opened(source.file_name) as file:
                if source.dset_name not in file:
                    raise OSError(f"its source {source.file_name} has no {source.dset_name}")
                _check_source(file[source.dset_name], source)
        if not has_source.all():
            row = start + np.unravel_index(np.argmin(has_source), has_source.shape)[0]
            raise OSError(f"the virtual data set has no source for row {row}")

    def _opened(self, name: str) -> contextlib.AbstractContextManager[Any]:
        """The file of a source, from the places where HDF5 looks for it."""
        file = self._dataset.file
        if name == ".":
            return contextlib.nullcontext(file)
        prefixes = os.fsdecode(self._dataset.id.get_access_plist().get_virtual_prefix())
        folders = [*filter(None, prefixes.split(os.pathsep)), os.path.dirname(file.filename), ""]
        for tail, folder in itertools.product((name, os.path.basename(name)), folders):
            if os.path.exists(path := os.path.join(folder, tail)):
                return importlib.import_module("h5py").File(path, file.mode)
        raise OSError(f"its source file {name} is missing")


def _check_source(dataset: Any, source: Any) -> None:
    """Checks the part of `dataset` that a virtual data set takes from it."""
    first, shape = 0, dataset.shape
    if _is_whole(source.src_space):
        stop, fits = (
            len(dataset),
            _is_unlimited(source.vspace) or dataset.size >= source.vspace.get_select_npoints(),
        )
    elif _is_unlimited(source.src_space):
        stop, fits = len(dataset), True
    else:
        (first, *_), last = source.src_space.get_select_bounds()
        stop, fits = last[0] + 1, np.less(last, shape).all()
    try:
        if not fits:
            raise OSError(f"it has only the shape {shape}")
        Hdf5Rows(dataset)._check(first, stop)  # noqa: SLF001
    except OSError as error:
        raise OSError(f"in its source {source.file_name}, {error}") from error


def _is_whole(space: Any) -> bool:
    return space.get_select_type() == importlib.import_module("h5py").h5s.SEL_ALL


def _is_unlimited(space: Any) -> bool:
    if _is_whole(space) or not space.is_regular_hyperslab():
        return False
    return importlib.import_module("h5py").h5s.UNLIMITED in sum(space.get_regular_hyperslab(), ())


def _selections(
    space: Any, shape: tuple[int, ...], start: int, stop: int
) -> Iterator[list[np.ndarray]]:
    """What `space` selects within these rows, as products of the indices along each axis."""
    axes = [np.arange(start, stop), *map(np.arange, shape[1:])]
    if _is_whole(space):
        yield axes
    elif space.is_regular_hyperslab():
        # Along an axis there are `count` blocks of `size` entries, one every `stride` from `first`.
        yield [
            axis[
                (axis >= first)
                & ((axis - first) // stride < count)
                & ((axis - first) % stride < size)
            ]
            if count > 1
            else axis[(axis >= first) & (axis - first < size)]
            for axis, first, stride, count, size in zip(
                axes, *space.get_regular_hyperslab(), strict=True
            )
        ]
    else:
        for low, high in space.get_select_hyper_blocklist():
            yield [x[(x >= a) & (x <= b)] for x, a, b in zip(axes, low, high, strict=True)]
