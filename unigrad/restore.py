"""Opening a checkpoint of any released format."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from unigrad._tree import Tree
from unigrad.solver.loop import SolverState

Path = tuple[str, ...]

# What format 2 added to the state of `minimize`, and what stands in for it in format 1. A frame of
# zeros is the user's coordinates. A scatter of NaN has the metric measured again. The survey is
# made anew whenever a solve is resumed.
_NEW_IN_FORMAT_2: dict[Path, float] = {
    ("frame",): 0,
    ("survey",): 0,
    ("watch", "goal"): 0,
    ("watch", "blur"): 0,
    ("watch", "searched"): 0,
    ("measured", "metric", "scatter"): np.nan,
    ("measured", "metric", "padding"): 0,
}


def restore_state(saved: Any, like: Tree) -> Tree:
    """The state that a checkpoint of this or an earlier release holds, with the types of `like`.

    Args:
        saved: Nested dicts, from `flax.serialization.msgpack_restore` or Orbax with no target.
        like: A state of the same kind: `tx.init(params)`, or the `state` of a short solve. It may
            be any pytree that holds such states. Its numbers are not used.

    Example:
        >>> import jax.numpy as jnp, unigrad as ug
        >>> from flax import serialization
        >>> def solve(**keywords):
        ...     return ug.minimize(lambda x: jnp.cosh(x - 3), 0.0, **keywords)
        >>> data = serialization.to_bytes(solve(max_passes=10).state)
        >>> state = ug.restore_state(serialization.msgpack_restore(data), solve(max_passes=1).state)
        >>> print(f"{solve(state=state).params:.2f}")
        3.00
    """
    if isinstance(saved, bytes | str):
        raise TypeError(
            f"`saved` must be nested dicts, got {type(saved).__name__}. Read them with "
            "flax.serialization.msgpack_restore(data), or with Orbax."
        )
    entries = dict(_entries(saved, ()))
    for at, node in jax.tree.leaves_with_path(like, lambda node: isinstance(node, SolverState)):
        if isinstance(node, SolverState) and (*_names(at), "survey", "data") not in entries:
            entries |= {_names(at) + path: value for path, value in _added_since_format_1(node)}

    def take(at: Any, model: Any) -> Any:
        path = _names(at)
        if path not in entries:
            raise _mismatch(f"it lacks {'/'.join(path)}")
        if np.shape(value := entries.pop(path)) != np.shape(model):
            raise _mismatch(f"{'/'.join(path)} has shape {np.shape(value)}, not {np.shape(model)}")
        return value

    state = jax.tree.map_with_path(take, like)
    if entries:
        raise _mismatch(f"there is no place for its {'/'.join(next(iter(entries)))}")
    return state


def _added_since_format_1(like: SolverState) -> Iterator[tuple[Path, Any]]:
    for at, model in jax.tree.leaves_with_path(like):
        for start, value in _NEW_IN_FORMAT_2.items():
            if _names(at)[: len(start)] == start:
                yield _names(at), np.full(model.shape, value, model.dtype)


def _entries(node: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    """Flax writes a sequence as a dict of its places, and Orbax as a list."""
    if isinstance(node, Mapping | list | tuple):
        names = node if isinstance(node, Mapping) else getattr(node, "_fields", range(len(node)))
        values = node.values() if isinstance(node, Mapping) else node
        for name, value in zip(names, values, strict=True):
            yield from _entries(value, (*path, str(name)))
    elif node is not None:
        yield path, node


def _names(at: Any) -> Path:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in at)


def _mismatch(reason: str) -> ValueError:
    return ValueError(
        f"`saved` is not a state like `like`: {reason}. Make `like` with the same method, "
        "parameters, problem and `prox` as the checkpoint had."
    )
