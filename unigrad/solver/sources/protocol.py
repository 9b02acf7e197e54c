"""What the solver may ask of f."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax

from unigrad._tree import Tree
from unigrad.oracles._rows import Reduce
from unigrad.oracles._sampling import Draw
from unigrad.oracles.protocol import Oracle, Sample
from unigrad.solver.sources.frame import Frame

Number = jax.Array | int
Batches = Callable[[Number], Sample]  # from k to the sample with that number; None is all rows
Gradients = Callable[[Tree, jax.Array], Tree]  # from x and k to an estimate of ∇f(x)


class Point(NamedTuple):
    """A point with f, ∇f and, for a linear model, each row's loss derivative."""

    params: Tree
    value: jax.Array
    grad: Tree
    derivatives: Tree


class Source(Protocol):
    """f, as this device sees it. Costs are in passes, or in samples if it is not `exact`.

    Attributes:
        size: The rows; 1 if they cannot be sampled, or have no end.
        pool: The rows that an epoch can draw from.
        exact: Whether a pass sees the whole of f.
        pass_cost: That of `evaluate`.
        corrected_cost: The gradients evaluated for each row of an SVRG step.
        has_rows: Whether `row_losses` tells them apart.
        ties_rows: Whether no part of the rows estimates f.
        frame: The coordinates that it takes parameters in; None for the user's.
    """

    key: jax.Array
    size: int
    pool: int
    exact: bool
    pass_cost: int
    corrected_cost: int
    has_rows: bool
    ties_rows: bool
    frame: Frame | None

    @property
    def oracle(self) -> Oracle:
        """What a user's method is handed."""

    # All rows.

    def value(self, x: Tree) -> jax.Array:
        """f(x)."""

    def evaluate(self, x: Tree) -> Point:
        """A pass."""

    def blank(self, x: Tree) -> Point:
        """A point of the right shapes that has not been evaluated."""

    def row_losses(self, x: Tree) -> jax.Array:
        """Numbers that add up to f, once they are put through `total`."""

    def total(self, parts: Tree, reduce: Reduce = ...) -> Tree:
        """The sum over devices, or another `reduce`."""

    # Batches.

    def rows_drawn(self, count: int) -> int:
        """The size of a batch for which `count` rows are asked."""

    def rows_per_width(self) -> int:
        """The rows whose gradients take as long as a sweep over the parameters."""

    def salt(self, stream: Number) -> jax.Array:
        """A random word for each stream."""

    def batches(
        self, stream: Number, count: int, urn: Draw | None = None, steps: int = 1
    ) -> Batches:
        """The first `steps` of a numbered stream, drawn from `urn` if there is one."""

    def sample(self, key: jax.Array, update: Number, count: int) -> Sample:
        """For the `update` with this number of a user's method: one that `oracle` could draw."""

    def sample_value(self, x: Tree, sample: Sample) -> jax.Array:
        """The mean loss on a batch."""

    def grad(self, x: Tree, sample: Sample) -> Tree:
        """Its gradient."""

    def corrected(self, snapshot: Point, batches: Batches, steps: int) -> Gradients:
        """The SVRG gradient on batch k, for each k below `steps`."""

    def pack(self, x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        """`x` as a matrix whose columns share one metric, and the way back."""


def stream_for_steps(round_: jax.Array) -> jax.Array:
    return 2 * round_


def stream_for_metric(check: jax.Array) -> jax.Array:
    return 2 * check + 1
