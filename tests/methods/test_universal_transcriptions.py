"""The universal methods against the pseudo-code, on the same samples."""

import numpy as np
import pytest

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression, run, samples
from tests.methods import reference

pytestmark = pytest.mark.usefixtures("x64")

X, Y = regression()
START = np.array([0.3, -0.2, 0.0, 0.1])
METRIC = np.array([0.5, 1.0, 2.0, 4.0])
D = 2.5
# The keywords of the method, and the same ψ and norm for the transcription.
SPACES = {
    "set": ({"prox": ug.prox.l2_ball(D / 2)}, reference.Space(np.zeros(4), D / 2)),
    "no ψ, metric": ({"metric": METRIC}, reference.Space(START, D / 2, B=METRIC)),
    "lasso, metric": (
        {"prox": ug.prox.l1(0.1), "metric": METRIC},
        reference.Space(START, D / 2, 0.1, METRIC),
    ),
}
every_space = pytest.mark.parametrize("space", SPACES)
every_rule = pytest.mark.parametrize("rule", ["adagrad", "balance"])


def compare(tx, transcription, updates, batch=3, exact=False):
    problem, grad = least_squares(X, Y)
    rows = np.tile(np.arange(len(Y)), (updates, 1)) if exact else samples(updates, batch, len(Y))
    oracle = reference.Queries(grad, rows)
    output = transcription(oracle)
    trace = run(tx, problem, START, rows)
    assert len(oracle.points) == updates
    assert_close(trace.params[:-1], np.array(oracle.points[1:]))
    return trace, output


@every_space
@every_rule
def test_uni_sgd(space, rule):
    keywords, space = SPACES[space]
    trace, (mean, _, M) = compare(
        ug.uni_sgd(D, rule=rule, **keywords),
        lambda oracle: reference.uni_sgd(oracle, space, getattr(space, rule), START, 0, 40, D),
        41,
    )
    assert_close(trace.solutions[39], mean)
    assert_close(trace.diagnostics["coefficient"][-1], M)


@every_space
@every_rule
def test_uni_fast_sgd(space, rule):
    keywords, space = SPACES[space]
    trace, x = compare(
        ug.uni_fast_sgd(D, rule=rule, **keywords),
        lambda oracle: reference.uni_fast_sgd(oracle, space, getattr(space, rule), START, 20, D),
        40,
    )
    assert_close(trace.solutions[-1], x)


@every_space
@every_rule
def test_uni_svrg(space, rule):
    keywords, space = SPACES[space]
    trace, center = compare(
        ug.uni_svrg(D, rule=rule, **keywords),
        lambda oracle: reference.uni_svrg(oracle, space, getattr(space, rule), START, 4, D),
        3 + 5 + 9 + 17,
    )
    assert_close(trace.solutions[-1], center)


@every_space
@every_rule
def test_uni_fast_svrg(space, rule):
    # Each space also tries another way to set the epoch's length and the first snapshot.
    batch, given, N, full = {"set": (3, None, 13, False), "no ψ, metric": (8, None, 9, True)}.get(
        space, (3, 5, 5, True)
    )
    keywords, space = SPACES[space]
    trace, center = compare(
        ug.uni_fast_svrg(D, rule=rule, epoch_length=given, initial_full_step=full, **keywords),
        lambda g: reference.uni_fast_svrg(g, space, getattr(space, rule), START, 4, N, D, full),
        4 * (N + 1) + full,
        batch,
    )
    assert_close(trace.solutions[-1], center)


def value(w):
    return np.mean((X @ w - Y) ** 2) / 2


def test_usgm():
    keywords, space = SPACES["set"]
    trace, (mean, _, _) = compare(
        ug.usgm(D, **keywords),
        lambda oracle: reference.uni_sgd(oracle, space, space.balance, START, 0, 20, D),
        21,
    )
    assert_close(trace.solutions[19], mean)


@pytest.mark.parametrize(("factory", "f"), [(ug.usfgm, None), (ug.ufgm, value)])
def test_the_second_papers_fast_methods(factory, f):
    keywords, space = SPACES["lasso, metric"]
    trace, x = compare(
        factory(D, **keywords),
        lambda oracle: reference.usfgm(oracle, space, START, 15, D, f),
        30,
        exact=f is not None,
    )
    assert_close(trace.solutions[-1], x)


@every_space
def test_ugm(space):
    keywords, space = SPACES[space]
    problem, grad = least_squares(X, Y)
    points, best, gap = reference.ugm(value, grad, space, START, 8, D)
    trace = run(ug.ugm(D, **keywords), problem, START, np.tile(np.arange(len(Y)), (9, 1)))
    assert_close(trace.params[:-1], points)
    assert_close(trace.solutions[-1], best)
    assert_close(trace.diagnostics["gap"][-1], gap)


@pytest.mark.parametrize("diameter", [None, 1e3])
def test_a_constant_rule_gives_plain_sgd(diameter):
    (problem, grad), rows, x = least_squares(X, Y), samples(10, 3, len(Y)), START
    trace = run(ug.uni_sgd(diameter, rule=lambda M, D, change: 8.0), problem, x, rows)
    for sample in rows:
        x = x - grad(x, sample) / 8
    assert_close(trace.params[-1], x)


def test_a_users_rule_sees_the_change():
    def rule(M, diameter, change):
        return M + (change.gradient * change.distance + change.curvature) / diameter**2

    keywords, space = SPACES["set"]

    def transcribed(M, omega, x, x_next, g, g_next):
        dx, dg = x_next - x, g_next - g
        return M + (space.norm(dx) * space.dual(dg) + dx @ dg) / omega

    trace, x = compare(
        ug.uni_fast_sgd(D, rule=rule, **keywords),
        lambda oracle: reference.uni_fast_sgd(oracle, space, transcribed, START, 6, D),
        12,
    )
    assert_close(trace.solutions[-1], x)
