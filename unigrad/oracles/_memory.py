"""A problem's one copy of its data, and the check that there is room for it."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.typing import DTypeLike

from unigrad._tree import Array

ALIGNMENT = 64  # On a CPU, JAX takes over a buffer that is so aligned, and does not copy it.
BLOCK = 2**22  # A step that needs temporary arrays works on so many entries at a time.
CHECKED_FROM = 2**28  # Fewer bytes than these are not worth asking the system about.
CURE = "Keep it in a file and pass unigrad.on_disk(table), or split its rows over a `mesh`."


class _OwnBuffer(np.ndarray):
    """Memory that no user's array refers to."""


def own_copy(array: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A copy in this dtype, which `on_device` will not copy again."""
    buffer = _OwnBuffer(array.size * np.dtype(dtype).itemsize + ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, dtype, buffer, -buffer.ctypes.data % ALIGNMENT)
    np.copyto(copy, array, "unsafe")
    return copy


def is_own(array: np.ndarray) -> bool:
    return isinstance(array.base, _OwnBuffer)


def on_device(array: Array) -> jax.Array:
    """The array on the default device, where no later change to the user's memory reaches it."""
    if isinstance(array, jax.Array):
        return array
    try:
        own = array if is_own(array) else own_copy(array, array.dtype)
        return jax.device_put(own).block_until_ready()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        size = f"{array.nbytes / 1e9:,.1f} GB"
        raise MemoryError(f"The device has no room for a table of {size}. {CURE}") from error


def row_blocks(array: np.ndarray) -> Iterator[slice]:
    length = max(BLOCK // max(math.prod(array.shape[1:]), 1), 1)
    return (slice(start, start + length) for start in range(0, max(len(array), 1), length))


def check_room(name: str, table: object) -> None:
    """Refuses a table whose copy would not fit, since the system might kill the process for it."""
    shape, dtype = getattr(table, "shape", ()), getattr(table, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        return
    needed = math.prod(shape) * jax.dtypes.canonicalize_dtype(dtype.newbyteorder("=")).itemsize
    if needed >= CHECKED_FROM and needed > (available := available_bytes()):
        raise MemoryError(
            f"`{name}` takes {needed / 1e9:,.1f} GB, and only {available / 1e9:,.1f} GB of memory "
            f"are available for the problem's copy of it. {CURE}"
        )


def available_bytes() -> float:
    """What Linux could still give, swap included; elsewhere, all that the machine has."""
    if (report := Path("/proc/meminfo")).exists():
        kilobytes = dict(line.split()[:2] for line in report.read_text().splitlines())
        if "MemAvailable:" in kilobytes:
            return 1024 * (int(kilobytes["MemAvailable:"]) + int(kilobytes["SwapFree:"]))
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf
