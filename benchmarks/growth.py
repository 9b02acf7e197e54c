"""How the time and the memory of a plain call grow with ten times the rows or the columns."""

import numpy as np

from benchmarks.made_problems import fitted
from benchmarks.scale import measure

KINDS = {
    "lasso": ("squared", {"l1": 0.1}),
    "logistic, ridge": ("logistic", {"ridge": 0.01}),
    "SVM": ("hinge", {"ridge": 0.01}),
}
SHAPES = {
    "rows": [(5000, 50), (50_000, 50), (500_000, 50)],
    "columns": [(300, 1000), (300, 10_000), (300, 100_000)],
}


def generated(kind, shape):
    random, (loss, penalty) = np.random.default_rng(0), KINDS[kind]
    X = random.standard_normal(shape, np.float32)
    X += random.uniform(0, 2, shape[1]).astype(np.float32)
    return fitted(kind, random, X, loss, **penalty)


def main():
    print("| problem | more | seconds | extra memory, MB |\n|---|---|---|---|")
    # Extra memory is the peak of a new process, less that of a tiny solve. It includes the data.
    runtime = measure(generated, "lasso", (100, 30)).peak
    for kind in KINDS:
        for name, shapes in SHAPES.items():
            runs = [measure(generated, kind, shape) for shape in shapes]
            assert all(run.converged for run in runs)
            seconds = ", ".join(f"{run.warm:.2f}" for run in runs)
            memory = ", ".join(f"{run.peak - runtime:.0f}" for run in runs)
            print(f"| {kind} | {name} | {seconds} | {memory} |", flush=True)


if __name__ == "__main__":
    main()
