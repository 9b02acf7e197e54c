"""A user's loss: copied when its problem is built, and traced when its shapes are known."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np

from unigrad import _tree
from unigrad._capture.cache import outline
from unigrad._capture.snapshot import Snapshot
from unigrad._capture.traced import Traced
from unigrad._tree import Tree
from unigrad.oracles import _probing
from unigrad.oracles.disk.stored import Stored, is_stored

LossFunction = Callable[[Tree, Tree], jax.Array]


def snapshot(name: str, fn: object) -> Snapshot:
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function, got {type(fn).__name__}. Pass it first.")
    return Snapshot(fn)


def batch_length(batch: Tree) -> int:
    return jax.tree.leaves(batch)[0].shape[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedLoss:
    """A loss for parameters and rows of known shapes.

    Attributes:
        is_mean: Whether it returns one number, and not one a row.
        ties_rows: Whether it is anything but a mean over rows that each stand alone.
    """

    fn: Traced
    is_mean: bool = dataclasses.field(metadata={"static": True})
    ties_rows: bool = dataclasses.field(metadata={"static": True})

    def traced(self, params: Tree, batch: Tree) -> "TracedLoss":
        return self

    def rows(self, params: Tree, batch: Tree) -> jax.Array:
        """One loss a row, summed over any further axes. A mean that ties its rows has none."""
        if self.is_mean:
            return _tree.widen(jax.vmap(lambda row: self.fn(params, _one_row(row)))(batch))
        losses = _tree.widen(self.fn(params, batch))
        return jnp.sum(losses, tuple(range(1, losses.ndim)))

    def mean(self, params: Tree, batch: Tree) -> jax.Array:
        """The mean over the batch, by one call, so that batch statistics see the whole of it."""
        if self.is_mean:
            return _tree.widen(self.fn(params, batch))
        return jnp.mean(self.rows(params, batch))


def _one_row(row: Tree) -> Tree:
    return jax.tree.map(lambda x: x[None], row)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Loss:
    """A loss that has yet to see its parameters.

    Attributes:
        fn: `fn(params, batch)`, with a `Snapshot` of the user's function inside.
        examples: A few real rows of each leaf of a batch, or None, to try it on.
        vet: Looks at the outcome of those trials, and may refuse the loss.
    """

    fn: LossFunction
    examples: list[np.ndarray | None] | None = dataclasses.field(default=None, compare=False)
    vet: Callable[[_probing.Findings], None] | None = None
    _traces: dict[Hashable, TracedLoss] = dataclasses.field(default_factory=dict, compare=False)

    def traced(self, params: Tree, batch: Tree) -> TracedLoss:
        params, row = _shapes(params, 0), _shapes(batch, 1)
        key = outline((params, row)), jnp.result_type(float)
        if key not in self._traces:
            found = _probing.probe(self.fn, params, row, self.examples)
            if self.vet is not None:
                self.vet(found)
            self._traces[key] = TracedLoss(found.fn, found.is_mean, found.ties_rows)
        return self._traces[key]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Loss, (self.fn, self.examples, self.vet)  # a trace cannot be pickled


def _shapes(tree: Tree, skip: int) -> Tree:
    def outlined(leaf: Tree) -> jax.ShapeDtypeStruct:
        if isinstance(leaf, jax.Array | Stored):
            return jax.ShapeDtypeStruct(leaf.shape[skip:], leaf.dtype)
        return jax.ShapeDtypeStruct(jnp.shape(leaf)[skip:], jnp.result_type(leaf))

    return jax.tree.map(outlined, tree, is_leaf=is_stored)
