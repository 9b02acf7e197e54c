"""The bytes that a solve holds for each row besides the data, by XLA's plan of its memory."""

import jax
import numpy as np
import optax

import unigrad as ug

ROWS, WIDTH = (2**23, 2**24), 4


def logistic_rows(w, batch):
    return optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1])


SOLVES = {
    "epochs": (optax.sigmoid_binary_cross_entropy, ug.prox.ridge(1e-3)),
    "Newton steps": (optax.sigmoid_binary_cross_entropy, ug.prox.l1(1e-3)),
    "Newton steps with kinks": (optax.hinge_loss, ug.prox.ridge(1e-3)),
    "FiniteSum": (None, ug.prox.ridge(1e-3)),
}


def held(rows, loss, prox):
    X = np.random.default_rng(0).random((rows, WIDTH), np.float32)
    y = np.sign(X[:, 0] - 0.5) if loss is optax.hinge_loss else X[:, 0].round()
    problem = ug.FiniteSum(logistic_rows, (X, y)) if loss is None else ug.LinearModel(loss, X, y)
    solve = jax.jit(lambda problem: ug.minimize(problem, np.zeros(WIDTH, np.float32), prox=prox))
    plan = solve.lower(problem).compile().memory_analysis()
    return np.array([plan.output_size_in_bytes, plan.temp_size_in_bytes])


def main():
    print("| solve | kept | at the peak |\n|---|---|---|")
    for name, solve in SOLVES.items():
        kept, passing = (held(ROWS[1], *solve) - held(ROWS[0], *solve)) / (ROWS[1] - ROWS[0])
        print(f"| {name} | {kept:.0f} | {kept + passing:.0f} |", flush=True)


if __name__ == "__main__":
    main()
