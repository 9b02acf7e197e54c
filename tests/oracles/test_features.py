"""Every kind of features, against NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from tests.helpers import assert_close
from unigrad import on_disk
from unigrad.oracles.disk.opening import opened
from unigrad.oracles.features import dense, sparse
from unigrad.oracles.features.dense import Dense
from unigrad.oracles.features.streamed import Streamed

RANDOM = np.random.default_rng(0)
# Rows from empty to full.
X = RANDOM.normal(size=(30, 20)) * (RANDOM.random((30, 20)) < np.linspace(0, 1, 30)[:, None])


def in_pieces(matrix):
    return sparse.from_blocks([scipy.sparse.csr_matrix(matrix)], lambda value: [value])[0]


KINDS = {
    "dense": lambda: Dense(X),
    "dense beyond the cache": lambda: Dense(X),
    "sparse": lambda: in_pieces(X),
    "sparse with dense batches": lambda: dataclasses.replace(in_pieces(X), dense=Dense(X)),
    "on disk": lambda: Streamed(opened("X", on_disk(X))),
}
ROWS, COLUMNS = np.array([29, 0, 7, 7, 12]), np.array([19, 0, 4, 3])
PARTS = {
    "all rows": (lambda features: features, X),
    "a batch": (lambda features: features.take(jnp.asarray(ROWS)), X[ROWS]),
    "a slice": (lambda features: features.slice(11, 6), X[11:17]),
}


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("kind", KINDS)
def test_features_compute_what_their_matrix_does(x64, monkeypatch, kind, part):
    if kind == "dense beyond the cache":
        monkeypatch.setattr(dense, "_CACHED", 0)
    monkeypatch.setattr("unigrad.oracles.disk.reader.CHUNK", 160)
    select, matrix = PARTS[part]
    random = np.random.default_rng(1)
    kernel, rows, shift = (random.normal(size=n) for n in [(20, 3), (len(matrix), 3), 20])
    by_row, by_column = rows[:, 0] ** 2, kernel[:, 0] ** 2

    @jax.jit
    def compute(features, kernel, rows, shift, by_row, by_column):
        features = select(features)
        assert (features.shape, features.dtype) == (matrix.shape, matrix.dtype)
        return [
            features.to_dense(),
            features.some_columns(jnp.asarray(COLUMNS)),
            features.times(kernel),
            features.transposed_times(rows),
            features.absolute().times(by_column),
            *(features.column_squares(s, by_row) for s in (None, shift)),
            *(features.row_squares(s, by_column) for s in (None, shift)),
        ]

    expected = [matrix, matrix[:, COLUMNS], matrix @ kernel, matrix.T @ rows]
    expected += [np.abs(matrix) @ by_column]
    expected += [by_row @ (matrix + s) ** 2 for s in (0, shift)]
    expected += [(matrix + s) ** 2 @ by_column for s in (0, shift)]
    assert_close(compute(KINDS[kind](), kernel, rows, shift, by_row, by_column), expected)


def test_a_sparse_product_that_takes_several_turns(x64, monkeypatch):
    monkeypatch.setattr(sparse, "_LONG_TURN", 700)
    random = np.random.default_rng(2)
    matrix = scipy.sparse.random(3000, 900, density=0.01, format="csr", random_state=random)
    features = in_pieces(matrix)
    kernel, rows = random.normal(size=900), random.normal(size=3000)
    assert_close(features.times(jnp.asarray(kernel)), matrix @ kernel)
    assert_close(features.transposed_times(jnp.asarray(rows)), matrix.T @ rows)
