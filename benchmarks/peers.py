"""Other solvers for ridge logistic and softmax regression, each as `solve(effort) -> weights`."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from benchmarks.problems import LOSSES

SKLEARN = ("lbfgs", "newton-cg", "newton-cholesky", "saga", "liblinear")
CYANURE = ("qning-miso", "catalyst-miso")


def layouts(problem):
    """The forms of X worth trying. Converting is not timed."""
    X, forms = problem.X, {}
    density = X.nnz / np.prod(X.shape) if scipy.sparse.issparse(X) else 1.0
    if density < 0.5:
        forms["sparse"] = X
    if density > 0.1:
        forms["dense"] = X.toarray() if scipy.sparse.issparse(X) else X
    for name, form in forms.items():
        for dtype in (np.float32, np.float64):
            yield f"{name} {dtype.__name__}", form.astype(dtype)


def scikit_learn(problem, X, solver, threads, iterations):
    model = LogisticRegression(
        solver=solver,
        fit_intercept=False,
        tol=1e-15,
        max_iter=iterations,
        random_state=0,
    )
    alpha = problem.weight * X.shape[0]
    model.set_params(**{"alpha": alpha} if "alpha" in model.get_params() else {"C": 1 / alpha})
    with warnings.catch_warnings(action="ignore"), threadpool_limits(threads):
        weights = model.fit(X, problem.y).coef_.T
    return weights if problem.loss == "softmax" else weights[:, 0]


def cyanure(problem, X, solver, threads, iterations):
    from cyanure.estimators import Classifier  # only the races need it

    model = Classifier(
        loss="multiclass-logistic" if problem.loss == "softmax" else "logistic",
        penalty="l2",
        lambda_1=problem.weight,
        solver=solver,
        fit_intercept=False,
        tol=1e-15,
        max_iter=iterations,
        duality_gap_interval=iterations + 1,
        n_threads=threads,
        verbose=False,
        safe=False,
    )
    with warnings.catch_warnings(action="ignore"), threadpool_limits(threads):
        model.fit(X, problem.y.astype(np.int32 if problem.loss == "softmax" else X.dtype))
    return np.asarray(model.coef_).reshape(problem.zeros().shape)


def _objective(loss, w, X, y, weight):
    return jnp.mean(LOSSES[loss](X @ w, y)) + weight / 2 * jnp.sum(w**2)


@functools.partial(jax.jit, static_argnums=0)
def optax_lbfgs(loss, w, X, y, weight, iterations):
    tx = optax.lbfgs()
    objective = functools.partial(_objective, loss, X=X, y=y, weight=weight)

    def step(_, carry):
        w, state = carry
        value, grad = optax.value_and_grad_from_state(objective)(w, state=state)
        updates, state = tx.update(grad, state, w, value=value, grad=grad, value_fn=objective)
        return w + updates, state

    return jax.lax.fori_loop(0, iterations, step, (w, tx.init(w)))[0]


@functools.partial(jax.jit, static_argnums=0)
def optax_adam(loss, w, X, y, weight, rate, passes):
    """Batches of 256 from rows shuffled beforehand, with a cosine decay of the rate to zero."""
    batches = len(X) // 256
    steps = passes * batches
    tx = optax.adam(lambda k: rate * (1 + jnp.cos(jnp.pi * k / steps)) / 2)

    def step(k, carry):
        w, state = carry
        start = (k % batches) * 256 + (k // batches * 97) % (len(X) % 256 + 1)
        batch = [jax.lax.dynamic_slice_in_dim(a, start, 256) for a in (X, y)]
        updates, state = tx.update(jax.grad(_objective, 1)(loss, w, *batch, weight), state)
        return w + updates, state

    return jax.lax.fori_loop(0, steps, step, (w, tx.init(w)))[0]


def candidates(problem):
    """Yields (solver, settings, solve) for every setting of every peer that fits the problem."""
    unknowns = problem.zeros().size
    for form, X in layouts(problem):
        for threads in (1, 2) if form.startswith("dense") else (1,):
            settings = f"{form}, {threads} thread{'s' * (threads > 1)}"
            for solver in SKLEARN:
                too_large = solver == "newton-cholesky" and unknowns > 2000
                binary_only = solver == "liblinear" and problem.loss == "softmax"
                serial = solver in ("saga", "liblinear") and threads > 1
                if not (too_large or binary_only or serial):
                    solve = functools.partial(scikit_learn, problem, X, solver, threads)
                    yield f"scikit-learn {solver}", settings, solve
            for solver in CYANURE if threads == 1 else ():
                yield (
                    f"Cyanure {solver}",
                    settings,
                    functools.partial(cyanure, problem, X, solver, 1),
                )
    if np.prod(problem.X.shape) < 2**27:
        order = np.random.default_rng(0).permutation(len(problem.y))
        X = problem.X.toarray() if scipy.sparse.issparse(problem.X) else problem.X
        data = problem.loss, problem.zeros(), jnp.asarray(X[order]), jnp.asarray(problem.y[order])
        yield "optax.lbfgs", "float32", functools.partial(optax_lbfgs, *data, problem.weight)
        for rate in (0.003, 0.01, 0.03, 0.1, 0.3):
            solve = functools.partial(optax_adam, *data, problem.weight, rate)
            yield "optax.adam", f"rate {rate}", solve
