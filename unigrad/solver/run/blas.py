"""Keeping BLAS to one thread while a solve factors its matrices.

On a CPU, XLA has SciPy's LAPACK do that. Its threads go on spinning against XLA's afterwards, which
slows a solve by half; on a busy machine they wait for each other, and slow it tenfold.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_HELD = contextlib.ExitStack()
_solves = 0  # under way, in any thread; the last to end puts the limit back


@functools.cache
def _pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # only libraries that are loaded can be found
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    global _solves
    with _LOCK:
        if not _solves:
            _HELD.enter_context(_pools().limit(limits=1))
        _solves += 1
    try:
        yield
    finally:
        with _LOCK:
            _solves -= 1
            if not _solves:
                _HELD.close()
