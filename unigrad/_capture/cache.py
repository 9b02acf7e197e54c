"""A bounded store of compiled programs. JAX's own keeps one for every function it has met."""

import collections
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax

from unigrad._capture.traced import Unkeyed
from unigrad._jax.compiler import Options, known
from unigrad._jax.placement import varied, varying_like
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


@dataclasses.dataclass(frozen=True)
class _Outline:
    shapes: tuple[object, ...]
    nodes: object = dataclasses.field(hash=False)  # a user's pytree may have lists in them


def outline(tree: Tree) -> Hashable:
    """All of `tree` that a compiled program depends on. It keeps none of the user's functions."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
    return _Outline(shapes, _keyed(structure))


def _keyed(part: Tree) -> object:
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _keyed(part.node_data()), *map(_keyed, part.children())
    if type(part) is tuple:
        return tuple(map(_keyed, part))
    return Unkeyed if isinstance(part, Unkeyed) else part


_STRUCTURE: contextvars.ContextVar[Tree] = contextvars.ContextVar("structure")


class Program:
    """`jax.jit(fn)`, whose first arguments, `held`, must have the same outline in every call.

    JAX sees only their leaves. Its caches would keep their structure, and with that a user's
    function and all its data, long after this program has gone.
    """

    def __init__(self, fn: Callable[..., Tree], name: str, options: Options = ()) -> None:
        def flat(leaves: list[Tree], *rest: Tree) -> Tree:
            with varying_like((leaves, rest)):
                return varied(fn(*jax.tree.unflatten(_STRUCTURE.get(), leaves), *rest))

        flat.__name__ = name
        self._jitted = jax.jit(flat, compiler_options=known(options))

    def __call__(self, held: tuple[Tree, ...], *rest: Tree) -> Tree:
        return _with_leaves(self._jitted, held, rest)

    def shapes(self, held: tuple[Tree, ...], *rest: Tree) -> Tree:
        """Those of the result."""
        return _with_leaves(self._jitted.eval_shape, held, rest)

    def lowered(self, held: tuple[Tree, ...], *rest: Tree) -> jax.stages.Lowered:
        """Once this is compiled, a call with such arguments compiles nothing."""
        return _with_leaves(self._jitted.lower, held, rest)


def _with_leaves(fn: Callable[..., T], held: tuple[Tree, ...], rest: tuple[Tree, ...]) -> T:
    leaves, structure = jax.tree.flatten(held)
    token = _STRUCTURE.set(structure)
    try:
        return fn(leaves, *rest)
    finally:
        _STRUCTURE.reset(token)


_SMALL_PROGRAMS: Cache[Program] = Cache(32)


def call_compiled(fn: Callable[..., T], *args: Tree, options: Options = ()) -> T:
    """`jax.jit(fn)(*args)`, for `args` that hold a user's function."""
    program = _SMALL_PROGRAMS.get((fn, outline(args)), lambda: Program(fn, fn.__name__, options))
    return program(args)
