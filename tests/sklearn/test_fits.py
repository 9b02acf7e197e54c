"""The estimators' coefficients and standard errors, against statsmodels, scikit-learn and glum."""

import glum
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn import linear_model, svm
from sklearn.datasets import load_breast_cancer, load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GroupKFold, StratifiedKFold

from unigrad.sklearn import GLMClassifier, GLMClassifierCV, GLMRegressor, GLMRegressorCV

LOG = sm.families.links.Log()


def visits():
    """Part of the RAND health insurance experiment, with a category, counts and an exposure."""
    table = sm.datasets.randhie.load_pandas().data[::20].reset_index(drop=True)
    health = np.select([table.hlthp, table.hlthf, table.hlthg] == np.ones((3, 1)), [3, 2, 1])
    names = ["excellent", "good", "fair", "poor"]
    X = table[["lpi", "disea"]].assign(
        health=pd.Categorical.from_codes(health, names), plan=np.where(table.idp, "own", "family")
    )
    return X, table.mdvis, table.index % 3, np.log(1 + table.index % 5 / 4)


def assert_same_table(summary, peer):
    names = [
        name.replace("[T.", "[").replace("Intercept", "intercept") for name in peer.params.index
    ]
    assert sorted(summary.index) == sorted(names)
    summary = summary.loc[names]
    np.testing.assert_allclose(
        (summary["coef"] - peer.params.to_numpy()) / peer.bse.to_numpy(), 0, atol=2e-3
    )
    np.testing.assert_allclose(summary["std_err"], peer.bse, rtol=2e-4)
    np.testing.assert_allclose(summary["p_value"], peer.pvalues, atol=2e-3)
    np.testing.assert_allclose(summary[["ci_lower", "ci_upper"]], peer.conf_int(), atol=1e-3)


FAMILIES = {
    "squared": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie": sm.families.Tweedie(LOG, 1.5),
    "logistic": sm.families.Binomial(),
}


@pytest.mark.parametrize("loss", FAMILIES)
def test_a_summary_is_that_of_statsmodels(loss):
    X, y, counts, offset = visits()
    y = {"gamma": y + 0.5, "logistic": 1 * (y > 1)}.get(loss, y)
    model = (GLMClassifier if loss == "logistic" else GLMRegressor)(loss).fit(X, y, counts, offset)
    formula, settings = (
        "y ~ lpi + disea + health + plan",
        {"offset": offset, "freq_weights": np.array(counts)},
    )
    peer = smf.glm(formula, X.assign(y=y), family=FAMILIES[loss], **settings)
    peer = peer.fit(tol=1e-12, use_t=loss not in ("poisson", "logistic"))
    assert_same_table(model.summary(), peer)
    means = model.predict_proba(X, offset)[:, 1] if loss == "logistic" else model.predict(X, offset)
    np.testing.assert_allclose(means, peer.mu, atol=1e-3)


def test_a_loss_of_ones_own_gets_sandwich_errors():
    X, y, *_ = visits()
    model = GLMRegressor(lambda z, y: jnp.mean(jnp.exp(z) - y * z), fit_intercept=False).fit(X, y)
    peer = smf.glm("y ~ 0 + health + plan + lpi + disea", X.assign(y=y), family=FAMILIES["poisson"])
    assert_same_table(model.summary(), peer.fit(cov_type="HC0", tol=1e-12))
    assert "sandwich" in model.summary().attrs["note"]


def test_a_multinomial_summary_is_against_the_first_class():
    table = sm.datasets.anes96.load_pandas().data
    X, y = table[["selfLR", "age", "educ"]], (table["PID"] // 3).map(dict(enumerate("abc")))
    model, peer = GLMClassifier().fit(X, y), sm.MNLogit(y, sm.add_constant(X)).fit(disp=0)
    for k, name in enumerate("bc"):
        np.testing.assert_allclose(model.summary().loc[name, "coef"], peer.params[k], atol=1e-3)
        np.testing.assert_allclose(model.summary().loc[name, "std_err"], peer.bse[k], rtol=1e-3)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict(), atol=1e-4)
    np.testing.assert_allclose(model.coef_.sum(axis=0), 0, atol=1e-12)


