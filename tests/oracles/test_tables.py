"""Frames and series of pandas, polars and Arrow mean what they say, or are refused."""

import datetime
import decimal
import pickle
import tracemalloc

import jax
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression, ridge_solution, squared

X, Y = regression(40, 3)
W, NAMES = np.array([1.0, -1.0, 0.5]), ["age", "nse", "tocsr"]
FRAME, TARGETS = pd.DataFrame(X, columns=NAMES), pd.Series(Y)
FRAMES = {
    "pandas": pd.DataFrame,
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "arrow batch": pa.record_batch,
}
SERIES = {"pandas": pd.Series, "polars": pl.Series, "arrow": pa.array}
each_frame = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)


def linear(X=FRAME, y=TARGETS, **keywords):
    return ug.LinearModel(optax.l2_loss, X, y, **keywords)


@each_frame
def test_columns_of_any_numeric_type_and_any_name(frame):
    columns = {
        "nse": X[:, 0].tolist(),
        "tocsr": list(range(40)),
        "shape": (Y > 0).tolist(),
        "dtype": [decimal.Decimal(k) / 4 for k in range(40)],
    }
    table, w = np.column_stack(list(columns.values())).astype(float), np.arange(4.0) / 10
    for problem in (linear(frame(columns)), ug.FiniteSum(squared, (frame(columns), Y))):
        assert_close(problem.full_grad(w), least_squares(table, Y)[1](w), 1e-5)


@pytest.mark.parametrize("series", SERIES.values(), ids=SERIES)
def test_a_series_serves_wherever_a_vector_does(series):
    weights = np.arange(40) % 3
    problem = linear(X, series(Y), weights=series(weights), offset=series(-Y))
    assert_close(problem.full_grad(W), X.T @ (weights * (X @ W - 2 * Y)) / weights.sum(), 1e-5)
    levels = series([1.0, 2.0, 4.0])
    assert ug.prox.l1(levels).value(W) == 5
    assert_close(ug.prox.box(None, levels).step(W, -np.ones(3), 0), np.array([1, 2, 4]))
    assert ug.prox.group_lasso(levels, groups=series([0, 1, 2])).value(W) == 5


def test_repeated_names_and_class_labels_that_are_categories():
    labels = pd.Series(np.arange(40) % 2 * 2 - 1, dtype="category")
    problem = linear(FRAME.set_axis(["a"] * 3, axis=1), labels)
    assert_close(problem.full_grad(W), least_squares(X, np.asarray(labels))[1](W), 1e-5)


DAY = datetime.date(2020, 1, 1)


@each_frame
@pytest.mark.parametrize(
    ("column", "error", "message"),
    [
        (["10115", "20095"], TypeError, "Column 'b' of `{}` holds text.*one-hot"),
        ([DAY, DAY], TypeError, "Column 'b' of `{}` holds dates.*days since"),
        ([DAY - DAY] * 2, TypeError, "Column 'b' of `{}` holds dates or durations"),
        ([[1.0, 2.0], [3.0]], TypeError, "Column 'b' of `{}` holds.*column of its own"),
        ([1.0, np.nan], ValueError, "`{}` has a NaN.*row 1, column 'b'"),
        ([1, None], ValueError, "`{}` has a NaN.*row 1, column 'b'"),
        ([True, None], ValueError, "`{}` has a NaN.*row 1, column 'b'"),
    ],
)
def test_a_bad_column_is_named(frame, column, error, message):
    table = frame({"a": [1.0, 2.0], "b": column})
    with pytest.raises(error, match=message.format("X")):
        linear(table, [1, 2])
    with pytest.raises(error, match=message.format(r"data\['x'\]")):
        ug.FiniteSum(squared, {"x": table})


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"a": [1.0, 2.0], "b": pd.Categorical([10, 70])}),
        pl.DataFrame({"a": [1.0, 2.0], "b": pl.Series(["10", "70"], dtype=pl.Categorical)}),
        pa.table({"a": [1.0, 2.0], "b": pa.array([10, 70]).dictionary_encode()}),
        pd.DataFrame({"a": pd.arrays.SparseArray([0, 1]), "b": pd.Categorical([10, 70])}),
        pa.table({"b": pa.array([10, 70]).dictionary_encode()}).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
    ],
)
def test_categories_are_not_read_as_quantities(table):
    with pytest.raises(TypeError, match="Column 'b' of `X` holds categories.*one-hot"):
        linear(table, [1, 2])


def test_text_in_an_array_or_in_the_targets_and_a_lazy_frame():
    with pytest.raises(TypeError, match="Column 1 of `X` holds text"):
        linear(np.array([[1.0, "10115"]], object), [1])
    with pytest.raises(TypeError, match="`y` holds text.*np.unique"):
        linear(y=pd.Series(["yes", "no"] * 20, dtype="category"))
    with pytest.raises(TypeError, match="`X` is a LazyFrame.*collect"):
        linear(pl.LazyFrame({"a": [1.0]}), [1])


