"""A loss is never evaluated as something else, and data is never read as something else."""

import datetime
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize

import unigrad as ug
from tests.helpers import assert_close, regression, squared

X, Y = (a.astype(np.float32) for a in regression(1500, 3, noise=2))  # more than one chunk of rows
LABELS, ZEROS, W = (Y > 2).astype(np.float32), np.zeros(3, np.float32), np.float32([1, -1, 0.5])
bce, softmax = optax.sigmoid_binary_cross_entropy, optax.softmax_cross_entropy_with_integer_labels


def cox(z, events):
    """The rows are in order of falling time."""
    return events * (jax.lax.cumlogsumexp(z) - z)


TIED = {
    "class weights": (lambda z, y: jnp.average(bce(z, y), weights=1 + 8 * y), LABELS),
    "one rare class": (
        lambda z, y: jnp.average((z - y) ** 2, weights=1 + 8 * (y == 7)),
        np.where(np.arange(1500) == 11, 7, LABELS),
    ),
    "root mean square": (lambda z, y: jnp.sqrt(jnp.mean((z - y) ** 2)), Y),
    "mean where": (lambda z, y: jnp.mean((z - 1) ** 2, where=y > 0), LABELS),
    "centred": (lambda z, y: jnp.var(z - y), Y),
    "centred rows": (lambda z, y: (z - y - jnp.mean(z - y)) ** 2, Y),
    "cox": (cox, LABELS),
    "over the length": (lambda z, y: (z - y) ** 2 / len(y), Y),
}


def by_rows(loss):
    return lambda w, batch: loss(batch[0] @ w, batch[1])


@pytest.mark.parametrize("name", TIED)
def test_a_linear_model_refuses_a_loss_that_ties_its_rows(name):
    with pytest.raises(ValueError, match="`loss` is not a mean.*`weights`.*plain function"):
        ug.minimize(ug.LinearModel(TIED[name][0], X, TIED[name][1]), ZEROS)


@pytest.mark.parametrize("name", TIED)
def test_a_finite_sum_calls_it_on_all_rows_at_once(name):
    loss, y = TIED[name]
    f = jax.jit(jax.value_and_grad(lambda w: jnp.mean(loss(X @ w, y))))
    problem = ug.FiniteSum(by_rows(loss), (X, y))
    assert_close((problem.full_value(W), problem.full_grad(W)), f(W), 1e-4)
    if name in ("class weights", "root mean square", "cox"):
        result = ug.minimize(problem, ZEROS)
        peer = scipy.optimize.minimize(lambda w: jax.tree.map(np.float64, f(w)), ZEROS, jac=True)
        assert result.converged
        assert_close(result.params, peer.x, 3e-3)
    if name == "cox":
        assert_close(ug.minimize(problem, ZEROS, method=ug.uni_sgd()).params, peer.x, 1e-2)


@pytest.mark.parametrize(
    "keywords", [{"weights": np.ones(1500)}, {"mesh": jax.make_mesh((4,), ("rows",))}], ids=list
)
def test_such_rows_cannot_be_weighed_or_split(keywords):
    with pytest.raises(ValueError, match="`weights`.*`mesh`.*plain function"):
        ug.FiniteSum(by_rows(TIED["centred"][0]), (X, Y), **keywords).full_grad(W)


def test_it_is_found_out_on_traced_data_and_closures_too():
    def grad(X, power):
        return ug.LinearModel(lambda z, y: jnp.mean((z - y) ** 2) ** power, X, Y).full_grad(W)

    with pytest.raises(ValueError, match="not a mean"):
        jax.jit(grad)(X, 0.5)


@pytest.mark.parametrize("dtype", [bool, np.int32, np.float32])
def test_a_masked_sum_is_a_sum(dtype):
    problem = ug.FiniteSum(lambda w, b: jnp.sum(b[2] * squared(w, b)), (X, Y, LABELS.astype(dtype)))
    with pytest.raises(ValueError, match="`loss` sums.*`weights`"):
        ug.minimize(problem, ZEROS)


def test_a_risk_matrix_is_sent_to_a_plain_function():
    def loss(z, times):
        return jax.nn.logsumexp(z[None] + 0 * z[:, None], 1, where=times >= times[:, None]) - z

    with pytest.raises(ValueError, match="plain function"):
        ug.minimize(ug.LinearModel(loss, X, Y), ZEROS)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: jnp.nanmean((z - y) ** 2),
        lambda z, y: jnp.squeeze(z - y) ** 2,
        lambda z, y: ((z - z.max()) - (y - z.max())) ** 2,
        lambda z, y: jnp.sum((z - y)[:, None] ** 2 * jnp.ones(37), axis=1) / 37,
        lambda z, y: np.full(len(y), 2, np.float32) * (z - y) ** 2 / 2,
    ],
)
def test_rows_that_only_look_tied_are_accepted(loss):
    assert_close(ug.LinearModel(loss, X, Y).full_grad(W), 2 * X.T @ (X @ W - Y) / 1500, 1e-4)


CLASSES = np.arange(1500) % 3
ONE_MISSING = np.where(np.arange(1500) == 700, -1, CLASSES)


