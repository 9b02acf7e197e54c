"""Branches that stay branches under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(flag: jax.Array) -> jax.Array:
    """`flag`; under `vmap`, whether it holds in any lane, as one unbatched value."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(_size: int, _batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(jnp.any(flags, axis=0)), False


def select(flag: Any, chosen: T, otherwise: T) -> T:
    """`chosen` if `flag`, in the dtypes of `otherwise`."""

    def pick(new: Any, old: Any) -> Any:
        return old if new is old else jnp.where(flag, new, old).astype(jnp.result_type(old))

    return jax.tree.map(pick, chosen, otherwise)


def when(flag: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `flag`. A plain `lax.cond` on a batched flag would always compute it."""
    return jax.lax.cond(
        any_lane(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise
    )
