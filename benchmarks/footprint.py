"""The bytes that a solve holds for each row, by XLA's plan of its memory; and a sparse X's."""

import jax
import numpy as np
import optax
import scipy.sparse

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


def planned(problem, width, prox):
    solve = jax.jit(lambda problem: ug.minimize(problem, np.zeros(width, np.float32), prox=prox))
    plan = solve.lower(problem).compile().memory_analysis()
    return np.array([plan.output_size_in_bytes, plan.temp_size_in_bytes])


def in_memory(rows, loss, prox):
    X = np.random.default_rng(0).random((rows, WIDTH), np.float32)
    y = np.sign(X[:, 0] - 0.5) if loss is optax.hinge_loss else X[:, 0].round()
    problem = ug.FiniteSum(logistic_rows, (X, y)) if loss is None else ug.LinearModel(loss, X, y)
    return planned(problem, WIDTH, prox)


def on_disk(rows, width):
    """Only its shape matters, so the table is a view of one long column."""
    column = np.random.default_rng(0).random(rows + width - 1, np.float32)
    X = np.lib.stride_tricks.sliding_window_view(column, width)
    loss, prox = SOLVES["epochs"]
    return planned(ug.LinearModel(loss, ug.on_disk(X), X[:, 0].round()), width, prox)


def sparse_bytes(stored, rows=100_000, width=10_000):
    X = scipy.sparse.random_array((rows, width), density=stored / width, rng=0)
    problem = ug.LinearModel(optax.l2_loss, X, np.zeros(rows))
    return sum(leaf.nbytes for leaf in jax.tree.leaves(problem)) / rows - 4  # less y


def main():
    print("| solve | kept | at the peak |\n|---|---|---|")
    cases = {name: (in_memory, *solve) for name, solve in SOLVES.items()}
    cases |= {f"on disk, {width} columns": (on_disk, width) for width in (100, 500)}
    for name, (held, *case) in cases.items():
        kept, passing = (held(ROWS[1], *case) - held(ROWS[0], *case)) / (ROWS[1] - ROWS[0])
        print(f"| {name} | {kept:.1f} | {kept + passing:.1f} |", flush=True)
    for stored in (4, 40):
        print(f"Sparse, with {stored} entries a row: {sparse_bytes(stored):.0f} bytes a row.")


if __name__ == "__main__":
    main()
