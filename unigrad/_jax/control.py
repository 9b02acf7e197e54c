"""Control flow that stays cheap under `vmap`, and outside `jit`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from unigrad._checks import is_concrete
from unigrad._jax.loops import cond
from unigrad._jax.placement import varying_like

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(flag: jax.Array) -> jax.Array:
    """`flag`; under `vmap`, whether it holds in any lane, as one unbatched value."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(_size: int, _batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(jnp.any(flags, axis=0)), False


@jax.custom_batching.custom_vmap
def _in_this_lane(flag: jax.Array) -> jax.Array:
    """`flag`, given that it holds in some lane: without `vmap`, a constant that XLA folds away."""
    return jnp.ones_like(flag)


@_in_this_lane.def_vmap
def _in_this_lane_batched(
    _size: int, _batched: list[bool], flags: jax.Array
) -> tuple[jax.Array, bool]:
    return flags, True


def select(flag: ArrayLike, chosen: T, otherwise: T) -> T:
    """`chosen` if `flag`, in the dtypes of `otherwise`."""

    def pick(new: ArrayLike, old: ArrayLike) -> ArrayLike:
        return old if new is old else jnp.where(flag, new, old).astype(jnp.result_type(old))

    return jax.tree.map(pick, chosen, otherwise)


def when(flag: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `flag`. A plain `lax.cond` on a batched flag would always compute it."""
    return cond(
        any_lane(flag), lambda: select(_in_this_lane(flag), compute(), otherwise), lambda: otherwise
    )


@jax.jit
def _probe() -> jax.Array:
    return jnp.zeros(())


def is_tracing(args: object) -> bool:
    """Whether the caller is inside a transformation, even one that `args` do not depend on."""
    return not (is_concrete(args) and is_concrete(_probe()))


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """JAX's usual ones. The strict ones are for the caller's code: ours uses NaN as a value."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def full_precision() -> contextlib.AbstractContextManager[None]:
    """For products in the user's functions, unless the user has chosen a precision."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def compiled_once(fn: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`fn`, under `jit` for eager callers: its loops and branches would compile on every call."""
    jitted = jax.jit(fn, **options)

    @functools.wraps(fn)
    def call(*args: object, **keywords: object) -> T:
        leaves = jax.tree.leaves((args[options.get("static_argnums", -1) + 1 :], keywords))
        # A Python int may be the `size` of a user's oracle, which must not be traced.
        traceable = all(isinstance(x, float) or hasattr(x, "dtype") for x in leaves)
        if traceable and not is_tracing(leaves):
            return jitted(*args, **keywords)
        with varying_like(leaves):
            return fn(*args, **keywords)

    return call
