"""The chunks that suit a CPU's cache stay out of an accelerator's programs."""

import re

import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import unigrad as ug
from tests.helpers import assert_close, regression, squared
from unigrad.oracles._row_oracle import rows_of
from unigrad.oracles.features import dense, sparse


def exported(fn, *arguments):
    traced = jax.jit(fn).trace(*arguments)
    return (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda", "tpu"))


def slice_lengths(program, width):
    """The numbers of rows that its loops cut from a table of this width."""
    return set(map(int, re.findall(rf"dynamic_slice.*-> tensor<(\d+)x{width}xf32>", program)))


def test_a_large_lasso_has_no_loop_over_single_rows():
    def solve(X, y):
        problem = ug.LinearModel(optax.l2_loss, X, y)
        return ug.minimize(problem, np.zeros(20_000), prox=ug.prox.l1(0.1)).params

    shapes = (jax.ShapeDtypeStruct(s, np.float32) for s in ((10_000, 20_000), (10_000,)))
    cpu, *others = (slice_lengths(program, 20_000) for program in exported(solve, *shapes))
    assert cpu == {1} and others == [set(), set()]


def test_a_tall_table_is_read_in_long_chunks():
    def gradient(X, y, w):
        return ug.LinearModel(optax.l2_loss, X, y).full_grad(w)

    shapes = (jax.ShapeDtypeStruct(s, np.float32) for s in ((2**22, 128), (2**22,), (128,)))
    lengths = [slice_lengths(program, 128) for program in exported(gradient, *shapes)]
    assert lengths == [{2**13}, {2**19}, {2**19}]


def test_a_sparse_product_with_several_outputs_takes_two_turns():
    X = scipy.sparse.random_array((20_000, 9000), density=0.001, rng=0)
    problem = ug.LinearModel(optax.l2_loss, X, np.ones((20_000, 3)))
    programs = exported(lambda problem: problem.full_grad(np.zeros((9000, 3))), problem)
    cpu, *others = (
        re.findall(r"dynamic_slice.*: \(tensor<(\d+)x\d+x\d+xf32>", p) for p in programs
    )
    assert min(map(int, cpu)) > 40 and [set(turns) for turns in others] == [{"2"}, {"2"}]


@pytest.mark.parametrize("kind", ["dense", "sparse", "rows"])
def test_an_accelerators_branches_give_the_same_numbers(kind, monkeypatch):
    taken = []
    monkeypatch.setattr(dense, "CHUNK", 256)
    monkeypatch.setattr(dense, "_CACHED", 100)
    monkeypatch.setattr(sparse, "_LONG_TURN", 1024)
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda cpu, default: taken.append(1) or default()
    )
    X, y = regression(20_000, 4)
    if kind == "sparse":
        X = scipy.sparse.random_array((20_000, 900), density=0.01, rng=0).toarray()
    w = np.linspace(0, 1, X.shape[1], dtype=np.float32)
    table = scipy.sparse.csr_array(X) if kind == "sparse" else X
    problem = (
        ug.FiniteSum(squared, (X, y)) if kind == "rows" else ug.LinearModel(optax.l2_loss, table, y)
    )
    assert_close(problem.full_grad(w), X.T @ (X @ w - y) / len(y), 1e-4)
    if kind != "rows":
        assert_close(rows_of(problem).moments(w)[1], np.mean(X**2, axis=0), 1e-4)
        assert_close(rows_of(problem).row_squares(w, w), X**2 @ w, 1e-4)
    assert taken