def test_there_are_no_standard_errors_where_they_would_mean_nothing():
    X, y, *_ = visits()
    summary = GLMRegressor(alpha=0.1).fit(X, y).summary()
    assert summary["std_err"].isna().all() and "penalised" in summary.attrs["note"]
    assert "health[excellent]" in summary.index
    for words, model in {
        "kinks": GLMRegressor("quantile").fit(X, y),
        "singular along 'lpi', 'twice'": GLMRegressor().fit(X.assign(twice=2 * X.lpi), y),
    }.items():
        with pytest.warns(UserWarning, match=words):
            assert model.summary()["p_value"].isna().all()
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        model = GLMClassifier().fit(X, X.lpi > 5)
    with pytest.warns(UserWarning, match="no minimiser"):
        assert model.summary()["std_err"].isna().all()


def test_frames_of_each_library_give_one_fit_and_new_levels_are_noticed():
    X, y, *_ = visits()
    X = X.assign(health=X.health.astype(str))
    expected = GLMRegressor("poisson").fit(X, y)
    for frame in (pl.from_pandas(X), pl.from_pandas(X).cast({"plan": pl.Categorical}).to_arrow()):
        pd.testing.assert_frame_equal(
            GLMRegressor("poisson").fit(frame, y).summary(), expected.summary()
        )
    new = X[:1].assign(plan="state")
    with pytest.raises(ValueError, match="'plan'.*'state'"):
        expected.predict(new)
    model = GLMRegressor(alpha=0.1).fit(X[["plan"]], y)
    assert model.predict(new[["plan"]]) == model.intercept_


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_matrix], ids=["dense", "sparse"])
def test_standardize_is_a_fit_to_columns_of_unit_weighted_variance(form):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X, weights = np.c_[X * (np.median(X, axis=0) < X), np.full(len(y), 3.0)], np.arange(len(y)) % 4
    scales = np.r_[np.sqrt(np.diag(np.cov(X[:, :-1].T, fweights=weights, ddof=0))), 1]
    peer = linear_model.ElasticNet(5, l1_ratio=0.9, tol=1e-12).fit(X / scales, y, weights)
    model = GLMRegressor(alpha=5, l1_ratio=0.9, standardize=True).fit(form(X), y, weights)
    np.testing.assert_allclose(model.coef_, peer.coef_ / scales, rtol=1e-5)
    assert model.intercept_ == pytest.approx(peer.intercept_)


def test_kinked_and_robust_losses_are_those_of_their_specialists():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    peer = linear_model.QuantileRegressor(quantile=0.8, alpha=0.1).fit(X, y)
    model = GLMRegressor("quantile", 0.1, 1, quantile=0.8).fit(X, y)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-4)
    residuals = (y - GLMRegressor("huber", delta=20).fit(X, y).predict(X)).clip(-20, 20)
    np.testing.assert_allclose(
        residuals @ (X - X.mean(axis=0)) / X.std(axis=0) / len(y), 0, atol=1e-3
    )
    X, y = load_iris(return_X_y=True)
    model = GLMClassifier("hinge", 0.01).fit(X, y)
    for k in range(3):
        peer = svm.SVC(C=1 / 1.5, kernel="linear", tol=1e-9).fit(X, y == k)
        np.testing.assert_allclose(model.coef_[k], peer.coef_[0], atol=1e-3)
    assert not hasattr(model, "predict_proba")


