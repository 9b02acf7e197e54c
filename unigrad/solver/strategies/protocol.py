"""What the loop may ask of a strategy."""

from typing import NamedTuple, Protocol, TypeVar

import jax

from unigrad._tree import Tree
from unigrad.solver.metric.gauge import Sampling
from unigrad.solver.solve import Solve
from unigrad.solver.state import SolverState

Own = TypeVar("Own")


class Answer(NamedTuple):
    params: Tree
    value: jax.Array
    status: jax.Array


class Strategy(Protocol[Own]):
    """A frozen part of the plan, which holds no arrays. Its state is `Own`, a pytree.

    A round counts the passes that it spends, gets a status from `solve.checked`, and adds to the
    history. It does nothing different for being the last that the budget allows.
    """

    @property
    def sampling(self) -> Sampling | None:
        """The batches that it draws by the metric; None if it measures a diagonal one itself."""

    def abandons(self, value: jax.Array, origin_value: jax.Array) -> jax.Array | bool:
        """Whether to start from the origin instead, given F at the start and there."""

    def begin(self, solve: Solve, state: SolverState) -> tuple[SolverState, Own]:
        """From `state.work.point.params`, which has not been evaluated."""

    def split(self, by_row: Tree, same: Tree) -> Tree:
        """A prefix of its state, with `by_row` where that has an entry for each row."""

    def reopened(self, own: Own) -> Own:
        """For a new call, with more budget."""

    def affords_round(self, solve: Solve, state: SolverState, own: Own) -> jax.Array:
        """Whether the next round fits into `solve.room`."""

    def round(
        self, solve: Solve, state: SolverState, own: Own, tol: jax.Array
    ) -> tuple[SolverState, Own]:
        """Some steps."""

    def answer(self, solve: Solve, state: SolverState) -> Answer:
        """The point to return, F there, and the status."""
