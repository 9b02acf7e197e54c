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

# threadpoolctl ignores a restore from another thread than the one that set the limit. So only the
# thread that holds this lock touches the limit, and only it changes the two variables below.
_OWNER = threading.RLock()
_HELD = contextlib.ExitStack()
_depth = 0


@functools.cache
def _pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # only libraries that are loaded can be found
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """If another thread has set the limit, it lasts only until that thread puts it back."""
    global _depth
    if not _OWNER.acquire(blocking=False):
        yield
        return
    try:
        _depth += 1
        if _depth == 1:
            _HELD.enter_context(_pools().limit(limits=1))
        yield
    finally:
        _depth -= 1
        if not _depth:
            _HELD.close()
        _OWNER.release()
