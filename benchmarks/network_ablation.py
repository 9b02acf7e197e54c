"""`uni_adam` with one constant changed at a time, on the tasks that are quickest to run."""

from unittest import mock

import jax
import numpy as np
import optax

import unigrad as ug
from benchmarks.problems import geometric_mean, parser
from benchmarks.trainers import trainer
from benchmarks.training import ALL_TASKS
from unigrad.methods import _network_step

QUICK = [
    "mlp-letter",
    "tanh-raw-targets",
    "factors-ratings",
    "relu-tiny-targets",
    "rare-class",
    "softmax-from-zero",
    "forecast-abalone",
    "fine-tuning-mnist",
    "physics-informed",
    "mixture-raw-units",
    "gaussian-process",
    "late-body-letter",
]
VALUES = {
    "STEP_SCALE": (0.6, 2),
    "WARM_UP": (10, 100),
    "FIRST_DISTANCE": (0.1, 2),
    "CONSTANT_DISTANCE": (1e-4, 0.5),
    "MEAN_POWER": (0, 8),
    "SQUARES_POWER": (0, 15),
    "MAX_INTERPOLATION": (0.2, 1),
    "REVERSAL_RATE": (0.5, 1),  # At 1, the momentum never rises.
    "ADAPTATION_STEPS": (5, 100),
    "EARLY_WEIGHT": (0, 0.4),
    "CLIP_RATIO": (2, 1e9),
}


def with_constants(constants, *_):
    """They are traced, so that one program serves all the changes."""

    def patched(function):
        return mock.patch.multiple(_network_step, **constants)(lambda *a: function(*a))

    tx = ug.uni_adam()
    return optax.GradientTransformation(patched(tx.init), patched(tx.update)), ug.eval_params


def main():
    arguments = parser(__doc__)
    arguments.add_argument("tasks", nargs="*", default=QUICK, help="only these")
    options, table = arguments.parse_args(), []
    usual = {name: float(getattr(_network_step, name)) for name in VALUES}
    changes = [(name, value) for name, values in VALUES.items() for value in values]
    for task in options.tasks:
        runs = trainer(ALL_TASKS[task](options.folder))
        scores = [runs.mean_score(with_constants, usual | {n: float(v)}) for n, v in changes]
        table.append(np.array(scores) / runs.mean_score(with_constants, usual))
        jax.clear_caches()
    print("| constant | from | to | mean | worst |\n" + "|---" * 5 + "|")
    for (name, value), ratios in zip(changes, np.transpose(table), strict=True):
        mean, worst = geometric_mean(ratios), options.tasks[ratios.argmax()]
        print(
            f"| `{name}` | {usual[name]:g} | {value:g} | {mean:.2f} | {max(ratios):.3g}, {worst} |"
        )


if __name__ == "__main__":
    main()
