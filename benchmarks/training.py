"""`uni_adam` with no arguments beside tuned Adam and other rivals, on networks of many kinds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import unigrad as ug
from benchmarks.network_tasks import TASKS
from benchmarks.problems import geometric_mean, parser

SEEDS = 3
RATES = [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0, 3.0]


def warm_cosine(rate, steps):
    shape = optax.warmup_cosine_decay_schedule(0, 1, steps // 20, steps)
    return lambda count: rate * shape(count)


# Each of these gives a transformation, and the function that reads its answer.
def adam(rate, steps):
    return optax.adam(warm_cosine(rate, steps)), ug.eval_params


def schedule_free(rate, steps):
    tx = optax.contrib.schedule_free_adamw(rate, warmup_steps=steps // 20)
    return tx, optax.contrib.schedule_free_eval_params


def prodigy(_, steps):
    return optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, steps)), ug.eval_params


def dog(*_):
    """With the polynomial mean of its paper."""

    def averaged(updates, state, params):
        count, mean = state[0] + 1, state[1]
        following = optax.apply_updates(params, updates)
        return updates, (count, optax.incremental_update(following, mean, 9 / (count + 8)))

    mean = optax.GradientTransformation(lambda x: (0, optax.tree.cast(x, jnp.float32)), averaged)
    return optax.chain(optax.contrib.dog(), mean), lambda state, _: state[1][1]


def uni_adam(*_):
    return ug.uni_adam(), ug.eval_params


def per_coordinate(*_):
    return ug.uni_sgd(per_coordinate=True), ug.eval_params


TUNED = {"Adam": adam, "Schedule-Free": schedule_free}
UNTUNED = {"uni_adam": uni_adam, "Prodigy": prodigy, "DoG": dog, "per_coordinate": per_coordinate}


class Trainer:
    """Runs of one task, `length` times as long as it says."""

    def __init__(self, task, length=1):
        self.task, self.steps, self._data = task, int(length * task.steps), task.split()
        self._start, self._run = jax.jit(task.model.init), jax.jit(self._train, static_argnums=0)
        self._before = task.before and Trainer(task.before)

    def run(self, method, rate, seed, scale=1.0):
        """The held-out score and the trained variables. `scale` multiplies the loss."""
        start_key, rows_key = jax.random.split(jax.random.key(seed))
        inputs = self._data[0][0]
        rows = jax.random.randint(rows_key, (self.steps, self.task.batch), 0, len(inputs))
        if self._before:
            variables = self._before.run(adam, 3e-3, seed)[1]
        else:
            variables = self._start(start_key, inputs[:2])
        return self._run(method, rate, scale, variables, rows, *self._data)

    def score(self, method, rate, seed, scale=1.0):
        """A run that has blown up scores infinity."""
        found = float(self.run(method, rate, seed, scale)[0])
        return found if np.isfinite(found) else np.inf

    def mean_score(self, method, rate=0.0, scale=1.0):
        return geometric_mean([self.score(method, rate, seed, scale) for seed in range(SEEDS)])

    def _train(self, method, rate, scale, variables, rows, train, test):
        task, (tx, answer) = self.task, method(rate, self.steps)

        def mean(measure, params, inputs, targets):
            outputs, _ = task.model.apply(variables | {"params": params}, inputs, mutable=True)
            return jnp.where(jnp.isfinite(outputs).all(), measure(outputs, targets).mean(), jnp.nan)

        def step(carry, rows):
            params, state = carry
            batch = (part[rows] for part in train)
            grads = jax.grad(lambda params: scale * mean(task.loss, params, *batch))(params)
            updates, state = tx.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        start = optax.tree.cast(variables["params"], task.dtype)
        params, state = jax.lax.scan(step, (start, tx.init(start)), rows)[0]
        params = answer(state, params)
        return mean(task.score or task.loss, params, *test), variables | {"params": params}


def at_best_rate(score):
    """The least score and its rate: of five from 1e-3 to 0.1, and more if an end is the best."""
    scores = {k: score(RATES[k]) for k in range(RATES.index(1e-3), RATES.index(1e-1) + 1)}
    while True:
        best = min(scores, key=scores.get)
        untried = [k for k in (best - 1, best + 1) if 0 <= k < len(RATES) and k not in scores]
        if not untried:
            return scores[best], RATES[best]
        scores[untried[0]] = score(RATES[untried[0]])


def row(trainer, names, scales):
    """Adam's score and rate, and the others' scores over it."""

    def best(name):
        return at_best_rate(functools.partial(trainer.mean_score, TUNED[name]))

    reference, rate = best("Adam")
    scores = [best(n)[0] if n in TUNED else trainer.mean_score(UNTUNED[n]) for n in names]
    scores += [trainer.mean_score(uni_adam, scale=scale) for scale in scales]
    return reference, rate, np.array(scores) / reference


def main():
    arguments = parser(__doc__)
    arguments.add_argument("tasks", nargs="*", default=TASKS, help="only these")
    arguments.add_argument("--length", type=float, default=1, help="other than 1: no rivals")
    options = arguments.parse_args()
    names, scales = ["uni_adam"], []
    if options.length == 1:
        names, scales = [*UNTUNED, "Schedule-Free"], [1e-4, 1e4]
    heads = ["task", "Adam", "its rate", *names, *(f"loss × {scale:.0e}" for scale in scales)]
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    table = []
    for name in options.tasks:
        trainer = Trainer(TASKS[name](options.folder), options.length)
        reference, rate, ratios = row(trainer, names, scales)
        table.append(ratios)
        print(
            f"| {name} | {reference:.3g} | {rate:g} |", *(f"{r:.2f} |" for r in ratios), flush=True
        )
        jax.clear_caches()
    print("| geometric mean | | |", *(f"{geometric_mean(c):.2f} |" for c in np.transpose(table)))


if __name__ == "__main__":
    main()
