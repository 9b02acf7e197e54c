"""NO_MINIMISER when, and only when, there is none."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import scipy.special
from sklearn.datasets import load_breast_cancer, load_iris

import unigrad as ug
from tests.solver.tables import JAX_LOSSES, SLOPES
from unigrad import Status

LOSSES = JAX_LOSSES | {
    "overflowing": lambda z, y: jnp.log1p(jnp.exp(z)) - y * z,
    "hinge": lambda z, y: optax.hinge_loss(z, 2 * y - 1),
    "squared hinge": lambda z, y: optax.hinge_loss(z, 2 * y - 1) ** 2,
    "linear": lambda z, y: -y * z,
    "softmax": optax.softmax_cross_entropy_with_integer_labels,
}
EARLY = 250  # passes, of the 1000 allowed


def data(case, seed):
    """Nine columns, of which the last makes the case."""
    random = np.random.default_rng(seed)
    X, last = random.normal(size=(300, 8)), random.normal(size=300)
    z, rare = X @ SLOPES, np.arange(300) < 3
    noisy, levels = random.random(300) < scipy.special.expit(z), random.integers(5, size=300)
    X, last, y = {
        "margin": (X + np.sign(z)[:, None] * SLOPES / 10, last, z > 0),
        "no margin": (X, last, z > 0),
        "far from zero": (100 * X + 2000, last, z > 1),
        "dummy": (X, rare, noisy | rare),
        "dummy of 1 and 2": (X, 2 - rare, noisy | rare),
        "one class": (X, last, z < np.inf),
        "no counts": (X, rare, random.poisson(np.exp(z / 3 + 1)) * ~rare),
        "threshold": (X, levels, np.where(levels == 2, noisy, levels > 2)),
        # Those that have a minimiser.
        "one wrong row": (X, last, (z > 0) ^ (np.abs(z) == np.sort(np.abs(z))[200])),
        "mixed dummy": (X, rare, (noisy | rare) & (np.arange(300) > 0)),
        "barely mixed": (
            X,
            rare + 1e-3 * (np.arange(300) == 3),
            (noisy | rare) & (np.arange(300) != 3),
        ),
        "soft labels": (X, last, np.where(z > 0, 0.999, 0.001)),
        "outlier": (
            X * np.where(np.arange(300), 1, 1e5)[:, None],
            last,
            np.r_[z[:1] > 0, noisy[1:]],
        ),
    }[case]
    return np.c_[X, last], y.astype(float)


def solve(kind, loss, X, y, **keywords):
    def rows(params, batch):
        return LOSSES[loss](batch[0] @ params["kernel"] + params["bias"], batch[1])

    outputs = (y.max() + 1,) if loss == "softmax" else ()
    problem = {
        "linear": lambda: ug.LinearModel(LOSSES[loss], X, y),
        "rows": lambda: ug.FiniteSum(rows, (X, y)),
        "function": lambda: lambda params: rows(params, (X, y)).mean(),
    }[kind]()
    start = {"kernel": np.zeros((X.shape[1], *outputs)), "bias": np.zeros(outputs)}
    return ug.minimize(problem, start, **keywords)


SEPARABLE = ("margin", "no margin", "far from zero", "dummy", "dummy of 1 and 2", "one class")


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("kind", ["linear", "rows", "function"])
def test_logistic_regression(kind, wide):
    with jax.enable_x64(wide):
        for seed in range(10, 14):
            for case in (*SEPARABLE, *["threshold"] * (kind == "linear")):
                result = solve(kind, "logistic", *data(case, seed))
                assert result.status == Status.NO_MINIMISER, (case, seed, result)
                assert result.passes < EARLY or (kind, case) == ("function", "dummy of 1 and 2")
                assert np.isfinite(result.params["kernel"]).all()
            for case in ("one wrong row", "mixed dummy", "barely mixed", "soft labels", "outlier"):
                result = solve(kind, "logistic", *data(case, seed))
                assert result.status != Status.NO_MINIMISER, (case, seed)
                assert result.converged or kind != "linear", (case, seed, result)


@pytest.mark.parametrize("kind", ["linear", "rows"])
@pytest.mark.parametrize(
    ("loss", "cases", "status"),
    [
        ("poisson", ["no counts"], Status.NO_MINIMISER),
        ("overflowing", ["dummy"], Status.NO_MINIMISER),
        ("linear", ["no margin"], Status.NO_MINIMISER),
        ("hinge", ["margin", "one class"], Status.CONVERGED),  # these reach their floor
        ("squared hinge", ["margin", "dummy", "dummy of 1 and 2"], Status.CONVERGED),
    ],
)
def test_other_losses(kind, loss, cases, status):
    for case in cases:
        for seed in range(10, 13):
            result = solve(kind, loss, *data(case, seed))
            assert result.status == status, (case, seed, result)
            # Epochs creep up on a squared hinge's floor: 30 to 1,000 passes, as rounding has it.
            assert result.passes < EARLY or (kind, loss) == ("rows", "squared hinge"), (case, seed)


@pytest.mark.parametrize(
    ("prox", "status"),
    [
        (ug.prox.ridge(1e-5), Status.CONVERGED),
        (ug.prox.l1(1e-4), Status.CONVERGED),
        (ug.prox.box(None, 5.0), Status.CONVERGED),
        (ug.prox.box(-5.0, None), Status.NO_MINIMISER),
        (ug.prox.l1(np.r_[np.full(8, 0.01), 0]), Status.NO_MINIMISER),
    ],
)
def test_a_penalty_counts_only_where_it_holds_the_column(prox, status):
    prox = ug.prox.per_leaf({"kernel": prox, "bias": None})
    assert solve("linear", "logistic", *data("dummy", 10), prox=prox).status == status
    assert (
        solve("linear", "logistic", *data("one class", 10), prox=prox).status == Status.NO_MINIMISER
    )


def test_real_tables():
    for loss, load in [("softmax", load_iris), ("logistic", load_breast_cancer)]:
        result = solve("linear", loss, *load(return_X_y=True))
        assert result.status == Status.NO_MINIMISER and result.passes < EARLY, result


@pytest.mark.parametrize("kind", ["linear", "rows"])
def test_a_softmax_is_flat_along_its_gauge_but_has_a_minimiser(kind):
    for seed in range(10, 14):
        X = data("dummy", seed)[0]
        y = np.argmax(2 * X[:, :3] + np.random.default_rng(seed).gumbel(size=(300, 3)), axis=1)
        y[:3] = 0, 1, 2
        assert solve(kind, "softmax", X, y).converged
        y[:3] = 0, 1, 0
        assert solve(kind, "softmax", X, y).status == Status.NO_MINIMISER


def test_sparse_features_many_devices_a_users_method_and_vmap():
    X, y = data("dummy", 10)
    start, loss = {"kernel": np.zeros(9), "bias": 0.0}, LOSSES["logistic"]
    wide = scipy.sparse.hstack([X, scipy.sparse.csr_array((300, 60_000))]).tocsr()
    assert solve("linear", "logistic", wide, y).status == Status.NO_MINIMISER
    problem = ug.LinearModel(loss, X[:-1], y[:-1], mesh=jax.make_mesh((4,), ("rows",)))
    assert ug.minimize(problem, start).status == Status.NO_MINIMISER
    assert solve("linear", "logistic", X, y, method=optax.lbfgs()).status == Status.NO_MINIMISER
    labels = np.stack([y, data("mixed dummy", 10)[1]])
    results = jax.jit(jax.vmap(lambda y: ug.minimize(ug.LinearModel(loss, X, y), start)))(labels)
    assert list(results.status) == [Status.NO_MINIMISER, Status.CONVERGED]


def one_of(which, x):
    losses = [
        lambda: (x[0] - x[1]) ** 2 - x[0] - x[1],
        lambda: x[0] ** 2 - jnp.log(x[1]),
        lambda: x[0] ** 2 + 1 / x[1],
        lambda: (x[0] - 1) ** 2 + jnp.exp(-x[1]),
        lambda: x[0] ** 2 + jnp.abs(x[1]) - 2 * x[1],
        # Those that have a minimiser: far away, very low, or on a plateau.
        lambda: x[0] ** 2 + jnp.hypot(1, x[1] - 1e9),
        lambda: x[0] ** 2 + jnp.exp(x[1]) - 1e12 * x[1],
        lambda: x[0] ** 2 + jnp.exp(-x[1]) + 1e-12 * x[1] ** 2,
        lambda: x[0] ** 2 + jnp.maximum(5 - x[1], 0) ** 2,
    ]
    return jax.lax.switch(which, losses)


@pytest.mark.parametrize("which", range(9))
def test_plain_functions(x64, which):
    result = ug.minimize(jax.tree_util.Partial(one_of, which), np.ones(2))
    assert (result.status == Status.NO_MINIMISER) == (which < 5), result
    assert which >= 5 or result.passes < EARLY
