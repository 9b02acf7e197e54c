"""The first call in a new process, compiling included, beside that of a jitted L-BFGS loop."""

import argparse
import subprocess
import sys

import jax
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import unigrad as ug
from benchmarks.race import timed

WEIGHT = 0.01
LOSS = optax.sigmoid_binary_cross_entropy
PENALTIES = {"ridge": ug.prox.ridge, "L1": ug.prox.l1}
CALLS = ["L-BFGS", "ridge", "L1", "ridge and a bias", "L1 and a bias"]


@jax.jit
def lbfgs(X, y):
    """With the ridge penalty, since it cannot take L1, and until the gradient is small."""

    def objective(w):
        return LOSS(X @ w, y).mean() + WEIGHT / 2 * w @ w

    def step(carry):
        w, state = carry
        value, grad = optax.value_and_grad_from_state(objective)(w, state=state)
        updates, state = method.update(grad, state, w, value=value, grad=grad, value_fn=objective)
        return optax.apply_updates(w, updates), state

    def goes_on(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 500) & (optax.tree.norm(grad) > 1e-4))

    method, start = optax.lbfgs(), np.zeros(X.shape[1], X.dtype)
    return jax.lax.while_loop(goes_on, step, (start, method.init(start)))[0]


def ours(X, y, name):
    params, prox = np.zeros(X.shape[1], X.dtype), PENALTIES[name.split()[0]](WEIGHT)
    if name.endswith("bias"):
        params = {"kernel": params, "bias": 0.0}
        prox = ug.prox.per_leaf({"kernel": prox, "bias": None})
    result = ug.minimize(ug.LinearModel(LOSS, X, y), params, prox=prox)
    assert result.converged
    return result.params


def first_call(name):
    X, y = load_breast_cancer(return_X_y=True)
    X, y = np.float32((X - X.mean(axis=0)) / X.std(axis=0)), np.float32(y)
    jax.block_until_ready(jax.jit(abs)(1.0))  # starting JAX is no part of either
    return (timed(lbfgs, X, y) if name == "L-BFGS" else timed(ours, X, y, name))[1]


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--turns", type=int, default=7)
    arguments.add_argument("--only", choices=CALLS, help="time this call in this process")
    options = arguments.parse_args()
    if options.only:
        print(first_call(options.only))
        return
    command = [sys.executable, "-m", "benchmarks.first_call", "--only"]
    seconds = np.array(
        [
            [float(subprocess.check_output([*command, name])) for name in CALLS]
            for _ in range(options.turns)
        ]
    )
    print("| first call | seconds | ratio |\n|---|---|---|")
    for name, own in zip(CALLS, seconds.T, strict=True):
        print(f"| {name} | {np.median(own):.2f} | {np.median(own / seconds[:, 0]):.2f} |")


if __name__ == "__main__":
    main()
