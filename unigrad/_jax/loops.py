"""JAX's loops and branches, with carries and results typed to suit a `shard_map` around them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.typing import ArrayLike

from unigrad._jax.placement import varied

T = TypeVar("T")


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    return jax.lax.while_loop(goes_on, lambda carry: varied(body(carry)), varied(start))


def fori_loop(first: ArrayLike, end: ArrayLike, body: Callable[[Any, T], T], start: T) -> T:
    bounds = varied((first, end)) if isinstance(end, jax.core.Tracer) else (first, end)
    return jax.lax.fori_loop(*bounds, lambda k, carry: varied(body(k, carry)), varied(start))


def scan(body: Callable[[T, Any], tuple[T, Any]], start: T, inputs: Any) -> tuple[T, Any]:
    return jax.lax.scan(lambda carry, x: varied(body(carry, x)), varied(start), inputs)


def cond(flag: ArrayLike, if_so: Callable[[], T], if_not: Callable[[], T]) -> T:
    return jax.lax.cond(flag, lambda: varied(if_so()), lambda: varied(if_not()))


def by_platform(on_a_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """Both are traced, and the one for the device is compiled. That holds for `jax.export` too."""
    return jax.lax.platform_dependent(
        cpu=lambda: varied(on_a_cpu()), default=lambda: varied(elsewhere())
    )


def switch(index: ArrayLike, branches: Sequence[Callable[[], T]]) -> T:
    return jax.lax.switch(index, [lambda branch=branch: varied(branch()) for branch in branches])