@pytest.mark.parametrize(
    ("loss", "share"),
    [
        (optax.sigmoid_binary_cross_entropy, 1),
        (lambda z, y: jnp.logaddexp(0, -y * z), 1),
        (optax.softmax_cross_entropy_with_integer_labels, 2),
    ],
    ids=["0 and 1", "margin", "one output for each class"],
)
def test_a_classifiers_own_loss_gets_the_labels_that_it_expects(loss, share):
    X, y = load_breast_cancer(return_X_y=True)
    X, y = X[:, :4], np.where(y, "benign", "malignant")
    peer = linear_model.LogisticRegression(C=10 / len(y), solver="newton-cholesky", tol=1e-10)
    model = GLMClassifier(loss, share * 0.1).fit(X, y)
    np.testing.assert_allclose(model.coef_, peer.fit(X, y).coef_, atol=1e-4)
    np.testing.assert_array_equal(model.predict(X), peer.predict(X))


def test_cross_validation_chooses_what_lassocv_does():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    peer = linear_model.LassoCV(tol=1e-12, max_iter=10**6).fit(X, y)
    model = GLMRegressorCV(l1_ratio=1).fit(X, y)
    np.testing.assert_allclose(model.alphas_, peer.alphas_)
    np.testing.assert_allclose(2 * model.cv_losses_, peer.mse_path_, rtol=1e-5)
    assert model.alpha_ == pytest.approx(peer.alpha_)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-5)

    means, errors = peer.mse_path_.mean(axis=1), peer.mse_path_.std(axis=1, ddof=1) / 5**0.5
    within = peer.alphas_[means <= means.min() + errors[means.argmin()]].max()
    assert model.set_params(rule="1se").fit(X, y).alpha_ == pytest.approx(within)
    axes = model.plot()
    np.testing.assert_allclose(2 * axes.lines[0].get_ydata(), means, rtol=1e-5)
    assert [line.get_xdata()[0] for line in axes.lines[1:]] == pytest.approx([peer.alpha_, within])
    plt.close("all")


@pytest.mark.filterwarnings("ignore:Sigmoid function too close")
def test_a_cross_validated_logistic_elastic_net_is_glums():
    X, y = load_breast_cancer(return_X_y=True)
    X, folds = X[:, :12].copy(), list(StratifiedKFold(4, shuffle=True, random_state=0).split(X, y))
    model = GLMClassifierCV(alphas=15, l1_ratio=0.5, cv=folds, eps=1e-6).fit(X, y)
    settings = {"family": "binomial", "l1_ratio": 0.5, "gradient_tol": 1e-9, "max_iter": 1000}
    peer = glum.GeneralizedLinearRegressorCV(alphas=model.alphas_, cv=folds, **settings).fit(X, y)
    assert model.alpha_ == pytest.approx(peer.alpha_)
    np.testing.assert_array_equal(model.coef_[0] == 0, peer.coef_ == 0)
    np.testing.assert_allclose(model.coef_[0], peer.coef_, rtol=2e-3)


def test_a_ridges_grid_holds_its_best_weight_in_any_units():
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 30))
    y, groups = X @ random.normal(size=30) + 4 * random.normal(size=60), np.arange(60) // 5
    model = GLMRegressorCV(alphas=30, cv=GroupKFold(3))
    chosen = [
        model.fit(a * X, b * y, groups=groups).alpha_ / a**2 for a, b in [(1, 1), (1e3, 1e-4)]
    ]
    assert (
        chosen[0] == pytest.approx(chosen[1])
        and model.alphas_[-3] < model.alpha_ < model.alphas_[3]
    )


@pytest.mark.parametrize(
    ("words", "model", "change"),
    [
        ("poisson loss needs", GLMRegressor("poisson"), lambda X, y: (X, y - 1)),
        ("gamma loss needs.*tweedie", GLMRegressor("gamma"), lambda X, y: (X, y)),
        ("Unknown `loss`", GLMRegressor("logistic"), lambda X, y: (X, y)),
        ("`l1_ratio`", GLMRegressor(l1_ratio=2), lambda X, y: (X, y)),
        ("`alphas`", GLMRegressorCV(alphas=[1, -1]), lambda X, y: (X, y)),
        ("'lpi'.*NaN", GLMRegressor(), lambda X, y: (X.assign(lpi=X.lpi.where(y > 0)), y)),
        ("'plan'.*missing", GLMRegressor(), lambda X, y: (X.assign(plan=X.plan.where(y > 0)), y)),
        ("another order", GLMRegressor(), lambda X, y: (X, y.sort_values())),
        ("one class", GLMClassifier(), lambda X, y: (X, 0 * y)),
    ],
)
def test_bad_input_is_refused(words, model, change):
    with pytest.raises(ValueError, match=words):
        model.fit(*change(*visits()[:2]))


