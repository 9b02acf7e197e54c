"""The arrays of a penalty: its own copies, which remember the labels that they came with."""

from typing import Any

import jax
import numpy as np

from unigrad import _tables
from unigrad._tree import Tree


class _Labelled(np.ndarray):
    """The entries of a pandas Series, and its index. To JAX it is a plain array."""

    labels: tuple[Any, ...] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return labelled, (np.asarray(self), self.labels)


def labelled(array: Any, labels: _tables.Labels | None) -> Any:
    """`array`, with the `labels` of the coefficients that it is for, unless it is traced."""
    if labels is None or isinstance(array, jax.core.Tracer):
        return array
    view = np.asarray(array).view(_Labelled)
    view.labels = tuple(labels)
    return view


def owned(name: str, value: Tree) -> Tree:
    """`value` with a copy of each array or table, so that no later change reaches it."""

    def copy(leaf: Any) -> Any:
        if _tables.is_table(leaf):
            values = np.array(_tables.read(name, leaf), float)
            return labelled(values, _tables.row_labels(leaf))
        if np.ma.is_masked(leaf):
            raise ValueError(f"`{name}` has masked entries. Give them values with .filled().")
        if isinstance(leaf, np.ndarray) or hasattr(type(leaf), "to_numpy"):
            return np.array(leaf)
        return leaf

    return jax.tree.map(copy, value)


def labels_in(name: str, tree: Tree) -> dict[str, _tables.Labels]:
    """The labels of each array of a penalty that has some, under names for an error message."""
    found = [leaf.labels for leaf in jax.tree.leaves(tree) if isinstance(leaf, _Labelled)]
    return {name if len(found) == 1 else f"{name} (array {k + 1})": v for k, v in enumerate(found)}


def refuse_reordered(**arguments: Tree) -> None:
    """Refuses arguments of one penalty that have the same labels in different orders."""
    for leaves in zip(*map(jax.tree.leaves, arguments.values()), strict=False):
        labels = (leaf.labels if isinstance(leaf, _Labelled) else None for leaf in leaves)
        _tables.refuse_reordered(dict(zip(arguments, labels, strict=True)), "coefficients")
