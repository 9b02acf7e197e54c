"""CONVERGED means the right coefficients, on data that nobody has centred or scaled."""

import itertools
import warnings

import jax
import numpy as np
import pytest
import sklearn.datasets
import sklearn.linear_model
import statsmodels.api as sm

from tests.solver.tables import JAX_LOSSES, PENALTIES, Table, moved
from unigrad import Status
from unigrad.oracles._sampling import stratified

DTYPES = (np.float32, np.float64)
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def peer(table):
    """The coefficients by statsmodels or scikit-learn. They get standardised columns."""
    (Z, back), y, (rows, width) = table.standard, table.y, table.X.shape
    weights = np.append(table.weight * np.diag(back)[:-1], 0)
    weights = weights * np.diag(back) if table.penalty == "ridge" else weights
    if table.loss == "huber":  # by reweighted least squares, each with its penalty
        w, Z, weights = np.zeros(width), Z[:, :-1], weights[:-1]
        residuals = y - np.median(y)
        for _ in range(200):
            shares = 1 / np.maximum(np.abs(residuals), 1)
            w, bias = weighted_least_squares(Z, y, shares, table.penalty, weights)
            residuals = y - Z @ w - bias
        return back @ np.append(w, bias)
    if table.loss == "squared":
        fit = weighted_least_squares(Z[:, :-1], y, np.ones(rows), table.penalty, weights[:-1])
        return back @ np.append(*fit)
    unit = 1 if table.loss == "logistic" else y.mean()
    weights = weights / (unit if table.loss == "poisson" else 1)
    model = sm.GLM(y / unit, Z, FAMILIES[table.loss])
    w = model.fit(tol=1e-12).params if table.penalty == "none" else np.zeros(width + 1)
    for _ in range(30 * (table.penalty != "none")):  # glmnet's steps
        z = Z @ w
        mean = model.family.link.inverse(z)
        shares = {"logistic": mean * (1 - mean), "poisson": mean}.get(table.loss, np.ones(rows))
        shares = np.maximum(shares, 1e-12)
        working = z + (y / unit - mean) / (mean if table.loss == "gamma" else shares)
        w = np.append(
            *weighted_least_squares(Z[:, :-1], working, shares, table.penalty, weights[:-1])
        )
    return back @ (w + np.log(unit) * (np.arange(width + 1) == width))


def weighted_least_squares(Z, y, shares, penalty, weights):
    """scikit-learn's, with each column scaled so that its weight in the penalty is 1."""
    scales = {"none": np.ones(len(weights)), "ridge": weights**0.5, "l1": weights}[penalty]
    model = {
        "none": sklearn.linear_model.LinearRegression(),
        "ridge": sklearn.linear_model.Ridge(len(y), solver="svd"),
        "l1": sklearn.linear_model.Lasso(1 / shares.mean(), tol=1e-13, max_iter=100_000),
    }[penalty]
    model.fit(Z / scales, y - y.mean(), sample_weight=shares)
    return model.coef_ / scales, model.intercept_ + y.mean()


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", JAX_LOSSES)
def test_the_reference_is_that_of_statsmodels_and_scikit_learn(loss, penalty):
    for seed in range(100, 104):
        table = moved(loss, penalty, seed)
        assert table.miss(peer(table)) < 1e-3, seed


@pytest.mark.parametrize("loss", FAMILIES)
def test_the_standard_errors_are_those_of_statsmodels(loss):
    table = moved(loss, "none", 100)
    (Z, back), unit = table.standard, table.y.mean() if loss in ("poisson", "gamma") else 1
    fit = sm.GLM(table.y / unit, Z, FAMILIES[loss]).fit(scale=None if loss == "logistic" else "X2")
    expected = np.sqrt(np.diag(back @ fit.cov_params() @ back.T))
    np.testing.assert_allclose(table.errors, expected, rtol=0.15)


def judge(table, kind, dtype, **keywords):
    """Whether it converged. If so it is right; a `LinearModel` does, where the dtype lets it."""
    result, found = table.solve(kind, dtype, **keywords)
    assert result.status in (Status.CONVERGED, Status.STALLED, Status.BUDGET_SPENT), result
    if result.converged:
        assert table.miss(found) <= 0.1, result
    elif kind in ("bias", "ones"):
        assert not table.is_held_by(dtype), result
        assert result.status == Status.STALLED and "float64" in result.message
    return bool(result.converged)


FORMS = list(itertools.product(["bias", "ones", "rows"], DTYPES))


@pytest.mark.parametrize(("kind", "dtype"), FORMS)
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", JAX_LOSSES)
def test_columns_and_targets_shifted_and_scaled(loss, penalty, kind, dtype):
    first = 100 + 6 * FORMS.index((kind, dtype))
    seeds, budget = range(first, first + 6), 150 if kind == "rows" else 1000
    converged = [
        judge(moved(loss, penalty, seed), kind, dtype, max_passes=budget) for seed in seeds
    ]
    assert any(converged)


@pytest.mark.parametrize(
    ("loss", "penalty", "dtype"), [("squared", "l1", np.float64), ("poisson", "none", np.float32)]
)
def test_a_plain_function_of_such_data(loss, penalty, dtype):
    tables = (moved(loss, penalty, seed) for seed in range(100, 116))
    assert sum(judge(table, "function", dtype, max_passes=300) for table in tables) > 0


def shipped(name, target=None):
    """A table that statsmodels or scikit-learn ships; their documentation credits its source."""
    if name == "diabetes":
        return sklearn.datasets.load_diabetes(return_X_y=True, scaled=False)
    if name == "breast_cancer":
        return sklearn.datasets.load_breast_cancer(return_X_y=True)
    with warnings.catch_warnings(action="ignore"):
        data = getattr(sm.datasets, name).load_pandas()
    X, y = (
        (data.data.drop(columns=target), data.data[target]) if target else (data.exog, data.endog)
    )
    return X.to_numpy(float), y.to_numpy(float)


@pytest.mark.parametrize(
    ("name", "target", "loss", "penalty"),
    [
        ("longley", None, "squared", "none"),
        ("macrodata", "realgdp", "squared", "l1"),
        ("scotland", None, "gamma", "ridge"),
        ("cpunish", None, "poisson", "none"),
        ("randhie", None, "poisson", "l1"),
        ("diabetes", None, "huber", "ridge"),
        ("breast_cancer", None, "logistic", "l1"),
    ],
)
def test_real_tables_with_their_raw_columns(name, target, loss, penalty):
    X, y = shipped(name, target)
    table = Table(loss, X, y.astype(float), penalty, 0.01)
    assert table.miss(peer(table)) < 0.01
    assert judge(table, "bias", np.float32)
    if penalty == "none":
        assert judge(table, "ones", np.float64) and judge(table, "rows", np.float64)


def test_a_sample_of_sorted_rows_leaves_no_stretch_out():
    """A category that it missed would get no curvature, and its coefficient could stay wrong."""
    size, count = 120_001, 19_021
    batches = jax.vmap(lambda seed: stratified(seed, size, count)(3))(np.arange(8, dtype="u4"))
    for rows in np.sort(batches):
        gaps = np.diff(rows, append=rows[0] + size)
        assert gaps.min() > 0 and gaps.max() <= 2 * (size // count + 1)
