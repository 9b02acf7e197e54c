"""The state of a solve, in format 2: what lasts, and apart from that what a release may change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._tree import Tree
from unigrad.solver.judge.survey import Survey
from unigrad.solver.judge.watch import Watch
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.result import History
from unigrad.solver.sources.frame import Frame
from unigrad.solver.sources.protocol import Point

HISTORY_LENGTH = 1024


class Measurement(NamedTuple):
    """The metric; the passes and the least F when it was measured; and whether in full."""

    metric: Metric
    passes: jax.Array
    value: jax.Array
    trusted: jax.Array


class Work(NamedTuple):
    """All that can be made again from the best point, at the cost of a few passes.

    Its fields are no part of the format. `restore_state` puts zeros where they have changed.

    Attributes:
        is_kept: False once that has happened.
        frame: The coordinates of all the points here; None for the user's.
        survey: What the data says of the dtype's reach.
        point: The last point that was checked and kept.
        measured: The metric.
        watch: What the checks have shown.
        rounds: The rounds so far.
        strategy: The strategy's own state.
    """

    is_kept: jax.Array
    frame: Frame | None
    survey: Survey
    point: Point
    measured: Measurement
    watch: Watch
    rounds: jax.Array
    strategy: Tree


class MethodState(NamedTuple):
    """A user's method under way.

    Attributes:
        params: Where it wants its next gradient.
        opt_state: Its state.
        updates: Their number, in two words.
        value: F at `eval_params`.
    """

    params: Tree
    opt_state: Tree
    updates: jax.Array
    value: jax.Array


class SolverState(NamedTuple):
    """All that a solve needs to go on. A change to any field but `work` is a new format.

    Attributes:
        best: The solution when the last call ended, in the user's coordinates.
        best_value: F there.
        passes: The passes so far.
        budget: The passes allowed so far, over all calls.
        status: `Status.BUDGET_SPENT` for as long as the solve could go on.
        history: The objective so far, of which `recorded` entries are filled.
        key: The PRNG key's data.
        prox: The numbers of ψ, to notice if it changes between calls.
        method: The user's, or None.
    """

    best: Tree
    best_value: jax.Array
    passes: jax.Array
    budget: jax.Array
    status: jax.Array
    history: History
    recorded: jax.Array
    key: jax.Array
    prox: list[jax.Array]
    method: MethodState | None
    work: Work

    def with_work(self, **fields: Tree) -> "SolverState":
        return self._replace(work=self.work._replace(**fields))

    def with_record(self, value: jax.Array) -> "SolverState":
        """Appends to the history. Entries that come faster than it can hold replace the last."""
        ration = jnp.clip(self.passes / self.budget, 0.5, 1) * HISTORY_LENGTH
        slot = self.recorded - (self.recorded >= ration)
        history = jax.tree.map(
            lambda entries, entry: entries.at[slot].set(entry.astype(entries.dtype)),
            self.history,
            History(self.passes, value),
        )
        return self._replace(history=history, recorded=slot + 1)
