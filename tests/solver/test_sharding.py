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
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn.linear_model import Lasso

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression, ridge_solution, squared
from unigrad.oracles._row_oracle import rows_of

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


def sparse_table(size=1203, width=300):
    """Rows from empty to full, in order; and a column of years."""
    random = np.random.default_rng(0)
    is_stored = random.random((size, width)) < np.linspace(0, 1, size)[:, None] ** 12
    X = random.normal(size=(size, width)) * is_stored
    X[:, 0] = 2000 + np.linspace(0, 20, size)
    y = X[:, :6] @ [0.1, 3, -3, 2, -2, 1] + 0.3 * random.normal(size=size)
    return scipy.sparse.csr_matrix(X), y, np.arange(size) // 100 % 3


def lasso(X, y, weights, **keywords):
    problem = ug.LinearModel(optax.l2_loss, X, y, weights=weights, **keywords)
    prox = ug.prox.per_leaf({"kernel": ug.prox.l1(0.01), "bias": None})
    return ug.minimize(problem, {"kernel": np.zeros(X.shape[1]), "bias": 0.0}, prox=prox)


def assert_is_the_lasso(kernel):
    X, y, weights = sparse_table()
    expected = Lasso(0.01, tol=1e-12, max_iter=10**5).fit(X.toarray(), y, weights).coef_
    assert_close(kernel, expected, 1e-3)
    assert np.array_equal(np.asarray(kernel) == 0, expected == 0)


def test_a_sparse_lasso_on_four_devices():
    result = lasso(*sparse_table(), mesh=jax.make_mesh((4,), ("data",)))
    assert result.converged
    assert_is_the_lasso(result.params["kernel"])


def test_sparse_epochs_exchange_only_sums():
    X, y, _ = sparse_table(4001, 200)
    X, y = X[:, 1:], y - y.mean()
    problem = ug.LinearModel(optax.l2_loss, X, y, mesh=jax.make_mesh((2, 2), ("a", "b")))
    solve = jax.jit(lambda problem: ug.minimize(problem, np.zeros(199), prox=RIDGE))
    solve = solve.lower(problem).compile()
    result = solve(problem)
    assert result.converged
    assert_close(result.params, ridge_solution(X.toarray(), y, 0.1), 3e-3)
    assert_only_small_sums_are_exchanged(solve.as_text())


@pytest.mark.parametrize("kind", ["scipy", "bcoo with a mesh", "bcoo, already sharded"])
def test_no_device_holds_all_of_a_sparse_table(kind):
    random, mesh = np.random.default_rng(0), jax.make_mesh((4,), ("data",))
    size, width = 20_000, 2**20  # 84 GB, if it were dense
    columns, entries = random.integers(width, size=(size, 16)), random.normal(size=(size, 16))
    X = scipy.sparse.csr_matrix(
        (entries.ravel(), columns.ravel(), 16 * np.arange(size + 1)), (size, width)
    )
    y, w = random.normal(size=size), random.normal(size=width)
    given = X if kind == "scipy" else BCOO((entries, columns[..., None]), shape=X.shape)
    if kind == "bcoo, already sharded":
        given, mesh = jax.device_put(given, jax.NamedSharding(mesh, jax.P("data"))), None
    problem = ug.LinearModel(optax.l2_loss, given, y, mesh=mesh)
    held = jax.tree.leaves(rows_of(problem).features)
    entries_held = [
        np.count_nonzero(leaf.addressable_shards[0].data)
        for leaf in held
        if leaf.dtype == np.float32
    ]
    assert entries_held == pytest.approx([X.nnz / 4] * 2, rel=0.01)  # by rows, and by columns
    assert_close(size * problem.full_grad(w), X.T @ (X @ w - y), 1e-4)


