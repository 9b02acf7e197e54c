"""The estimators keep scikit-learn's conventions."""

import pickle

import jax
import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator, estimator_checks_generator

from tests.sklearn.test_fits import visits
from unigrad.sklearn import GLMClassifier, GLMClassifierCV, GLMRegressor, GLMRegressorCV

EXCEPTIONS = dict.fromkeys(
    [f"check_sample_weight_equivalence_on_{form}_data" for form in ("dense", "sparse")],
    "Its table has more columns than rows, so an unpenalised fit is not unique. It also compares "
    "seven digits, which is more than the default `tol` gives.",
)
PENALISED = [
    GLMRegressor(alpha=0.1, tol=1e-18),
    GLMClassifier(alpha=0.1, tol=1e-18),
    GLMRegressorCV(alphas=[1, 0.1], tol=1e-18),
    GLMClassifierCV(alphas=[1, 0.1], tol=1e-18),
]


# Many of the checks' tables are separable, and some checks need a package or a setting.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "model",
    [
        GLMRegressor(),
        GLMClassifier(),
        GLMRegressorCV(alphas=3, cv=2),
        GLMClassifierCV(alphas=2, cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_check_estimator(model):
    results = check_estimator(model, expected_failed_checks=EXCEPTIONS, on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert sum(r["status"] == "passed" for r in results) > 45


@pytest.mark.parametrize("model", PENALISED, ids=lambda model: type(model).__name__)
def test_weights_are_repeated_rows_where_the_fit_is_unique_and_tight(model):
    for estimator, check in estimator_checks_generator(model):
        if check.func.__name__ in EXCEPTIONS:
            check(estimator)


def test_a_pipeline_in_a_grid_search_with_two_workers():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    ours, theirs = (
        GridSearchCV(
            make_pipeline(StandardScaler(), model),
            {name: [0.1, 1, 10]},
            cv=3,
            n_jobs=2,
            scoring="r2",
        ).fit(X, y)
        for model, name in [
            (GLMRegressor(lambda z, y: (z - y) ** 2 / 2, l1_ratio=1), "glmregressor__alpha"),
            (Lasso(tol=1e-12, max_iter=10**5), "lasso__alpha"),
        ]
    )
    scores = (search.cv_results_["mean_test_score"] for search in (ours, theirs))
    np.testing.assert_allclose(*scores, rtol=1e-7)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-7)


def test_a_pickled_fit_keeps_its_summary_but_not_its_data():
    X, y, *_ = visits()
    model = GLMRegressor("tweedie").fit(X, y)
    assert not jax.config.jax_enable_x64 and len(stored := pickle.dumps(model)) < 3000
    np.testing.assert_array_equal(pickle.loads(stored).predict(X), model.predict(X))
    assert pickle.loads(stored).summary().equals(model.summary())
