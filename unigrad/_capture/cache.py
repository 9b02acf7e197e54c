"""A bounded store of compiled programs. JAX's own keeps one for every function it has met."""

import collections
import contextvars
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

from unigrad._tree import Tree

T = TypeVar("T")


class Cache(Generic[T]):
    """The `capacity` entries that were used last. A jitted function frees its programs with it."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, threading.Lock()
        self._entries: collections.OrderedDict[Hashable, T] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                entry = self._entries[key] = make()
            self._entries.move_to_end(key)
            if len(self._entries) > self._capacity:
                self._entries.popitem(last=False)
            return entry


def outline(tree: Tree) -> tuple[Any, ...]:
    """All of `tree` that a compiled program depends on."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
    return structure, shapes


_STRUCTURE: contextvars.ContextVar[Any] = contextvars.ContextVar("structure")


class Program:
    """`jax.jit(fn)`, whose first arguments, `held`, must have the same outline in every call.

    JAX sees only their leaves. Its caches would keep their structure, and with that a user's
    function and all its data, long after this program has gone.
    """

    def __init__(self, fn: Callable[..., Any], **options: Any) -> None:
        def flat(leaves: list[Any], *rest: Any) -> Any:
            return fn(*jax.tree.unflatten(_STRUCTURE.get(), leaves), *rest)

        flat.__name__ = fn.__name__
        self._jitted = jax.jit(flat, **options)

    def __call__(self, held: tuple[Any, ...], *rest: Any, shapes_only: bool = False) -> Any:
        leaves, structure = jax.tree.flatten(held)
        token = _STRUCTURE.set(structure)
        try:
            return (self._jitted.eval_shape if shapes_only else self._jitted)(leaves, *rest)
        finally:
            _STRUCTURE.reset(token)


_SMALL_PROGRAMS: Cache[Program] = Cache(32)


def call_compiled(fn: Callable[..., T], *args: Any) -> T:
    """`jax.jit(fn)(*args)`, for `args` that hold a user's function."""
    return _SMALL_PROGRAMS.get((fn, outline(args)), lambda: Program(fn))(args)
