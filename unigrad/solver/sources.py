"""One face for every kind of problem: whole passes, batches, and what each costs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from unigrad import _tree
from unigrad._capture.traced import Traced, Unkeyed
from unigrad._tree import Tree
from unigrad.estimators._common import control_variate
from unigrad.oracles._matrices import SparseRows, stored_entries, take_rows
from unigrad.oracles._rows import RowOracle, weigh
from unigrad.oracles._sampling import scramble
from unigrad.oracles.linear_model import LinearModel
from unigrad.oracles.protocol import size_of
from unigrad.solver.prepare.frame import Frame

_STREAM_CHECK = 2048  # examples that stand in for all data where there is no end to them


class Point(NamedTuple):
    """A point with f, ∇f and, for a linear model, each row's loss derivative."""

    params: Tree
    value: jax.Array
    grad: Tree
    derivatives: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A plain `f(params)` as an oracle with one row."""

    fn: Traced
    arguments: list[Any]  # that come before the parameters
    size = 1

    def sample(self, key: jax.Array, size: int) -> jax.Array:
        return jnp.zeros(size, jnp.int32)

    def full_value(self, params: Tree) -> jax.Array:
        return _tree.scalar(self.fn(self.arguments, params), params)

    def full_grad(self, params: Tree) -> Tree:
        return jax.grad(self.full_value)(params)

    def value(self, params: Tree, sample: Any) -> jax.Array:
        return self.full_value(params)

    def grad(self, params: Tree, sample: Any) -> Tree:
        return self.full_grad(params)


@jax.tree_util.register_pytree_node_class
class OwnOracle:
    """A user's oracle, with only its arrays and floats traced: `size` has to stay an int."""

    def __init__(self, oracle: Any) -> None:
        self._oracle = oracle

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("_oracle"), name)

    def tree_flatten(self) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(self._oracle)
        fixed = tuple(
            Unkeyed(x) if callable(x) else x if isinstance(x, int | np.integer | str) else None
            for x in leaves
        )
        return [x for x, f in zip(leaves, fixed, strict=True) if f is None], (structure, fixed)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "OwnOracle":
        traced = iter(children)
        fixed = (f.value if isinstance(f, Unkeyed) else f for f in static[1])
        return cls(static[0].unflatten(next(traced) if f is None else f for f in fixed))


