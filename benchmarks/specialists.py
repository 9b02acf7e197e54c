"""Solvers made for one kind of penalised linear model, each as `solve(tolerance) -> params`."""

import functools
import itertools
import warnings

import numpy as np
import scipy.optimize
import scipy.sparse
from sklearn import linear_model, svm
from threadpoolctl import ThreadpoolController

from benchmarks.field_problems import LEVEL

MANY = 100_000  # iterations: the tolerance is what stops them
FOR_GROUPS = 1000  # on sparse float32, scikit-learn's group lasso may never meet its tolerance
# liblinear penalises the bias. A large column of ones makes that negligible, but slows it.
BIAS_SCALES = (1, 10, 100, 1000)


def _squared(problem):
    import celer
    import skglm

    alpha, is_tall = problem.l1 + problem.ridge, problem.X.shape[0] > problem.X.shape[1]
    if problem.group:
        for name, library in (("scikit-learn", linear_model), ("celer", celer), ("skglm", skglm)):
            make = functools.partial(library.MultiTaskLasso, problem.group, max_iter=FOR_GROUPS)
            yield name, "", make
    elif problem.nonnegative:
        yield "scikit-learn", "nnls", lambda tol: linear_model.LinearRegression(positive=True)
        gram = {"positive": True, "precompute": True, "max_iter": MANY}
        yield "scikit-learn", "Gram", functools.partial(linear_model.Lasso, 1e-12, **gram)
    elif problem.l1:
        net = {"alpha": alpha, "l1_ratio": problem.l1 / alpha, "max_iter": MANY}
        for gram in (True, False) if is_tall else (False,):
            make = functools.partial(linear_model.ElasticNet, precompute=gram, **net)
            yield "scikit-learn", "Gram" * gram, make
        if not problem.ridge:
            yield "scikit-learn", "LARS", lambda tol: linear_model.LassoLars(alpha, max_iter=MANY)
        yield "celer", "", functools.partial(celer.ElasticNet, **net)
        yield "skglm", "", functools.partial(skglm.ElasticNet, **net)
    else:
        for solver in ("cholesky", "lsqr", "sparse_cg"):
            make = functools.partial(linear_model.Ridge, alpha * len(problem.y), solver=solver)
            yield "scikit-learn", solver, make


def _logistic(problem):
    import skglm

    make = functools.partial(skglm.SparseLogisticRegression, problem.l1, max_iter=MANY)
    yield "skglm", "", make
    for scale in BIAS_SCALES:
        make = functools.partial(
            linear_model.LogisticRegression,
            C=1 / (problem.l1 * len(problem.y)),
            l1_ratio=1,
            solver="liblinear",
            intercept_scaling=scale,
            max_iter=1000,
            random_state=0,
        )
        yield "liblinear", f"bias scale {scale}", make


def _poisson(problem):
    import skglm

    if problem.l1:
        penalty = skglm.penalties.L1(problem.l1)
        yield (
            "skglm",
            "",
            lambda tol: skglm.GeneralizedLinearEstimator(
                skglm.datafits.Poisson(), penalty, skglm.solvers.ProxNewton(tol=tol, max_iter=1000)
            ),
        )
    for solver in () if problem.l1 else ("newton-cholesky", "lbfgs"):
        settings = {"alpha": problem.ridge, "solver": solver, "max_iter": MANY}
        yield "scikit-learn", solver, functools.partial(linear_model.PoissonRegressor, **settings)


def _hinge(problem):
    C = 1 / (problem.ridge * len(problem.y))
    for scale in BIAS_SCALES[:2]:
        settings = {
            "loss": "hinge",
            "intercept_scaling": scale,
            "max_iter": MANY,
            "random_state": 0,
        }
        yield "liblinear", f"bias scale {scale}", functools.partial(svm.LinearSVC, C=C, **settings)
    yield "libsvm", "", functools.partial(svm.SVC, C=C, kernel="linear", cache_size=1000)


