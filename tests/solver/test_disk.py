"""Solves on tables on disk, against NumPy and against the same tables in memory."""

import functools
import os

import jax
import numpy as np
import optax
import pytest
import scipy.special

import unigrad as ug
from tests.helpers import assert_close, regression, ridge_solution, squared
from tests.oracles.test_disk import Watched, stored
from tests.solver.tables import JAX_LOSSES, SLOPES, Table
from unigrad.oracles.disk import reader, windows
from unigrad.solver.svrg import out_of_core

START = {"kernel": np.zeros(8), "bias": 0.0}
LONG, SHORT = 40_001, 5001


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    """So that these tables take many slabs and windows, and the long one keeps nothing a row."""
    monkeypatch.setattr(reader, "CHUNK", 2**14)
    monkeypatch.setattr(windows, "WINDOW", 2**14)
    monkeypatch.setattr(out_of_core, "MAX_PREDICTIONS", 2**13)


@functools.cache
def by_label(size, penalty="none", weight=0.0):
    """Logistic, with a time stamp, and a column that only a few rows have."""
    random = np.random.default_rng(0)
    Z = random.normal(size=(size, 8))
    Z[:, 6] = 5 * (np.arange(size) < 30)
    y = random.random(size) < scipy.special.expit(Z @ SLOPES - 1)
    X, order = Z * np.geomspace(1e3, 1, 8) + np.eye(8)[0] * 1.7e9, np.argsort(y, kind="stable")
    return Table("logistic", X[order], y[order].astype(float), penalty, weight)


def solve(table, y, **keywords):
    problem = ug.LinearModel(JAX_LOSSES["logistic"], ug.on_disk(table), y)
    return ug.minimize(problem, START, **keywords)


def assert_is_right(result, table):
    assert result.converged
    assert table.miss(np.append(result.params["kernel"], result.params["bias"])) < 0.1


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "zarr"])
def test_a_long_table_sorted_by_label(kind, tmp_path, capsys):
    table = by_label(LONG)
    with stored(kind, table.X, tmp_path, chunk_rows=2000) as (X, _):
        result = solve(X, table.y, progress=True)
    assert_is_right(result, table)
    assert_close(result.params["kernel"], table.solve()[0].params["kernel"], 1e-3)
    assert "passes" in capsys.readouterr().err
    assert max(leaf.size for leaf in jax.tree.leaves(result.state)) < LONG / 4


def test_a_nan_a_failed_read_and_an_interrupt_leave_a_state_to_go_on_from():
    table = by_label(LONG)
    X = Watched(table.X.copy())
    X.array[31_415, 2] = np.nan
    with pytest.raises(ValueError, match="`X` has a NaN.*row 31415") as stop:
        solve(X, table.y)
    X.array[31_415] = table.X[31_415]
    whole = solve(X, table.y, state=stop.value.state)
    assert_is_right(whole, table)

    def spoil(rows):
        X.array[31_415, 2] = np.nan

    def fail(rows):
        raise TimeoutError("the server is away")

    def interrupt(rows):
        raise KeyboardInterrupt

    for trouble, error, message in [
        (spoil, ValueError, "row 31415"),
        (fail, OSError, r"Rows \d+ to \d+ of `X`.*the server is away"),
        (interrupt, KeyboardInterrupt, "`state`"),
    ]:
        X.reads.clear()
        X.before_a_read = lambda rows, trouble=trouble: (
            X.reads.count((0, 2048)) >= 5 and trouble(rows)
        )
        with pytest.raises(error, match=message) as stop:
            solve(X, table.y, progress=False)
        X.array[31_415], X.before_a_read = table.X[31_415], lambda rows: None
        result = solve(X, table.y, state=stop.value.state)
        assert stop.value.state.passes > 0
        assert_is_right(result, table)
        assert result.passes == pytest.approx(whole.passes)


def test_a_solve_goes_on_once_a_file_that_was_cut_short_is_mended(tmp_path):
    table = by_label(LONG)
    with stored("memmap", table.X, tmp_path) as (X, path):
        problem = ug.LinearModel(JAX_LOSSES["logistic"], ug.on_disk(X), table.y)
        begun, whole = ug.minimize(problem, START, max_passes=6), path.read_bytes()
        os.truncate(path, len(whole) // 2)
        with pytest.raises(OSError, match=r"Rows \d+ to \d+ of `X`") as stop:
            ug.minimize(problem, START, state=begun.state, max_passes=100)
        with open(path, "r+b") as file:
            file.write(whole)
        assert not begun.converged and stop.value.state.passes == begun.passes
        assert_is_right(ug.minimize(problem, START, state=stop.value.state), table)


def test_no_minimiser_is_claimed_if_and_only_if_all_the_rows_agree():
    table = by_label(LONG)
    X, random = table.X.copy(), np.random.default_rng(1)
    X[:, 6] = table.y * (random.random(LONG) < 0.1)
    assert solve(X, table.y).status == ug.Status.NO_MINIMISER
    X[0, 6] = 1  # one row of the other class
    assert_is_right(solve(X, table.y), Table("logistic", X, table.y))


@pytest.mark.parametrize("size", [LONG, SHORT], ids=["by epochs", "by Newton steps"])
def test_a_lasso_has_the_right_zeros(size):
    table = by_label(size, "l1", 0.2)
    prox = ug.prox.per_leaf({"kernel": ug.prox.l1(0.2), "bias": None})
    assert_is_right(solve(table.X, table.y, prox=prox), table)


@pytest.mark.parametrize("kind", ["a finite sum", "a user's method"])
def test_batches_from_windows_reach_the_optimum(kind):
    X, y = regression(SHORT, 12)
    X, y = X[np.argsort(y)], np.sort(y)
    if kind == "a finite sum":
        problem, keywords = ug.FiniteSum(squared, (ug.on_disk(X), ug.on_disk(y))), {}
    else:
        problem = ug.LinearModel(optax.l2_loss, ug.on_disk(X), y)
        keywords = {"method": optax.chain(ug.saga(problem), ug.uni_sgd()), "batch_size": 128}
    result = ug.minimize(problem, np.zeros(12), prox=ug.prox.ridge(0.1), **keywords)
    assert result.converged
    assert_close(result.params, ridge_solution(X, y, 0.1), 2e-3)
