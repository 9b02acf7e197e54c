"""Rows spread over devices."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from unigrad._tree import Tree

Padding = Literal["edge", "constant"]


class Layout(NamedTuple):
    """The mesh axes that rows are split over.

    Attributes:
        counts: The rows of each shard, without padding. None if only the last ones have padding.
    """

    mesh: Mesh | AbstractMesh
    axes: tuple[str, ...]
    counts: tuple[int, ...] | None = None

    @property
    def shards(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def current_mesh(self) -> Mesh | AbstractMesh:
        """Its axes may have been given other types for a while."""
        current = jax.sharding.get_abstract_mesh()
        return current if current.shape_tuple == self.mesh.shape_tuple else self.mesh

    @property
    def spec(self) -> PartitionSpec:
        return PartitionSpec(self.axes)

    def counts_of(self, size: int) -> tuple[int, ...]:
        """The rows of each shard, where there are `size` in all."""
        most = -(-size // self.shards)
        return self.counts or tuple(min(max(size - k * most, 0), most) for k in range(self.shards))

    def own_shards(self) -> list[int]:
        """Those on this process's devices."""
        places = NamedSharding(self.mesh, self.spec).addressable_devices_indices_map((self.shards,))
        return sorted({index[0].start or 0 for index in places.values() if index})

    def dealt(self, sizes: Sequence[int]) -> "Layout":
        """Where each process has so many rows, and deals them out evenly to its own devices."""
        assert isinstance(self.mesh, Mesh)
        owners = np.array([device.process_index for device in self.mesh.devices.flat])
        counts = np.zeros(self.shards, int)
        for process, size in zip(np.unique(owners), sizes, strict=True):
            shards = np.flatnonzero(owners == process)
            counts[shards] = size // len(shards) + (np.arange(len(shards)) < size % len(shards))
        return self._replace(counts=tuple(counts.tolist()))


def find_layout(data: Tree, mesh: object) -> Layout | None:
    """Over all axes of `mesh`; without one, however the data's rows are split already."""
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"`mesh` must come from jax.make_mesh, got {type(mesh).__name__}.")
        return Layout(mesh, tuple(mesh.axis_names))
    for leaf in jax.tree.leaves(data):
        typed = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
        sharding = getattr(typed, "sharding", None)
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
            axes = sharding.spec[0]
            return Layout(sharding.mesh, axes if isinstance(axes, tuple) else (axes,))
    return None


def distributed(array: Any, layout: Layout, mode: Padding) -> jax.Array:
    """Pads the rows to a multiple of the shards, and puts each shard on its device."""
    extra = -array.shape[0] % layout.shards
    on_host = isinstance(array, np.ndarray)
    if extra:
        xp = np if on_host else jnp
        array = xp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), mode)
    if isinstance(array, jax.core.Tracer) and not layout.mesh.explicit_axes:
        return array
    sharding = NamedSharding(layout.mesh, layout.spec)
    if isinstance(layout.mesh, AbstractMesh):
        return jax.sharding.reshard(array, sharding)
    if on_host:
        # On a CPU a device may share the memory that it is given, so that must not be the user's.
        return jax.make_array_from_callback(array.shape, sharding, lambda at: array[at].copy())
    return jax.device_put(array, sharding)
