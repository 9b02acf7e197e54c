"""Rows over four devices, and over two processes."""

import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression, ridge_solution, squared

RIDGE, ZEROS = ug.prox.ridge(0.1), np.zeros(6, np.float32)


def sorted_data(size):
    X, y = regression(size, 6)
    return X[np.argsort(y)].astype(np.float32), np.sort(y).astype(np.float32)


def assert_only_small_sums_are_exchanged(text):
    assert not re.search("all-gather|all-to-all|collective-permute", text)
    sums = re.findall(r"= (.*) all-reduce(?:-start)?\(", text)
    assert sums
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(sums))
    assert max(int(length) for shape in shapes for length in shape.split(",")) <= 256


@pytest.mark.parametrize("kind", ["linear, uneven", "rows, already sharded"])
def test_four_devices_reach_the_optimum_without_gathering(kind):
    mesh = jax.make_mesh((4,), ("data",))
    X, y = sorted_data(20_003 if kind == "linear, uneven" else 20_000)
    if kind == "linear, uneven":
        problem = ug.LinearModel(optax.l2_loss, X, y, mesh=mesh)
    else:
        problem = ug.FiniteSum(
            squared, (jax.device_put(X, jax.NamedSharding(mesh, jax.P("data"))), y)
        )
    solve = (
        jax.jit(lambda problem: ug.minimize(problem, ZEROS, prox=RIDGE)).lower(problem).compile()
    )
    result = solve(problem)
    assert result.converged
    assert_close(result.params, ridge_solution(X, y, 0.1), 3e-3)
    assert_only_small_sums_are_exchanged(solve.as_text())

    rows, grad = np.array([0, 19_999, 9000, 9000]), least_squares(X, y)[1]
    assert_close(
        (problem.grad(ZEROS, rows), problem.full_grad(ZEROS)),
        (grad(ZEROS, rows), grad(ZEROS)),
        1e-5,
    )


def test_a_users_method_on_four_devices():
    X, y = sorted_data(203)
    problem = ug.LinearModel(optax.l2_loss, X, y, mesh=jax.make_mesh((2, 2), ("a", "b")))
    result = ug.minimize(problem, ZEROS, prox=RIDGE, method=ug.uni_svrg(), max_passes=100)
    assert_close(result.params, ridge_solution(X, y, 0.1), 1e-2)


def test_two_processes_reach_the_optimum(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.solver.test_sharding", str(port), str(rank), tmp_path],
            env=os.environ | {"JAX_NUM_CPU_DEVICES": "1"},
        )
        for rank in range(2)
    ]
    try:
        assert [worker.wait(180) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for rank in range(2):
        assert_close(
            np.load(tmp_path / f"{rank}.npy"), ridge_solution(*sorted_data(501), 0.1), 3e-3
        )


if __name__ == "__main__":
    address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    problem = ug.LinearModel(optax.l2_loss, *sorted_data(501), mesh=jax.make_mesh((2,), ("data",)))
    result = ug.minimize(problem, ZEROS, prox=RIDGE)
    assert result.converged
    np.save(f"{sys.argv[3]}/{rank}.npy", np.asarray(result.params))
