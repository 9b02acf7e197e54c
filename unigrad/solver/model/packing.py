"""The parameters as one matrix, which is how the algorithms see them."""

import copy
import itertools
import math

import jax

from unigrad import _tree
from unigrad._tree import Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.solver.backends import Array, Backend


class Packing:
    """A linear model has a row for each column of X, the bias last, and a column for each output.

    Any other parameters make one long column.
    """

    def __init__(self, backend: Backend, like: Tree, model: LinearRows | None) -> None:
        leaves, self._structure = jax.tree.leaves(like), _tree.structure(like)
        self._xp, self._shapes = backend.xp, [leaf.shape for leaf in leaves]
        self._order, self.outputs = list(range(len(leaves))), 1
        if model is not None:
            kernel = model.split(like)[0]
            self._order.sort(key=lambda k: leaves[k] is not kernel)
            self.outputs = math.prod(kernel.shape[1:])
        heights = (leaves[k].size // self.outputs for k in self._order)
        self._edges = [0, *itertools.accumulate(heights)]
        self.width = self._edges[-1]

    def side_by_side(self, count: int) -> "Packing":
        """For so many solutions with one output each, stacked along a new last axis."""
        new = copy.copy(self)
        vars(new).update(outputs=count, _shapes=[(*shape, count) for shape in self._shapes])
        return new

    def pack(self, tree: Tree) -> Array:
        leaves = jax.tree.leaves(tree)
        return self._xp.concatenate([leaves[k].reshape(-1, self.outputs) for k in self._order])

    def unpack(self, matrix: Array) -> Tree:
        parts = dict(zip(self._order, itertools.pairwise(self._edges), strict=True))
        leaves = (matrix[slice(*parts[k])].reshape(shape) for k, shape in enumerate(self._shapes))
        return self._structure.unflatten(leaves)
