"""The rows that this process was given, and their way to its devices."""

import itertools
import zlib
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from unigrad import _checks
from unigrad._tree import Array, Tree
from unigrad.oracles import _arrays, _processes
from unigrad.oracles._memory import on_device
from unigrad.oracles._sampling import MOST_ROWS
from unigrad.oracles._sharding import Padding, distributed, find_layout
from unigrad.oracles.disk.table import OnDisk

T = TypeVar("T")


class Share:
    """A problem is built within it, so that an error in one process ends the building in all.

    Attributes:
        size: The rows of the whole problem.
        is_partial: Whether each process has passed only its own.
        mean_weight: That of the user's weights, if there are any.
    """

    def __init__(self, mesh: Mesh | None) -> None:
        self.layout, self.size, self.is_partial = find_layout((), mesh), 0, False
        self.mean_weight: Array | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.exchanged(None)
        elif isinstance(error, Exception) and self.layout is not None:
            _processes.report(self.layout.mesh, error)

    def exchanged(self, value: T) -> list[T]:
        """That of each process."""
        return _processes.exchanged(self.layout and self.layout.mesh, value)

    def of_all_rows(self, value: T) -> list[T]:
        """From what is known of the rows here to what is known of each part of the rows."""
        return self.exchanged(value) if self.is_partial else [value]

    def settle(self, size: int, data: Tree, weights: object) -> Array | None:
        """Takes in `size` rows. Returns their weights, scaled to a mean of 1 over all rows."""
        given = None if weights is None else _arrays.read("weights", weights)
        self._count(size, data, given)
        return None if given is None else self._scaled(given, size)

    def _count(self, size: int, data: Tree, weights: Array | None) -> None:
        """If all processes have the same rows, those are the whole."""
        self.size, self.layout = size, self.layout or find_layout(data, None)
        leaves = jax.tree.leaves((data, weights))
        if self.layout is None:
            return
        if any(isinstance(leaf, OnDisk) for leaf in leaves):
            raise ValueError(
                "An `on_disk` table cannot be split over devices. Leave `mesh` out and pass the "
                "other arrays unsharded, or give each process its own rows in memory."
            )
        if not (
            _processes.spans_processes(self.layout.mesh) and all(map(_arrays.is_readable, leaves))
        ):
            return
        sizes, digests = zip(*self.exchanged((size, list(map(_digest, leaves)))), strict=True)
        self.is_partial = any(digest != digests[0] for digest in digests)
        if self.is_partial:
            self._check_alike((data, weights))
            self.size, self.layout = sum(sizes), self.layout.dealt(sizes)
        if self.size > MOST_ROWS:
            raise ValueError(f"The processes have {self.size} rows in all. Pass 2**30 at most.")

    def _check_alike(self, data: Tree) -> None:
        leaves = [f"{x.dtype}{list(x.shape[1:])}" for x in jax.tree.leaves(data, _checks.is_sparse)]
        if any(other != leaves for other in self.of_all_rows(leaves)):
            raise ValueError(
                "The processes of `mesh` have passed different kinds of rows; here the arrays "
                f"have rows of {', '.join(leaves)}. Give all the same arrays, columns and dtypes."
            )

    def _scaled(self, given: Array, size: int) -> Array:
        weights = _arrays.as_weights(np.asarray(given) if self.is_partial else given, size)
        with jax.ensure_compile_time_eval():
            top = max(self.of_all_rows(weights.max()))
            _checks.positive("weights", top, "At least one row needs a positive weight.")
            if not _checks.is_concrete(weights):  # What would be refused must not pass in silence.
                top = jnp.where(weights.min() >= 0, top, jnp.nan)
            weights = weights / top  # so that the sum cannot overflow
            means = self.of_all_rows(weights.mean() * (size / self.size))
            mean = sum(means[1:], means[0])
            scale = top * mean
            self.mean_weight = scale if isinstance(scale, jax.core.Tracer) else np.asarray(scale)
            return weights / mean

    def own_rows(self) -> dict[int, range]:
        """For each shard in this process, which of the rows passed here it holds."""
        assert self.layout is not None
        counts, own = self.layout.counts_of(self.size), self.layout.own_shards()
        shards = own if self.is_partial else range(len(counts))
        ends = dict(zip(shards, itertools.accumulate(counts[k] for k in shards), strict=True))
        return {k: range(ends[k] - counts[k], ends[k]) for k in own}

    def assembled(self, blocks: dict[int, Any]) -> jax.Array:
        """One array from a block for each of `own_rows`. All processes' have the same shape."""
        assert self.layout is not None
        length, *rest = next(iter(blocks.values())).shape
        sharding = NamedSharding(self.layout.mesh, self.layout.spec)
        with jax.ensure_compile_time_eval():
            return jax.make_array_from_callback(
                (self.layout.shards * length, *rest),
                sharding,
                lambda index: blocks[(index[0].start or 0) // length],  # type: ignore[index]
            )

    def placed(self, data: Tree) -> Tree:
        """On the devices. A shard that is short of rows repeats one."""
        if self.is_partial:
            self._check_alike(data)
        return jax.tree.map(lambda array: self._placed(array, "edge"), data)

    def placed_weights(self, weights: Array | None, size: int) -> jax.Array | None:
        """Likewise, with zeros for the rows that are repeated."""
        is_even = self.layout is None or len(set(self.layout.counts_of(self.size))) == 1
        if weights is None and not is_even:
            weights = np.ones(size, jnp.result_type(float))
        return None if weights is None else self._placed(weights, "constant")

    def _placed(self, array: Array, mode: Padding) -> jax.Array:
        with jax.ensure_compile_time_eval():
            if self.layout is None:
                return on_device(array)
            if not self.is_partial:
                return distributed(array, self.layout, mode)
            places, blocks = np.arange(max(self.layout.counts_of(self.size))), {}
            for shard, rows in self.own_rows().items():
                block = array[np.minimum(rows.start + places, max(rows.stop - 1, 0))]
                blocks[shard] = block if mode == "edge" else block * (places < len(rows))
            return self.assembled(blocks)


def _digest(leaf: Any) -> list[int]:
    if hasattr(leaf, "tocsr"):
        matrix = leaf.tocsr()
        parts = [matrix.data, matrix.indices, matrix.indptr]
    else:
        parts = [jax.random.key_data(leaf) if _arrays.is_key(leaf) else leaf]
    return [zlib.crc32(np.ascontiguousarray(part).ravel().view(np.uint8).data) for part in parts]
