"""The limit on BLAS's threads is the solve's own business."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from unigrad.solver.run.blas import one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_last_solve_to_end_puts_the_limit_back_even_if_it_is_interrupted():
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        before = threads()
        first.__enter__()
        with pytest.raises(KeyboardInterrupt), second:
            first.__exit__(None, None, None)  # as in two threads, which do not nest
            assert 1 in threads()
            raise KeyboardInterrupt
        assert threads() == before