def test_repeated_entries_of_a_sparse_matrix_add_up():
    words = np.random.default_rng(0).integers(4, size=150)
    X, y = scipy.sparse.csr_array((np.ones(150), words, np.arange(0, 151, 3)), (50, 5)), words[::3]
    model = GLMRegressor(alpha=1, standardize=True)
    np.testing.assert_allclose(model.fit(X, y).coef_, model.fit(X.toarray(), y).coef_, atol=1e-9)


def test_a_one_hot_loss_of_three_classes_and_a_fit_that_fails():
    X, y = load_iris(return_X_y=True)
    model = GLMClassifier(lambda z, y: optax.softmax_cross_entropy(z, jax.nn.one_hot(y, 3)), 0.1)
    peer = linear_model.LogisticRegression(C=1 / 15, solver="newton-cholesky", tol=1e-10).fit(X, y)
    np.testing.assert_allclose(model.fit(X, y).coef_, peer.coef_, atol=1e-4)
    with pytest.raises(ValueError, match="`offset`"):
        model.fit(X, y + 1, offset=y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_a_constant_in_the_loss_does_not_move_a_ridges_grid():
    X, y, *_ = visits()
    losses = "poisson", lambda z, y: jnp.exp(z) - y * z
    grids = (GLMRegressorCV(loss, 2, cv=2).fit(X, y + 100).alphas_ for loss in losses)
    np.testing.assert_allclose(*grids, rtol=1e-4)


def test_an_elastic_nets_grid_reaches_a_weak_ridge_when_y_is_large():
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 3))
    y = 1e5 * (X[:, 0] + 0.1 * random.normal(size=200))
    model = GLMRegressorCV(alphas=10, l1_ratio=0.5, standardize=True, cv=2).fit(X, y)
    assert model.coef_[0] == pytest.approx(1e5, rel=0.03)


def test_a_gamma_fit_whose_coefficients_are_near_zero_has_standard_errors():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(100, 1)), 1 + 1e-3 * random.normal(size=100)
    peer = sm.GLM(y, sm.add_constant(X), FAMILIES["gamma"]).fit()
    errors = GLMRegressor("gamma").fit(X, y).summary()["std_err"]
    np.testing.assert_allclose(errors, peer.bse, rtol=1e-4)


def test_a_loss_that_counts_its_classes_from_the_predictors():
    X, y = load_iris(return_X_y=True)
    loss = lambda z, y: optax.softmax_cross_entropy(z, jax.nn.one_hot(y, z.shape[-1]))  # noqa: E731
    expected = GLMClassifier(alpha=0.1).fit(X, y).coef_
    np.testing.assert_allclose(GLMClassifier(loss, 0.1).fit(X, y).coef_, expected, atol=1e-4)


def test_a_score_takes_the_offset_and_goes_by_a_loss_of_ones_own():
    X, y, counts, offset = visits()
    named = GLMRegressor("poisson").fit(X, y, offset=offset)
    means = named.predict(X, offset)
    assert named.score(X, y, offset=offset) == pytest.approx(
        1 - np.mean((y - means) ** 2) / np.var(y)
    )
    own = GLMRegressor(lambda z, y: jnp.exp(z) - y * z).fit(X, y, offset=offset)
    expected = np.average(y * np.log(means) - means, weights=counts)
    assert own.score(X, y, counts, offset) == pytest.approx(expected, rel=1e-5)


def test_reordered_columns_are_refused_when_their_names_are_numbers():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)))
    with pytest.raises(ValueError, match="another order"):
        GLMRegressor(alpha=0.1).fit(frame, frame[0]).predict(frame[[1, 0]])
