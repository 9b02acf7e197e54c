"""A function that goes on reading its variables as they were when its problem was built.

The shapes of the parameters are not known then, so a loss cannot be traced until later. By that
time a loop may have moved on, and the variables of the loss with it. So the objects that the loss
can reach are recorded at once (records.py), and it is called on copies of them (rebuild.py).

A round trip through cloudpickle would not do as the copy. It takes an importable function by name,
without its globals; it copies every array of an object; and it cannot take a tracer.
"""

import types
from typing import Any

import jax

from unigrad._capture import pickling
from unigrad._capture.rebuild import Rebuilder
from unigrad._capture.records import JITTED, Record, record
from unigrad._capture.traced import Function
from unigrad._tree import Tree


class Snapshot:
    """Calls `fn` with the closure, globals, attributes and containers that it has now."""

    def __init__(self, fn: Function, records: list[Record] | None = None) -> None:
        self._fn = fn
        self._records = {id(r.original): r for r in (record(fn) if records is None else records)}
        self._known_by_identity = [
            self._reachable(each.original)
            for each in self._records.values()
            if each.original is not fn and self._is_known_by_identity(each.original)
        ]
        self._latest: tuple[frozenset[int], Function] | None = None

    def __call__(self, *args: Tree, **keywords: Tree) -> Tree:
        # Objects that are known by their identity are copied only once something in them changes.
        watched = frozenset[int]().union(*self._known_by_identity)
        changed = {key for key in watched if not self._records[key].is_current()}
        kept = frozenset[int]().union(*filter(changed.isdisjoint, self._known_by_identity))
        # The copy is used again, so that JAX can find what it has compiled for the functions in it.
        if (latest := self._latest) is None or latest[0] != kept:
            latest = self._latest = kept, Rebuilder(self._records, kept)(self._fn)
        return latest[1](*args, **keywords)

    def _reachable(self, start: object) -> frozenset[int]:
        """The ids of `start` and of the recorded objects in it."""
        found, pending = set(), [start]
        while pending:
            key = id(value := pending.pop())
            if key in self._records and key not in found:
                found.add(key)
                pending += [*self._records[key].parts(), type(value)]
        return frozenset(found)

    def _is_known_by_identity(self, value: object) -> bool:
        """Whether a copy of `value` could be told from it by `is`, `isinstance` or a treedef.

        These are classes, registered pytrees, and functions that read no data.
        """
        if isinstance(value, types.FunctionType | JITTED):
            parts = (part for key in self._reachable(value) for part in self._records[key].parts())
            return all(p is None or callable(p) or isinstance(p, types.ModuleType) for p in parts)
        is_own_pytree = type(value) not in (tuple, list, dict) and not jax.tree_util.all_leaves(
            [value]
        )
        return isinstance(value, type) or is_own_pytree

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Snapshot):
            return self is other
        ours, theirs = self._comparable(), other._comparable()
        return (
            _same_function(self._fn, other._fn)
            and len(ours) == len(theirs)
            and all(map(Record.equals, ours, theirs))
        )

    def _comparable(self) -> list[Record]:
        return [r for r in self._records.values() if not isinstance(r.original, types.MethodType)]

    def __hash__(self) -> int:
        return hash(type(self._fn))  # A dataclass may be callable, but not hashable.

    def __deepcopy__(self, _: object) -> "Snapshot":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, pickling.dumps(self._fn, list(self._records.values()))


def _same_function(a: object, b: object) -> bool:
    """Each mention of a method makes a new object, so methods are compared by their parts."""
    return a is b or (isinstance(a, types.MethodType) and a == b)


def _unpickled(data: bytes, classes: list[type]) -> Snapshot:
    return Snapshot(*pickling.loads(data, classes))
