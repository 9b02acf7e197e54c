"""Arrays whose types say where they lie: on explicit mesh axes, or varying in a `shard_map`."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")

_AXES: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("axes", default=frozenset())


def _axes_of(leaf: object) -> frozenset[str]:
    if not isinstance(leaf, jax.core.Tracer):
        return frozenset()
    kind: Any = jax.typeof(leaf)
    return kind.manual_axis_type.varying


@contextlib.contextmanager
def varying_like(inputs: object) -> Iterator[None]:
    """Within it, `varied` goes by the axes of a `shard_map` along which any of `inputs` varies."""
    token = _AXES.set(frozenset().union(*map(_axes_of, jax.tree.leaves(inputs))))
    try:
        yield
    finally:
        _AXES.reset(token)


def varied(tree: T) -> T:
    """Typed as varying along those axes: JAX lets no loop start a carry as less than it becomes."""
    if not (axes := _AXES.get()):
        return tree

    def widened(leaf: jax.Array) -> jax.Array:
        missing = tuple(sorted(axes - _axes_of(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(widened, tree)


def _split(leaf: object) -> NamedSharding | None:
    """Its sharding, if that is over explicit axes."""
    if not isinstance(leaf, jax.Array):
        return None
    kind: Any = jax.typeof(leaf)
    if not any(kind.sharding.spec):
        return None
    return (
        kind.sharding
        if isinstance(leaf, jax.core.Tracer)
        else kind.sharding.update(mesh=cast(NamedSharding, leaf.sharding).mesh)
    )


def _whole(sharding: NamedSharding) -> NamedSharding:
    return NamedSharding(sharding.mesh, PartitionSpec())


def _moved(leaf: jax.Array, sharding: NamedSharding | None) -> jax.Array:
    return leaf if sharding is None else jax.sharding.reshard(leaf, sharding)


def gathered(tree: T) -> T:
    """With a whole copy on each device of the leaves that were split over explicit axes."""
    return jax.tree.map(lambda x: _moved(x, (split := _split(x)) and _whole(split)), tree)


def split_like(tree: T, like: T) -> T:
    """The inverse of `gathered`."""
    return jax.tree.map(lambda leaf, other: _moved(leaf, _split(other)), tree, like)


def left_to_xla(fn: Callable[..., T], params: object, like: Callable[[], T], *args: object) -> T:
    """`fn(*args)`. If `params` are split over explicit axes, XLA places all but the result.

    That is split as `like()` is. Explicit axes would want to be told of every sum and reshape.
    """
    if not (split := next(filter(None, map(_split, jax.tree.leaves(params))), None)):
        return fn(*args)
    mesh = split.mesh.abstract_mesh
    specs = jax.tree.map(lambda leaf: (_split(leaf) or _whole(split)).spec, like())
    leaves, structure = jax.tree.flatten(args)

    def of_arrays(arrays: list[jax.Array]) -> T:
        given = iter(arrays)
        return fn(
            *jax.tree.unflatten(structure, (next(given) if _is_array(x) else x for x in leaves))
        )

    @jax.jit  # which learns from its arguments what devices the mesh stands for
    def on_the_mesh(arrays: list[jax.Array]) -> T:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(of_arrays, out_sharding=specs)(arrays)

    return on_the_mesh(list(filter(_is_array, leaves)))


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array)


def with_copies_of(params: Any, shapes: T) -> T:
    """`shapes`, with `params` in place of each subtree of floats that is shaped like them."""
    outline = jax.tree.structure(params), list(map(jnp.shape, jax.tree.leaves(params)))

    def is_copy(node: object) -> bool:
        leaves, structure = jax.tree.flatten(node)
        are_floats = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
        return are_floats and (structure, [leaf.shape for leaf in leaves]) == outline

    return jax.tree.map(lambda node: params if is_copy(node) else node, shapes, is_leaf=is_copy)
