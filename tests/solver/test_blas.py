"""The limit on BLAS's threads is the solve's own business."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import optax
import pytest
import scipy.linalg  # noqa: F401 (Its BLAS must be loaded before the first count.)
from threadpoolctl import threadpool_info, threadpool_limits

import unigrad as ug
from tests.helpers import regression
from unigrad._jax.blas import one_blas_thread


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


@pytest.fixture
def two_threads():
    """As a process starts: with no thread in charge of the limit."""
    before = threads()
    limit = ThreadPoolExecutor(1)
    limit.submit(threadpool_limits, 2, "blas").result()
    limit.shutdown()
    yield threads()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, max(before), "blas").result()


def test_the_limit_is_put_back_when_the_first_thread_to_start_is_the_first_to_end(two_threads):
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        assert threads() == {1} != two_threads
        one.submit(first.__exit__, None, None, None).result()
        other.submit(second.__exit__, None, None, None).result()
        assert threads() == two_threads


def test_lassos_in_a_thread_pool_leave_the_limit_as_it_was(two_threads):
    problem = ug.LinearModel(optax.l2_loss, *regression())

    def converges(weight):
        return ug.minimize(problem, np.zeros(4), prox=ug.prox.l1(weight)).converged

    with ThreadPoolExecutor(4) as pool:
        assert converges(0.1) and all(pool.map(converges, np.geomspace(1, 1e-3, 40)))
    assert threads() == two_threads