SORTED = TARGETS.sort_values()
NESTED = pd.MultiIndex.from_product([range(20), ["a", "b"]])


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("y", lambda: linear(y=SORTED)),
        ("y['b']", lambda: linear(X, {"a": TARGETS, "b": SORTED})),
        ("weights", lambda: linear(weights=SORTED.abs())),
        ("offset", lambda: linear(X, offset=SORTED)),
        ("y", lambda: linear(FRAME.set_axis(NESTED), TARGETS.set_axis(NESTED).sort_values())),
        ("y", lambda: linear(FRAME.rename(lambda k: k // 2), SORTED.rename(lambda k: k // 2))),
        ("offset", lambda: linear(y=FRAME, offset=FRAME[NAMES[::-1]])),
        ("data[1]", lambda: ug.FiniteSum(squared, (FRAME, SORTED))),
        ("weights", lambda: ug.FiniteSum(squared, (FRAME, Y), weights=SORTED.abs())),
    ],
)
def test_the_same_rows_in_another_order_are_refused(name, build):
    with pytest.raises(ValueError, match="same labels.*another order.*reindex") as error:
        build()
    assert str(error.value).startswith(f"`{name}`")


def test_unrelated_labels_go_by_position():
    kept = FRAME["age"] > 0
    problem = linear(FRAME[kept].reset_index(drop=True), TARGETS[kept])
    assert_close(problem.full_grad(W), least_squares(X[kept], Y[kept])[1](W), 1e-5)
    assert linear(FRAME.set_axis(NESTED)).size == linear(FRAME.loc[SORTED.index], SORTED).size


LEVELS = pd.Series([0.1, 1.0, 10.0], NAMES)
SWAPPED = LEVELS[::-1]


@pytest.mark.parametrize("frame", [FRAME, pl.from_pandas(FRAME)], ids=["pandas", "polars"])
@pytest.mark.parametrize(
    "call",
    [
        lambda f: ug.minimize(f, W, prox=ug.prox.l1(SWAPPED)),
        lambda f: ug.minimize(f, W, prox=pickle.loads(pickle.dumps(ug.prox.ridge(SWAPPED)))),
        lambda f: ug.minimize(f, W, prox=ug.prox.within(ug.prox.l1(0.1), None, SWAPPED)),
        lambda f: ug.minimize(
            f, {"kernel": W}, prox=ug.prox.per_leaf({"kernel": ug.prox.l1(SWAPPED)})
        ),
        lambda f: ug.minimize(f, W, prox=ug.prox.group_lasso(1.0, groups=SWAPPED.astype(int))),
        lambda f: ug.minimize(f, W, method=ug.uni_sgd(prox=ug.prox.l1(SWAPPED))),
        lambda f: ug.minimize(f, SWAPPED),
        lambda f: ug.path(f, W, lambda weight: ug.prox.elastic_net(weight, SWAPPED), [1.0]),
        lambda f: jax.jit(lambda f: ug.minimize(f, W, prox=ug.prox.l1(SWAPPED)))(f),
        lambda f: ug.prox.box(-LEVELS, SWAPPED),
        lambda f: ug.prox.elastic_net(LEVELS, SWAPPED),
        lambda f: ug.prox.group_lasso(pd.Series([1.0, 2.0], [7, 3]), groups=[3, 7, 7]),
    ],
)
def test_the_same_coefficients_in_another_order_are_refused(frame, call):
    with pytest.raises(ValueError, match="same labels.*another order"):
        call(linear(frame))


def test_penalty_weights_in_the_order_of_the_columns():
    for levels in (LEVELS, LEVELS.reset_index(drop=True)):
        result = ug.minimize(linear(), W, prox=ug.prox.ridge(levels))
        assert_close(result.params, ridge_solution(X, Y, LEVELS.to_numpy()), 2e-3)


def test_a_sparse_frame_stays_sparse():
    random = np.random.default_rng(0)
    codes, x, y = np.arange(20_000) % 1000, *random.normal(size=(2, 20_000))
    frame = pd.get_dummies(pd.DataFrame({"x": x, "shop": codes}), columns=["shop"], sparse=True)
    linear(frame[:10], y[:10])  # It imports what the next one needs.
    tracemalloc.start()
    problem, peak = linear(frame, y), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(peak, sum(leaf.nbytes for leaf in jax.tree.leaves(problem))) < 10e6
    expected = -np.append(x @ y, np.bincount(codes, y)) / 20_000
    assert_close(problem.full_grad(np.zeros(1001)), expected, 1e-6)


def test_what_a_sparse_column_leaves_out_need_not_be_zero():
    def frame(fill):
        return pd.DataFrame({"a": pd.arrays.SparseArray([fill, 2.0], fill_value=fill), "b": [1, 0]})

    assert_close(linear(frame(5.0), [1, 1]).full_grad(np.zeros(2)), np.array([-3.5, -0.5]))
    with pytest.raises(ValueError, match="row 0, column 'a'"):
        linear(frame(np.nan), [1, 1])