class _QuantileDual:
    """The linear program with one variable a row, whose multipliers are the coefficients."""

    def __init__(self, l1, method, tol):
        self.l1, self.method = l1, method

    def fit(self, X, y):
        rows, width = X.shape
        columns = scipy.sparse.csr_matrix(X.T)
        fit = scipy.optimize.linprog(
            -y,
            scipy.sparse.vstack([columns, -columns]),
            np.full(2 * width, rows * self.l1),
            np.ones((1, rows)),
            [0],
            (LEVEL - 1, LEVEL),
            self.method,
        )
        self.coef_ = fit.ineqlin.marginals[width:] - fit.ineqlin.marginals[:width]
        self.intercept_ = -fit.eqlin.marginals
        return self


def _quantile(problem):
    for method in ("highs-ds", "highs-ipm"):
        settings = {"quantile": LEVEL, "alpha": problem.l1, "solver": method}
        yield "HiGHS", method, lambda tol, s=settings: linear_model.QuantileRegressor(**s)
        yield "HiGHS", f"{method}, dual", functools.partial(_QuantileDual, problem.l1, method)


def _glum(problem):
    import glum

    family = {"squared": "normal", "logistic": "binomial", "poisson": "poisson"}.get(problem.loss)
    width, alpha = problem.X.shape[1], problem.l1 + problem.ridge
    if family and not problem.group and width <= 5000:  # it keeps a whole Hessian
        yield (
            "glum",
            "",
            lambda tol: glum.GeneralizedLinearRegressor(
                family=family,
                alpha=alpha,
                l1_ratio=problem.l1 / alpha if alpha else 0,
                lower_bounds=np.zeros(width) if problem.nonnegative else None,
                gradient_tol=tol,
                max_iter=100,
                max_inner_iter=1000,  # in float32 the default can take minutes
            ),
        )


def _layouts(X):
    """The forms of X worth trying. Converting is not timed."""
    density = X.nnz / np.prod(X.shape) if scipy.sparse.issparse(X) else np.mean(X != 0)
    forms = {}
    if density > 0.02:
        dense = X.toarray() if scipy.sparse.issparse(X) else X
        forms |= {"by columns": np.asfortranarray(dense), "by rows": np.ascontiguousarray(dense)}
    if density < 0.5:
        forms |= {"CSC": scipy.sparse.csc_matrix(X), "CSR": scipy.sparse.csr_matrix(X)}
    for (name, form), dtype in itertools.product(forms.items(), (np.float64, np.float32)):
        yield f"{name}, {dtype.__name__}", form.astype(dtype)


def _fit(make, X, y, pools, threads, tolerance):
    with warnings.catch_warnings(action="ignore"), pools.limit(limits=threads):
        model = make(tol=tolerance).fit(X, y)
    kernel = model.coef_.toarray() if scipy.sparse.issparse(model.coef_) else model.coef_
    shape = y.shape[1:]
    return {
        "kernel": np.reshape(kernel.T, (-1, *shape)),
        "bias": np.reshape(model.intercept_, shape),
    }


def candidates(problem):
    """Yields (solver, settings, solve) for every setting of every peer that fits the problem."""
    kinds = {"squared": _squared, "logistic": _logistic, "poisson": _poisson}
    kinds |= {"hinge": _hinge, "quantile": _quantile}
    models = [*kinds[problem.loss](problem), *_glum(problem)]
    pools = ThreadpoolController()
    for form, X in _layouts(problem.X):
        for solver, settings, make in models:
            by_rows, is_c = form.startswith(("by rows", "CSR")), solver in ("liblinear", "libsvm")
            if by_rows != is_c and (solver not in ("scikit-learn", "glum") or "CSR" in form):
                continue  # it would only convert X
            if "float32" in form and (is_c or solver == "HiGHS"):
                continue
            y = (problem.y > 0) if (solver, problem.loss) == ("glum", "logistic") else problem.y
            is_threaded = solver == "glum" or (solver == "scikit-learn" and "CS" not in form)
            for threads in (2, 1) if is_threaded else (1,):
                label = ", ".join(filter(None, (settings, form, f"{threads} thr." * is_threaded)))
                yield (
                    solver,
                    label,
                    functools.partial(_fit, make, X, y.astype(X.dtype), pools, threads),
                )