class Source:
    """Any oracle with `size`, `full_value` and `full_grad`. Costs are in passes."""

    exact = True  # whether a pass sees the whole of f
    pass_cost = 1
    corrected_cost = 2  # gradients evaluated for each row of an SVRG step
    has_rows = False  # whose losses can be told apart
    ties_rows = False  # so that no part of them estimates f
    frame: Frame | None = None

    def __init__(self, oracle: Any, key: jax.Array) -> None:
        self.oracle, self.key = oracle, key
        self.size = oracle.size if self.exact else 1

    def value(self, x: Tree) -> jax.Array:
        return _tree.scalar(self.oracle.full_value(x), x)

    def row_losses(self, x: Tree) -> jax.Array:
        """Numbers that add up to f, once they are put through `total`."""
        return self.value(x)[None]

    def total(self, parts: Tree, reduce: Any = None) -> Tree:
        return parts

    def evaluate(self, x: Tree) -> Point:
        return Point(x, self.value(x), _tree.cast_like(self.oracle.full_grad(x), x), None)

    def blank(self, x: Tree) -> Point:
        return Point(x, _tree.scalar(jnp.inf, x), _tree.wide_zeros(x), None)

    def rows_drawn(self, count: int) -> int:
        """The size of a batch for which `count` rows are asked."""
        return min(count, self.size)

    def rows_per_width(self) -> int:
        """The rows whose gradients take as long as a sweep over the parameters."""
        return 1

    @staticmethod
    def stream(round_: Any, purpose: int) -> Any:
        """A number for `batches` and `salt`: one for each round and purpose."""
        return 2 * round_ + purpose

    def batches(self, stream: Any, count: int, urn: Any = None) -> Callable[[Any], Any]:
        """Sample number k of a numbered `stream`; None stands for all rows."""
        if self.exact and count >= self.size:
            return lambda _: None
        key = jax.random.fold_in(self.key, stream)
        return lambda k: self.oracle.sample(jax.random.fold_in(key, k), count)

    def grad(self, x: Tree, sample: Any) -> Tree:
        grad = self.oracle.full_grad(x) if sample is None else self.oracle.grad(x, sample)
        return _tree.cast_like(grad, x)

    def sample_value(self, x: Tree, sample: Any) -> jax.Array:
        return self.value(x) if sample is None else _tree.scalar(self.oracle.value(x, sample), x)

    def corrected(
        self, snapshot: Point, batches: Callable[[Any], Any], steps: int
    ) -> Callable[[Tree, Any], Tree]:
        """The SVRG gradient at x on batch k, for each k below `steps`."""

        def gradient(x: Tree, k: Any) -> Tree:
            sample = batches(k)
            old = self.grad(snapshot.params, sample)
            return control_variate(self.grad(x, sample), old, snapshot.grad)

        return gradient

    def salt(self, stream: Any) -> jax.Array:
        return scramble(stream, scramble(self.key[0], self.key[-1]))

    def pack(self, x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        """`x` as a matrix whose columns share one metric, and the way back."""
        vector, unravel = ravel_pytree(x)
        return vector[:, None], lambda matrix: unravel(matrix[:, 0])


class Stream(Source):
    """An oracle with no end. One fixed sample serves for the checks, and costs are in samples."""

    exact = False
    pass_cost = _STREAM_CHECK

    def _check_sample(self) -> Any:
        return self.oracle.sample(jax.random.fold_in(self.key, 2**31 - 1), _STREAM_CHECK)

    def value(self, x: Tree) -> jax.Array:
        return self.sample_value(x, self._check_sample())

    def evaluate(self, x: Tree) -> Point:
        return Point(x, self.value(x), self.grad(x, self._check_sample()), None)

    def rows_drawn(self, count: int) -> int:
        return count


class Whole(Source):
    """A `FiniteSum` whose loss ties its rows. No part of them estimates f, so it is one row."""

    def __init__(self, oracle: Any, key: jax.Array) -> None:
        self.oracle, self.key, self.size = oracle, key, 1


class Rows(Source):
    """A `FiniteSum`, with stratified batches that each device draws from its own rows."""

    def __init__(self, oracle: Any, key: jax.Array) -> None:
        super().__init__(oracle, key)
        self.ties_rows = oracle._loss.ties_rows
        self.has_rows = not self.ties_rows

    def row_losses(self, x: Tree) -> jax.Array:
        oracle = self.oracle
        if self.ties_rows:
            return super().row_losses(x)
        return oracle._fold(x, lambda batch, f: ((), weigh(f, oracle._row_losses(x, batch))))[1]

    def total(self, parts: Tree, reduce: Any = jax.lax.psum) -> Tree:
        return self.oracle._total(parts, reduce)

    def evaluate(self, x: Tree) -> Point:
        value, grad = self.oracle._full_value_and_grad(x)
        return Point(x, _tree.scalar(value, x), grad, None)

    def rows_drawn(self, count: int) -> int:
        shards = self.oracle._shards
        return min(-(-count // shards) * shards, self.size)

    def batches(self, stream: Any, count: int, urn: Any = None) -> Callable[[Any], Any]:
        if self.rows_drawn(count) == self.size:
            return lambda _: None
        return self.oracle._draws(self.salt(stream), count, urn)


class Linear(Rows):
    """A `LinearModel`. It keeps the derivatives of a pass, so an SVRG step costs one gradient."""

    corrected_cost = 1

    def __init__(self, oracle: Any, key: jax.Array, x: Tree, frame: Frame | None) -> None:
        super().__init__(oracle if frame is None else frame.applied(oracle, x), key)
        self.frame = frame

    def evaluate(self, x: Tree) -> Point:
        value, grad, derivatives = self.oracle._full_pass(x)
        return Point(x, _tree.scalar(value, x), grad, derivatives)

    def rows_per_width(self) -> int:
        features = self.oracle._data[0]
        if not isinstance(features, SparseRows) or features.dense is not None:
            return 1
        return 2 * features.shape[1] * self.size // stored_entries(features)

    def blank(self, x: Tree) -> Point:
        return super().blank(x)._replace(derivatives=self.oracle._new_table(x))

    def corrected(
        self, snapshot: Point, batches: Callable[[Any], Any], steps: int
    ) -> Callable[[Tree, Any], Tree]:
        oracle = self.oracle
        # All but the features, which would be a copy of the data, is gathered once an epoch.
        draws = jax.vmap(batches)(jnp.arange(steps, dtype=jnp.int32))
        by_row = oracle._data[1], snapshot.derivatives
        gathered = draws, *(take_rows(array, draws.rows) for array in by_row)

        def gradient(x: Tree, k: Any) -> Tree:
            (rows, factors), targets, old = jax.tree.map(lambda a: _entry(a, k), gathered)
            features = oracle._take(rows)[0]
            change = oracle._derivatives(x, (features, targets)) - old
            change = oracle._total(oracle._pull_back(x, features, change, factors))
            return _tree.add_scaled(snapshot.grad, 1, change)

        return gradient

    def pack(self, x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        return self.oracle._pack(x)


def _entry(array: jax.Array, k: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


def is_finite_sum(oracle: Any) -> bool:
    return bool(size_of(oracle)) and hasattr(oracle, "full_grad") and hasattr(oracle, "full_value")


def source_of(oracle: Any, key: jax.Array, x: Tree, frame: Frame | None) -> Source:
    if isinstance(oracle, LinearModel):
        return Linear(oracle, key, x, frame)
    if isinstance(oracle, RowOracle):
        return Rows(oracle, key)
    return (Source if is_finite_sum(oracle) else Stream)(oracle, key)