@pytest.mark.parametrize(
    ("loss", "y", "cure"),
    [
        (optax.hinge_loss, LABELS, "-1 and 1"),
        (lambda z, y: optax.hinge_loss(z, y).mean(), LABELS > 0, "-1 and 1"),
        (lambda z, y: jax.nn.softplus(-y * z), LABELS + 1, "-1 and 1"),
        (bce, 2 * LABELS - 1, "0 to 1"),
        (lambda z, y: jax.nn.softplus(z) - y * z, LABELS.astype(int) + 1, "0 to 1"),
        (softmax, ONE_MISSING, "0 to 2"),
        (functools.partial(softmax, axis=1), CLASSES + 1, "0 to 2"),
    ],
)
def test_labels_that_do_not_suit_the_loss_are_refused(loss, y, cure):
    with pytest.raises(ValueError, match=f"`y` has labels.*{cure}"):
        ug.minimize(ug.LinearModel(loss, X, y), np.zeros((3, 3) if cure == "0 to 2" else 3))


@pytest.mark.parametrize(
    ("loss", "y", "weights"),
    [
        (lambda z, y: optax.hinge_loss(z, 2 * y - 1), LABELS, None),
        (lambda z, y: bce(z, y > 0), 2 * LABELS - 1, None),
        (bce, 0.1 + 0.8 * LABELS, None),
        (softmax, ONE_MISSING, ONE_MISSING >= 0),
        (lambda z, y: (y >= 0) * softmax(z, y), ONE_MISSING, None),
    ],
)
def test_labels_that_the_loss_provides_for_are_not(loss, y, weights):
    w = np.ones((3, 3) if y is ONE_MISSING else 3, np.float32)
    expected = np.average(loss(X @ w, y), weights=weights)
    assert_close(ug.LinearModel(loss, X, y, weights=weights).full_value(w), expected, 1e-5)


def test_a_label_that_makes_a_finite_sum_nan_is_hinted_at():
    result = ug.minimize(ug.FiniteSum(by_rows(softmax), (X, CLASSES + 1)), np.zeros((3, 3)))
    assert result.status == ug.Status.NOT_FINITE and "labels" in result.message


@pytest.mark.parametrize("name", ["X", "y", "weights"])
def test_a_mask_is_not_dropped(name):
    given = {"X": X, "y": Y, "weights": np.ones(1500)}
    ug.LinearModel(optax.l2_loss, **given | {name: np.ma.masked_equal(given[name], -9999)})
    spoiled = given[name].copy()
    spoiled[5] = -9999
    with pytest.raises(ValueError, match=f"`{name}` has masked entries"):
        ug.LinearModel(optax.l2_loss, **given | {name: np.ma.masked_equal(spoiled, -9999)})


@pytest.mark.parametrize("convert", [np.float16, lambda w: jnp.asarray(w, jnp.bfloat16)])
def test_many_narrow_weights(convert):
    problem = ug.LinearModel(
        optax.l2_loss, np.ones((70_000, 1)), np.ones(70_000), weights=convert(np.ones(70_000))
    )
    assert_close(problem.full_grad(np.zeros(1)), -np.ones(1), 1e-3)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("convert", [np.uint32, np.uint64, lambda y: jnp.asarray(np.uint32(y))])
def test_large_unsigned_targets(convert, wide):
    with jax.enable_x64(wide):
        problem = ug.LinearModel(lambda z, y: -y * z, np.ones((2, 1)), convert([3e9, 1e9]))
        assert problem.full_grad(np.zeros(1)) == -2e9


DAYS = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"a": [1.0, 2, 3], "b": DAYS}),
        pd.DataFrame({"a": [1.0, 2, 3], "b": DAYS.tz_localize("UTC")}),
        pd.DataFrame({"a": [1.0, 2, 3], "b": DAYS - DAYS[0]}),
        pd.DataFrame({"a": [1.0, 2, 3], "b": pd.Categorical(DAYS)}),
        [[1.0, day] for day in DAYS.to_numpy()],
        [[1.0, datetime.date(2020, 1, 1)]] * 3,
    ],
)
def test_dates_are_not_read_as_numbers(X):
    with pytest.raises(TypeError, match="`X`.*Encode text, dates"):
        ug.LinearModel(optax.l2_loss, X, [1, 2, 3])


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_the_rounding_of_a_narrow_mean_is_not_taken_for_a_tie(dtype):
    def problem(reduce):
        def loss(w, batch):
            return reduce(squared(w, batch).astype(dtype)).astype(jnp.float32)

        return ug.FiniteSum(loss, (X, Y), weights=1 + LABELS)

    expected = np.average(squared(W, (X, Y)), weights=1 + LABELS)
    assert_close(problem(jnp.mean).full_value(W), expected, 1e-2)
    with pytest.raises(ValueError, match="not a mean"):
        problem(jnp.var).full_value(W)


@pytest.mark.parametrize("loss", [softmax, lambda z, y: -z[jnp.arange(len(y)), y]])
def test_class_labels_that_are_floats_get_the_cure(loss):
    y = CLASSES.astype(float)
    for problem in (ug.LinearModel(loss, X, y), ug.FiniteSum(by_rows(loss), (X.round(), y))):
        with pytest.raises(TypeError, match=r"integer labels.*`y`.*astype\(int\)"):
            ug.minimize(problem, np.zeros((3, 3)))
