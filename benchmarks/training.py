"""`uni_adam` and `uni_soap` with no arguments, beside tuned Adam and tuned Muon."""

import functools

import jax
import jax.numpy as jnp
import optax

import unigrad as ug
from benchmarks.hard_tasks import HARD
from benchmarks.network_tasks import LARGE, TASKS
from benchmarks.problems import geometric_mean, parser
from benchmarks.trainers import adam, schedule, trainer

RATES = [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0, 3.0, 10.0]


# Each of these gives a transformation, and the function that reads its answer.
def muon(rate, steps, task):
    """A kernel of any rank is a matrix from its last axis to the others. Vectors get Adam."""

    def axes(leaf):
        inputs = tuple(range(leaf.ndim - 1))
        return optax.contrib.MuonDimensionNumbers(inputs, leaf.ndim - 1) if inputs else None

    tx = optax.contrib.muon(
        schedule(rate, steps, task),
        beta=task.momentum or 0.95,
        adam_b1=task.momentum or 0.9,
        muon_weight_dimension_numbers=functools.partial(jax.tree.map, axes),
    )
    return tx, ug.eval_params


def uni_adam(_, __, task):
    return ug.uni_adam(window=task.window), ug.eval_params


def uni_soap(_, __, task):
    return ug.uni_soap(window=task.window), ug.eval_params


def schedule_free(rate, steps, _):
    tx = optax.contrib.schedule_free_adamw(rate, warmup_steps=steps // 20)
    return tx, optax.contrib.schedule_free_eval_params


def prodigy(_, steps, __):
    return optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, steps)), ug.eval_params


def dog(*_):
    """With the polynomial mean of its paper."""

    def averaged(updates, state, params):
        count, mean = state[0] + 1, state[1]
        following = optax.apply_updates(params, updates)
        return updates, (count, optax.incremental_update(following, mean, 9 / (count + 8)))

    mean = optax.GradientTransformation(lambda x: (0, optax.tree.cast(x, jnp.float32)), averaged)
    return optax.chain(optax.contrib.dog(), mean), lambda state, _: state[1][1]


def per_coordinate(*_):
    return ug.uni_sgd(per_coordinate=True), ug.eval_params


TUNED = {"adam": adam, "muon": muon, "schedule_free": schedule_free}
METHODS = TUNED | {m.__name__: m for m in (uni_adam, uni_soap, prodigy, dog, per_coordinate)}
ALL_TASKS = TASKS | HARD | LARGE
# The best rates of Adam and Muon, as `--tune` finds them.
BEST_RATES = {
    "mlp-letter": (0.01, 0.03),
    "transformer-characters": (0.01, 0.01),
    "autoencoder-mnist": (0.01, 0.01),
    "gru-characters": (0.03, 0.03),
    "tanh-raw-targets": (0.03, 0.03),
    "factors-ratings": (0.03, 0.1),
    "lstm-mnist": (0.01, 0.03),
    "batchnorm-covtype": (0.01, 0.03),
    "relu-tiny-targets": (0.3, 0.003),
    "convolution-mnist": (0.03, 0.03),
    "embeddings-news20": (0.03, 0.3),
    "rare-class": (0.003, 0.0003),
    "softmax-from-zero": (0.003, 0.01),
    "ten-layers-letter": (0.003, 0.01),
    "mixer-mnist": (0.01, 0.03),
    "bfloat16-covtype": (0.01, 0.03),
    "forecast-abalone": (0.03, 0.03),
    "sines-picture": (0.0003, 0.001),
    "fine-tuning-mnist": (0.001, 0.01),
    "physics-informed": (0.03, 0.1),
    "mixture-raw-units": (0.1, 0.1),
    "gaussian-process": (1.0, 1.0),
    "permuted-mnist": (0.001, 0.003),
    "gan-ring": (0.01, 0.01),
    "late-body-letter": (0.01, 0.1),
    "reinforce-pendulum": (0.003, 0.03),
    "large-transformer": (0.001, 0.01),
    "wide-covtype": (0.01, 0.03),
}


def at_best_rate(score, start):
    """The least score and its rate. The search moves from `start` until both sides are worse."""
    scores = {RATES.index(start): score(start)}
    while True:
        best = min(scores, key=scores.get)
        untried = [k for k in (best - 1, best + 1) if 0 <= k < len(RATES) and k not in scores]
        if not untried:
            return scores[best], RATES[best]
        scores[untried[0]] = score(RATES[untried[0]])


def outcome(runs, task_name, name, tune):
    """A method's score, and its rate if it has one."""
    score = functools.partial(runs.mean_score, METHODS[name])
    if name not in TUNED:
        return score(), None
    rate = BEST_RATES[task_name][name == "muon"]
    return at_best_rate(score, rate) if tune or name == "schedule_free" else (score(rate), rate)


def row(runs, task_name, names, tune):
    """Adam's score, the rates, and each method's score and time over Adam's."""
    found = {name: outcome(runs, task_name, name, tune) for name in ("adam", *names)}
    reference, ratios = found["adam"][0], {}
    for name in names:
        ratios[name] = found[name][0] / reference
        ratios[f"{name}, time"] = cost = runs.seconds[METHODS[name]] / runs.seconds[adam]
        # These two need no number of steps, so they can simply stop when Adam's time is up.
        if name in ("uni_adam", "uni_soap") and task_name not in HARD:
            early = runs.mean_score(METHODS[name], part=1 / cost) if cost > 1 else found[name][0]
            ratios[f"{name}, in equal time"] = early / reference
    return reference, {name: rate for name, (_, rate) in found.items() if rate}, ratios


def main():
    arguments = parser(__doc__)
    arguments.add_argument("tasks", nargs="*", help="or `hard`; by default the 19 small networks")
    rivals = ["muon", "uni_adam", "uni_soap"]
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=rivals)
    arguments.add_argument("--tune", action="store_true", help="search for the best rates again")
    arguments.add_argument("--length", type=float, default=1, help="a factor on the steps")
    arguments.add_argument("--seeds", type=int, default=3)
    options, table = arguments.parse_args(), []
    for name in HARD if options.tasks == ["hard"] else options.tasks or TASKS:
        runs = trainer(ALL_TASKS[name](options.folder), options.length, options.seeds)
        tune = options.tune or options.length != 1
        reference, rates, ratios = row(runs, name, options.methods, tune)
        table.append(ratios)
        print(f"{name}: Adam {reference:.4g}; rates {rates}; {_listed(ratios)}", flush=True)
        jax.clear_caches()
    columns = [column for column in table[0] if all(column in ratios for ratios in table)]
    means = {column: geometric_mean([ratios[column] for ratios in table]) for column in columns}
    print(f"Geometric means: {_listed(means)}")


def _listed(ratios):
    return "; ".join(f"{column} {ratio:.3f}" for column, ratio in ratios.items())


if __name__ == "__main__":
    main()
