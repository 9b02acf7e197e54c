"""`uni_sgd` with no arguments beside tuned Adam, DoG and Prodigy: 20 passes, batches of 32."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import unigrad as ug
from benchmarks.problems import LOSSES, geometric_mean, parser, read, suite

METHODS = {
    "uni_sgd()": (lambda _: ug.uni_sgd(), [0]),
    "uni_sgd(per_coordinate=True)": (lambda _: ug.uni_sgd(per_coordinate=True), [0]),
    "Adam, best rate": (optax.adam, [3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1]),
    "DoG": (lambda _: optax.contrib.dog(), [0]),
    "Prodigy": (lambda _: optax.contrib.prodigy(), [0]),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def train(build, loss, params, data, rate):
    """Every method gets the mean that `uni_sgd` keeps, which favours late iterates."""
    tx, size = build(rate), len(data[1])

    def step(carry, rows):
        params, state, mean, count = carry
        updates, state = tx.update(
            jax.grad(loss)(params, data[0][rows], data[1][rows]), state, params
        )
        params = optax.apply_updates(params, updates)
        return (
            params,
            state,
            optax.incremental_update(params, mean, 9 / (count + 9)),
            count + 1,
        ), None

    rows = jax.random.randint(jax.random.key(0), (20 * size // 32, 32), 0, size)
    return jax.lax.scan(step, (params, tx.init(params), params, 0), rows)[0][2]


def network(layers, x):
    for kernel, bias in layers[:-1]:
        x = jax.nn.relu(x @ kernel + bias)
    return x @ layers[-1][0] + layers[-1][1]


def network_loss(layers, x, y):
    return LOSSES["softmax"](network(layers, x), y).mean()


def accuracies(folder):
    """784-256-256-10 on mnist_5k: 4,000 rows to train on and 1,000 to test."""
    X, y = read(folder, "mnist_5k", "softmax")
    order = np.random.default_rng(0).permutation(len(y))
    X, y = (
        np.pad(X.toarray()[order] / 255, ((0, 0), (0, 784 - X.shape[1]))).astype(np.float32),
        y[order],
    )
    shapes = zip(
        jax.random.split(jax.random.key(0), 3), (784, 256, 256), (256, 256, 10), strict=True
    )
    start = [(jax.random.normal(key, (a, b)) / a**0.5, jnp.zeros(b)) for key, a, b in shapes]
    for build, rates in METHODS.values():
        trained = (
            train(build, network_loss, start, (X[:4000], y[:4000]), rate) for rate in rates[:4]
        )
        yield max(np.mean(network(layers, X[4000:]).argmax(1) == y[4000:]) for layers in trained)


def errors(problem):
    def loss(w, x, y):
        return LOSSES[problem.loss](x @ w, y).mean() + problem.weight / 2 * jnp.sum(w**2)

    data = jnp.asarray(problem.X.toarray()), jnp.asarray(problem.y)
    for build, rates in METHODS.values():
        yield min(problem.error(train(build, loss, problem.zeros(), data, rate)) for rate in rates)


def main():
    folder = parser(__doc__).parse_args().folder
    table = np.array([list(errors(problem)) for problem in itertools.islice(suite(folder), 7)])
    print("| method | error, seven ridge problems | test accuracy, network |\n|---|---|---|")
    for name, column, accuracy in zip(METHODS, table.T, accuracies(folder), strict=True):
        print(f"| {name} | {geometric_mean(column):.2e} | {accuracy:.1%} |", flush=True)


if __name__ == "__main__":
    main()
