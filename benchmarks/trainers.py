"""Training loops that score an optimiser on a task.

A `method(rate, steps, task)` gives a transformation, and the function that reads its answer.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import unigrad as ug
from benchmarks.hard_tasks import Players
from benchmarks.network_tasks import train_test_split
from benchmarks.problems import geometric_mean


class Trainer:
    """Runs of one task, `length` times as long as it says."""

    def __init__(self, task, length=1, seeds=3):
        self.task, self.steps, self.seeds = task, int(length * task.steps), seeds
        self._run, self._compiled = jax.jit(self._train, static_argnums=0), {}
        self.seconds = {}  # of each method's quickest whole run, without compiling

    def score(self, method, rate, seed, part=1.0):
        """After a `part` of the steps. A run that has blown up scores infinity."""
        inputs = jax.block_until_ready((rate, int(part * self.steps), *self._inputs(seed)))
        if method not in self._compiled:
            self._compiled[method] = self._run.lower(method, *inputs).compile()
        before = time.perf_counter()
        found = float(self._compiled[method](*inputs)[0])
        if part == 1:
            seconds = time.perf_counter() - before
            self.seconds[method] = min(seconds, self.seconds.get(method, np.inf))
        return found if np.isfinite(found) else np.inf

    def mean_score(self, method, rate=0.0, part=1.0):
        return geometric_mean([self.score(method, rate, seed, part) for seed in range(self.seeds)])


class Supervised(Trainer):
    def __init__(self, task, *arguments):
        super().__init__(task, *arguments)
        self._data = train_test_split(task.inputs, task.targets)
        self._start = jax.jit(task.model.init)
        self._before = task.before and Supervised(task.before)

    def pretrained(self, seed):
        return self._run(adam, 3e-3, self.steps, *self._inputs(seed))[1]

    def _inputs(self, seed):
        start_key, rows_key = jax.random.split(jax.random.key(seed))
        inputs = self._data[0][0]
        rows = jax.random.randint(rows_key, (self.steps, self.task.batch), 0, len(inputs))
        if self._before:
            variables = self._before.pretrained(seed)
        else:
            variables = self._start(start_key, inputs[:2])
        return variables, rows, *self._data

    def _train(self, method, rate, stop, variables, rows, train, test):
        """The held-out score and the trained variables."""
        task, (tx, answer) = self.task, method(rate, self.steps, self.task)

        def mean(measure, params, inputs, targets):
            outputs, _ = task.model.apply(variables | {"params": params}, inputs, mutable=True)
            return jnp.where(jnp.isfinite(outputs).all(), measure(outputs, targets).mean(), jnp.nan)

        def step(k, carry):
            params, state = carry
            grads = jax.grad(mean, 1)(task.loss, params, *(part[rows[k]] for part in train))
            updates, state = tx.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        start = optax.tree.cast(variables["params"], task.dtype)
        params, state = jax.lax.fori_loop(0, stop, step, (start, tx.init(start)))
        params = answer(state, params)
        return mean(task.score or task.loss, params, *test), variables | {"params": params}


class InTurn(Trainer):
    """For `Players`."""

    def _inputs(self, seed):
        return list(jax.random.split(jax.random.key(seed)))

    def _train(self, method, rate, stop, start_key, key):
        task, (tx, answer) = self.task, method(rate, self.steps, self.task)

        def step(k, carry):
            players, states = map(list, carry)
            keys = jax.random.split(jax.random.fold_in(key, k), len(players))
            for p, loss in enumerate(task.losses):
                grads = jax.grad(loss, p)(*players, k, keys[p])
                updates, states[p] = tx.update(grads, states[p], players[p])
                players[p] = optax.apply_updates(players[p], updates)
            return players, states

        players = task.start(start_key)
        start = players, list(map(tx.init, players))
        players, states = jax.lax.fori_loop(0, stop, step, start)
        answers = list(map(answer, states, players))
        return task.score(*answers), answers


def trainer(task, length=1, seeds=3):
    return (InTurn if isinstance(task, Players) else Supervised)(task, length, seeds)


def schedule(rate, steps, task):
    """Warm-up and cosine decay; or a constant rate, for a loss that changes."""
    if task.window:
        return rate
    shape = optax.warmup_cosine_decay_schedule(0, 1, steps // 20, steps)
    return lambda count: rate * shape(count)


def adam(rate, steps, task):
    return optax.adam(schedule(rate, steps, task), b1=task.momentum or 0.9), ug.eval_params