def test_with_a_users_method_each_device_works_on_its_own_rows():
    X, y = sorted_data(203)
    mesh, lengths = jax.make_mesh((2, 2), ("a", "b")), []

    def loss(w, batch):
        jax.debug.callback(lambda y: lengths.append(len(y)), batch[1])
        return squared(w, batch)

    problem = ug.FiniteSum(loss, (X, y), mesh=mesh)
    lengths.clear()
    result = ug.minimize(
        problem, ZEROS, prox=RIDGE, method=ug.uni_svrg(), batch_size=40, max_passes=100
    )
    assert_close(result.params, ridge_solution(X, y, 0.1), 1e-2)
    assert lengths.count(12) > 100 and 40 not in lengths  # a quarter of the batch, and some room

    rows, grad = np.arange(40), least_squares(X, y)[1]  # all on one device
    assert_close(problem.grad(ZEROS, rows), grad(ZEROS, rows), 1e-5)


def test_a_linear_model_on_four_devices_with_a_users_method():
    X, y = sorted_data(203)
    problem = ug.LinearModel(optax.l2_loss, X, y, mesh=jax.make_mesh((4,), ("data",)))
    result = ug.minimize(problem, ZEROS, prox=RIDGE, method=ug.uni_svrg(), batch_size=40)
    assert result.converged
    assert_close(result.params, ridge_solution(X, y, 0.1), 3e-3)


def test_two_processes_reach_the_optimum(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.solver.test_sharding", str(port), str(rank), tmp_path],
            env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        )
        for rank in range(2)
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for rank in range(2):
        assert_is_the_lasso(np.load(tmp_path / f"{rank}.npy"))


def in_one_of_two_processes(rank):
    mesh = jax.make_mesh((4,), ("data",))
    X, y, weights = sparse_table()
    own = [slice(0, 901), slice(901, None)][rank]

    with pytest.raises(ValueError, match=["Process 1.*`y`.*row 0", "^`y`.*row 0"][rank]):
        ug.LinearModel(optax.l2_loss, X[own], y[own] * [1, np.nan][rank], mesh=mesh)
    with pytest.raises(ValueError, match="different kinds of rows"):
        ug.LinearModel(optax.l2_loss, X[own, rank:], y[own], mesh=mesh)

    dense, w, rows = X[:, :6].toarray(), np.linspace(0, 1, 6), np.array([0, 900, 901, 1202])
    first = X[:1200, :6]
    columns = np.broadcast_to(np.arange(6, dtype=np.int32)[:, None], (1200, 6, 1))
    parts = (
        jax.make_array_from_process_local_data(
            jax.NamedSharding(mesh, jax.P("data")), part[600 * rank : 600 * (rank + 1)]
        )
        for part in (first.toarray().astype(np.float32), columns)
    )
    sharded = ug.LinearModel(optax.l2_loss, BCOO(tuple(parts), shape=first.shape), y[:1200])
    grad = least_squares(dense, y)[1]
    assert_close(sharded.full_grad(w), grad(w, slice(1200)), 1e-4)
    whole = ug.LinearModel(optax.l2_loss, dense[:, 1:], y - y.mean(), mesh=mesh)
    expected = ridge_solution(dense[:, 1:], y - y.mean(), 0.1)
    assert_close(ug.minimize(whole, np.zeros(5), prox=RIDGE).params, expected, 3e-3)
    for problem in (
        ug.LinearModel(optax.l2_loss, dense, y, mesh=mesh),
        ug.LinearModel(optax.l2_loss, dense[own], y[own], mesh=mesh),
        ug.FiniteSum(squared, (dense[own], y[own]), mesh=mesh),
    ):
        assert problem.size == len(y)
        assert_close((problem.full_grad(w), problem.grad(w, rows)), (grad(w), grad(w, rows)), 1e-4)

    result = lasso(X[own], y[own], weights[own], mesh=mesh)
    assert result.converged
    return np.asarray(result.params["kernel"])


if __name__ == "__main__":
    address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    np.save(f"{sys.argv[3]}/{rank}.npy", in_one_of_two_processes(rank))
