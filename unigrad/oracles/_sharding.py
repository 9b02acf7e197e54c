"""Rows spread over devices."""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from unigrad._tree import Array, Tree
from unigrad.oracles.disk.stored import tables


class Layout(NamedTuple):
    """The mesh axes that rows are split over."""

    mesh: Mesh | AbstractMesh
    axes: tuple[str, ...]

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


def place(
    data: Tree, weights: Array | None, size: int, mesh: Mesh | None
) -> tuple[Tree, jax.Array | None, Layout | None]:
    """The data and the weights of `size` rows on their devices, and how they are split."""
    layout = _find_layout(data, mesh)
    if layout is not None and tables(data):
        raise ValueError(
            "An `on_disk` table cannot be split over devices. Leave `mesh` out and pass the other "
            "arrays unsharded, or give each process its own rows in memory."
        )
    with jax.ensure_compile_time_eval():
        if layout is None:
            return jax.tree.map(_on_device, data), jax.tree.map(_on_device, weights), None
        if weights is None and size % layout.shards:
            weights = np.ones(size, jnp.result_type(float))
        data = jax.tree.map(lambda x: _distribute(x, layout, "edge"), data)
        return data, jax.tree.map(lambda w: _distribute(w, layout, "constant"), weights), layout


def _on_device(array: Array) -> jax.Array:
    if isinstance(array, jax.Array):
        return array
    placed = jax.device_put(array).block_until_ready()
    if placed.unsafe_buffer_pointer() == array.ctypes.data:
        # On a CPU it may share the user's memory, and a later change there would reach the problem.
        placed = jax.device_put(array.copy()).block_until_ready()
    return placed


def _find_layout(data: Tree, mesh: object) -> Layout | None:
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


def _distribute(array: Any, layout: Layout, mode: Literal["edge", "constant"]) -> jax.Array:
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
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)
    return jax.device_put(array, sharding)
