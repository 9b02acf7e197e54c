"""Rows spread over devices."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from unigrad._tree import Tree


class Layout(NamedTuple):
    """The mesh axes that rows are split over."""

    mesh: Any
    axes: tuple[str, ...]

    @property
    def shards(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def spec(self) -> PartitionSpec:
        return PartitionSpec(self.axes)


def find_layout(data: Tree, mesh: Any) -> Layout | None:
    """Over all axes of `mesh`; without one, however the data's rows are split already."""
    if mesh is not None:
        if not isinstance(mesh, jax.sharding.Mesh):
            raise TypeError(f"`mesh` must come from jax.make_mesh, got {type(mesh).__name__}.")
        return Layout(mesh, tuple(mesh.axis_names))
    for leaf in jax.tree.leaves(data):
        typed = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
        sharding = getattr(typed, "sharding", None)
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
            axes = sharding.spec[0]
            return Layout(sharding.mesh, axes if isinstance(axes, tuple) else (axes,))
    return None


def distribute(array: Any, layout: Layout, mode: Any = "edge") -> jax.Array:
    """Pads the rows to a multiple of the shards, and puts each shard on its device."""
    extra = -array.shape[0] % layout.shards
    on_host = isinstance(array, np.ndarray)
    if extra:
        xp: Any = np if on_host else jnp
        array = xp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), mode)
    if isinstance(array, jax.core.Tracer) and not layout.mesh.explicit_axes:
        return array
    sharding = NamedSharding(layout.mesh, layout.spec)
    if isinstance(layout.mesh, jax.sharding.AbstractMesh):
        return jax.sharding.reshard(array, sharding)
    if on_host:
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)
    return jax.device_put(array, sharding)
