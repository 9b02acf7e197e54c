"""What `FiniteSum` and `LinearModel` share: weighted rows, on one device or many."""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import PartitionSpec

from unigrad import _checks, _tree
from unigrad._capture.cache import call_compiled
from unigrad._control import is_tracing
from unigrad._tree import Tree
from unigrad.oracles._losses import Loss, TracedLoss
from unigrad.oracles._matrices import take_rows
from unigrad.oracles._sampling import Draw, resampled, scramble, stratified
from unigrad.oracles._sharding import Layout, distribute, find_layout


class RowOracle:
    """f(x) = Σ wᵢ·lossᵢ(x) / Σ wᵢ.

    Public methods run on all devices. Private ones see one device's rows, and `_total` is
    the only place where devices talk.
    """

    _loss: Loss | TracedLoss
    _data: Tree
    _weights: jax.Array | None  # their mean is 1; padding has 0
    _size: int
    _layout: Layout | None
    _is_shard: bool = False
    _lost_a_column: bool  # to rounding, which made a constant of it

    # The pytree's children, which are split over devices by rows or are the same on all.
    _BY_ROW = ("_data", "_weights")
    _SHARED: tuple[str, ...] = ("_loss",)
    _STATIC: tuple[str, ...] = ("_size", "_layout", "_is_shard", "_lost_a_column")

    def _store(self, loss: Loss, data: Tree, size: int, weights: Any, mesh: Any) -> None:
        layout = find_layout(data, mesh)
        if layout is not None and weights is None and size % layout.shards:
            weights = np.ones(size, jnp.result_type(float))
        with jax.ensure_compile_time_eval():
            if layout is None:
                data, weights = jax.tree.map(_on_device, (data, weights))
            else:
                data = jax.tree.map(lambda x: distribute(x, layout), data)
                weights = jax.tree.map(lambda w: distribute(w, layout, "constant"), weights)
        self._loss, self._data, self._weights = loss, data, weights
        self._size, self._layout = size, layout

    def tree_flatten(self) -> tuple[Any, Any]:
        children = [getattr(self, name) for name in (*self._BY_ROW, *self._SHARED)]
        return children, tuple(getattr(self, name) for name in self._STATIC)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Self:
        self = object.__new__(cls)
        names = *cls._BY_ROW, *cls._SHARED, *cls._STATIC
        vars(self).update(zip(names, (*children, *static), strict=True))
        return self

    def _with(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

    def _traced(self, params: Tree) -> Self:
        """This problem with its loss traced, so that a program can be keyed by what it computes."""
        return self._with(_loss=self._traced_loss(params))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(size={self.size})"

    @property
    def size(self) -> int:
        """The number of rows."""
        return self._size

    def sample(self, key: jax.Array, size: int) -> jax.Array:
        """`size` row indices, uniform and with replacement. Weights enter through `grad`."""
        _checks.count("size", size, static=True)
        return jax.random.randint(key, (int(size),), 0, self.size, jnp.int32)

    def value(self, params: Tree, sample: Any) -> jax.Array:
        """The mean loss on the rows in `sample`, each times its weight over the mean weight."""
        return _on_all_rows(type(self)._value, self, _as_floats(params), self._checked(sample))

    def grad(self, params: Tree, sample: Any) -> Tree:
        """The gradient of `value`."""
        return _on_all_rows(type(self)._grad, self, _as_floats(params), self._checked(sample))

    def full_value(self, params: Tree) -> jax.Array:
        """f(params), on all rows."""
        return _on_all_rows(type(self)._full_value, self, _as_floats(params))

    def full_grad(self, params: Tree) -> Tree:
        """∇f(params), on all rows, a chunk at a time."""
        return self._full_value_and_grad(params)[1]

    def _full_value_and_grad(self, params: Tree) -> tuple[jax.Array, Tree]:
        params = _as_floats(params)
        value, grad = _on_all_rows(_value_and_grad, self, params)
        return value, _tree.cast_like(grad, params)

    # What a subclass defines. `factors` multiply the rows' losses: one number, or one a row.

    def _traced_loss(self, params: Tree) -> TracedLoss:
        raise NotImplementedError

    def _row_losses(self, params: Tree, batch: Tree) -> jax.Array:
        raise NotImplementedError

    def _loss_sum(self, params: Tree, batch: Tree, factors: Any) -> jax.Array:
        raise NotImplementedError

    def _sums(self, params: Tree, batch: Tree, factors: Any) -> tuple[jax.Array, Tree, Any]:
        """`_loss_sum`, its gradient, and what is worth keeping of each row, or None."""
        raise NotImplementedError

    def _chunk_rows(self, params: Tree) -> int:
        raise NotImplementedError

    # Devices.

    def _on_shards(self, fn: Callable[..., Any], *args: Any, specs: Any = None) -> Any:
        """`fn(shard, *args)` on every device. `specs` is (in, out) if not all are replicated."""
        if self._layout is None or self._is_shard:
            return fn(self, *args)

        def local(shard: Self, args: Any) -> Any:
            return fn(shard._with(_is_shard=True), *args)

        own = dict.fromkeys(self._BY_ROW, self._layout.spec)
        own |= dict.fromkeys(self._SHARED, PartitionSpec())
        in_specs, out_specs = specs or (PartitionSpec(), PartitionSpec())
        return jax.shard_map(
            local,
            mesh=self._layout.mesh,
            in_specs=(self._with(**own), in_specs),
            out_specs=out_specs,
            check_vma=False,
        )(self, args)

    def _total(self, tree: Tree, reduce: Any = jax.lax.psum) -> Tree:
        return tree if self._layout is None else reduce(tree, self._layout.axes)

    @property
    def _shards(self) -> int:
        return 1 if self._layout is None else self._layout.shards

    @property
    def _rows(self) -> int:
        """The rows on each device, padding included."""
        return -(-self.size // self._shards)

    @property
    def _shard_index(self) -> Any:
        return 0 if self._layout is None else jax.lax.axis_index(self._layout.axes)

    # Samples.

    def _checked(self, sample: Any) -> Any:
        if isinstance(sample, Draw):
            return sample
        rows = sample if isinstance(sample, jax.Array) else np.asarray(sample)
        if rows.ndim > 1 or rows.size == 0 or not jnp.issubdtype(rows.dtype, jnp.integer):
            raise ValueError(
                f"`sample` must be a vector of row indices, got {rows.dtype}{list(rows.shape)}. "
                "Draw it with problem.sample(key, batch_size)."
            )
        if _checks.is_concrete(rows):
            _checks.in_range("sample", rows, 0, self.size, closed="low")
        return jnp.atleast_1d(rows)

    def _locate(self, sample: Any) -> Draw:
        """The part of a sample that this device holds."""
        if isinstance(sample, Draw):
            return sample
        rows, factors = sample, 1 / sample.shape[0]
        if self._layout is not None:
            rows = sample - self._shard_index * self._rows
            factors = jnp.where((rows >= 0) & (rows < self._rows), factors, 0)
            rows = jnp.clip(rows, 0, self._rows - 1)
        return Draw(rows, factors if self._weights is None else factors * self._weights[rows])

    def _draws(self, salt: jax.Array, count: int, urn: Draw | None = None) -> Callable[[Any], Draw]:
        """Stratified batches of about `count` rows, which each device draws from its own.

        Rows come from `urn`, by default in proportion to their weights.
        """
        count = -(-count // self._shards)
        salt = scramble(self._shard_index, salt)
        if urn is None and self._weights is not None:
            urn = self._urn(salt, self._weights)
        places, share = stratified(salt, self._rows, count), self._rows / (count * self.size)
        if urn is None:
            return lambda step: Draw(places(step), share)
        return lambda step: Draw(
            take_rows(urn.rows, places(step)), share * take_rows(urn.factors, places(step))
        )

    def _urn(self, salt: jax.Array, chances: jax.Array) -> Draw:
        """As many tickets as rows, shared out by `chances`, with the factors that undo the bias."""
        rows = resampled(salt, chances)
        weights = 1 if self._weights is None else self._weights[rows]
        odds = jnp.where(chances[rows] > 0, jnp.mean(chances) / chances[rows], 0)
        return Draw(rows, (weights * odds).astype(chances.dtype))

    @property
    def _factors(self) -> Any:
        """Each row's share of f."""
        return (1 if self._weights is None else self._weights) / self.size

    def _take(self, rows: jax.Array) -> Tree:
        return jax.tree.map(lambda x: take_rows(x, rows), self._data)

    def _value(self, params: Tree, sample: Any) -> jax.Array:
        rows, factors = self._locate(sample)
        return self._total(self._loss_sum(params, self._take(rows), factors))

    def _grad(self, params: Tree, sample: Any) -> Tree:
        rows, factors = self._locate(sample)
        grad = self._sums(params, self._take(rows), factors)[1]
        return _tree.cast_like(self._total(grad), params)

    # Whole passes.

    def _slice(self, start: Any, length: int) -> Tree:
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, length), self._data)

    def _fold(
        self, params: Tree, visit: Callable[[Tree, Any], Any], factors: Any = None
    ) -> tuple[Any, Any]:
        """Adds up and stacks the two results of `visit(batch, factors)` over chunks of rows.

        The default `factors` are the rows' shares of f.
        """
        factors = self._factors if factors is None else factors
        length = self._chunk_rows(params)

        def chunk(start: Any, length: int) -> Any:
            own = factors
            if jnp.ndim(factors):
                own = jax.lax.dynamic_slice_in_dim(factors, start, length)
            batch = self._data if length == self._rows else self._slice(start, length)
            summand, kept = visit(batch, own)
            return _tree.widen(summand), kept

        def add(sums: Any, start: jax.Array) -> Any:
            summand, kept = chunk(start, length)
            return optax.tree.add(sums, summand), kept

        whole = (self._rows - 1) // length * length
        sums, last = chunk(whole, self._rows - whole)
        if whole:
            sums, kept = jax.lax.scan(add, sums, jnp.arange(0, whole, length))
            last = jax.tree.map(lambda a, b: jnp.concat([jax.lax.collapse(a, 0, 2), b]), kept, last)
        return self._total(sums), last

    def _full_value(self, params: Tree) -> jax.Array:
        return self._fold(params, lambda *chunk: (self._loss_sum(params, *chunk), None))[0]

    def _full_pass(self, params: Tree) -> tuple[jax.Array, Tree, Any]:
        def visit(batch: Tree, factors: Any) -> Any:
            value, grad, kept = self._sums(params, batch, factors)
            return (value, grad), kept

        (value, grad), kept = self._fold(params, visit)
        return value, grad, kept


def _on_all_rows(fn: Callable[..., Any], oracle: RowOracle, params: Tree, *args: Any) -> Any:
    args = oracle._traced(params), jax.tree_util.Partial(fn), params, *args
    return _on_shards(*args) if is_tracing(args) else call_compiled(_on_shards, *args)


def _on_shards(oracle: RowOracle, fn: Callable[..., Any], *args: Any) -> Any:
    return oracle._on_shards(fn, *args)


def _value_and_grad(shard: RowOracle, params: Tree) -> Any:
    return shard._full_pass(params)[:2]


def weigh(factors: Any, values: jax.Array) -> jax.Array:
    """Each row of `values` times its factor. A zero factor hides even an infinite row."""
    factors = jnp.asarray(factors, values.dtype)
    if factors.ndim == 0:
        return factors * values
    factors = jnp.expand_dims(factors, range(1, values.ndim))
    return jnp.where(factors == 0, 0, factors * values)


def _on_device(array: Any) -> jax.Array:
    if isinstance(array, jax.Array):
        return array
    placed = jax.device_put(array).block_until_ready()
    if placed.unsafe_buffer_pointer() == array.ctypes.data:
        # On a CPU it may share the user's memory, and a later change there would reach the problem.
        placed = jax.device_put(array.copy()).block_until_ready()
    return placed


def _as_floats(params: Tree) -> Tree:
    _checks.real_params(params)
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, 1.0)), params)
