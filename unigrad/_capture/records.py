"""Recording the objects that a function can reach by the names in its code.

Each such object gets a `Record` of its parts at this moment. All other objects are left as they
are, so an array that the code never reads is not copied, and no library is searched.
"""

import collections
import contextlib
import functools
import inspect
import types
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from unigrad._capture import libraries
from unigrad._capture.bytecode import Use, Uses, names_in

JITTED: Any = type(jax.jit(abs))
SCALARS = (bool, int, float, complex, str, bytes, np.generic, type(None))
CONTAINERS = (collections.OrderedDict, dict, list, set, collections.deque, tuple)
# The attributes in which each kind of wrapper holds what it wraps.
WRAPPED: dict[Any, tuple[str, ...]] = {
    types.MethodType: ("__func__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
    property: ("fget", "fset", "fdel"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    JITTED: ("__wrapped__",),
}
_UNNAMED_METHODS = ("__call__", "__getitem__", "__getattr__")  # Python calls these by itself.


class Record(NamedTuple):
    """An object, and what it held when it was recorded.

    Attributes:
        original: The object itself, which may have changed since.
        attributes: Those of an instance, a class, a module, a function or a wrapper, by name.
        items: A container's items; a dict's keys and then its values; or a copy of an array.
        variables: A function's closure and globals, by name.
    """

    original: Any
    attributes: dict[str, Any]
    items: list[Any]
    variables: dict[str, Any]

    def parts(self) -> list[Any]:
        return [*self.attributes.values(), *self.items, *self.variables.values()]

    def equals(self, other: "Record") -> bool:
        """Whether both hold the same objects, or equal numbers."""
        if isinstance(self.original, np.ndarray):
            return self.original is other.original and _same_array(*self.items, *other.items)
        return (
            self.original is other.original
            and (list(self.attributes), len(self.items), list(self.variables))
            == (list(other.attributes), len(other.items), list(other.variables))
            and all(map(_same, self.parts(), other.parts()))
        )

    def is_current(self) -> bool:
        """Whether the object still holds what it held."""
        return self.equals(_read(self.original, [*self.attributes, *self.variables]))


def record(fn: object) -> list[Record]:
    """The records of `fn` and of all that it can reach."""
    attributes: Uses = dict.fromkeys(_UNNAMED_METHODS, Use.READ)
    # An attribute may be a method that names more attributes, so search until none is new.
    while True:
        known = attributes.copy()
        records = _search(fn, attributes)
        if attributes == known:
            break
    return [
        each._replace(items=[each.original.copy()])
        if isinstance(each.original, np.ndarray)
        else each
        for each in records
    ]


def part_of(value: object, name: str) -> Any:
    """The attribute or the variable that a record of `value` would have under this name."""
    found = _read(value, [name])
    return (found.attributes | found.variables)[name]


def _search(fn: object, attributes: Uses) -> list[Record]:
    """Adds to `attributes` those that the user's code names."""
    records: dict[int, Record] = {}
    visited: set[tuple[int, Use]] = set()
    pending: list[tuple[Any, Use]] = [(fn, Use.READ)]
    while pending:
        value, use = pending.pop()
        if isinstance(value, SCALARS) or (id(value), use) in visited:
            continue
        if not _needs_record(value, use, attributes):
            continue
        visited.add((id(value), use))
        variables: Uses = {}
        if isinstance(value, types.FunctionType):
            variables = dict.fromkeys(value.__code__.co_freevars, Use.READ)
            if not libraries.is_library_namespace(value.__globals__):
                names = names_in(value.__code__)
                variables |= names.variables
                for name, named_use in names.attributes.items():
                    attributes[name] = attributes.get(name, Use(0)) | named_use
        names_to_read = variables if isinstance(value, types.FunctionType) else attributes
        found = records.setdefault(id(value), _read(value, names_to_read))
        pending += _reachable(found, use, attributes, variables)
    return list(records.values())


def _needs_record(value: Any, use: Use, attributes: Uses) -> bool:
    kind = type(value)
    if issubclass(kind, np.ndarray):
        return use != Use.SHAPE and _can_change(value)
    if issubclass(kind, types.ModuleType):
        return not libraries.is_library_namespace(vars(value))
    if issubclass(kind, type):
        return not libraries.is_from_library(value)
    if libraries.is_library_export(value):
        return False
    if issubclass(kind, (types.FunctionType, *WRAPPED)):
        return True
    if issubclass(kind, CONTAINERS) and Use.WRITE in use and (use == Use.WRITE or not value):
        return False  # It is a log, and what the function adds must reach the user.
    if not _can_be_copied(kind):
        return False
    if issubclass(kind, CONTAINERS) or not libraries.is_from_library(kind):
        return True
    # A library's object matters if it wraps a function, or if the user's code reads it directly.
    is_wrapper = callable(value) or hasattr(kind, "__get__")
    return is_wrapper or not attributes.keys().isdisjoint(instance_state(value))


def _reachable(
    found: Record, use: Use, attributes: Uses, variables: Uses
) -> Iterator[tuple[Any, Use]]:
    """The parts that the code can get at, each with what it does to them."""
    value = found.original
    yield from ((part, variables[name]) for name, part in found.variables.items())
    is_instance = not isinstance(value, (types.FunctionType, *WRAPPED))
    for name, part in found.attributes.items():
        if not is_instance or name == "__bases__" or (name not in attributes and callable(part)):
            yield part, Use.READ
        elif name in attributes:
            yield part, attributes[name]
    if isinstance(value, dict) and use == Use.KEY:
        half = len(found.items) // 2
        pairs = zip(found.items[:half], found.items[half:], strict=True)
        yield from ((part, attributes[key]) for key, part in pairs if key in attributes)
    elif isinstance(value, CONTAINERS):
        # A named tuple's field that the code names may need less than a copy.
        fields = getattr(type(value), "_fields", [None] * len(found.items))
        pairs = zip(fields, found.items, strict=True)
        yield from ((part, attributes.get(field, Use.READ)) for field, part in pairs)
    yield type(value), Use.READ


def _read(value: Any, names: Iterable[str]) -> Record:
    """What `value` holds now; of a function, a class or a module, only what has these `names`.

    Only stored values are read, since a property could do anything.
    """
    if isinstance(value, np.ndarray):
        return Record(value, {}, [value], {})
    if isinstance(value, types.FunctionType):
        defaults = {"__defaults__": value.__defaults__, "__kwdefaults__": value.__kwdefaults__}
        return Record(value, defaults | vars(value), [], _variables(value, names))
    if isinstance(value, type | types.ModuleType):
        namespace = vars(value).copy()
        named = {name: namespace[name] for name in names if name in namespace}
        bases = {"__bases__": value.__bases__} if isinstance(value, type) else {}
        return Record(value, named | bases, [], {})
    for wrapper, fields in WRAPPED.items():
        if isinstance(value, wrapper):
            return Record(value, {name: getattr(value, name) for name in fields}, [], {})
    # The built-in methods take all the items at once, so another thread cannot get in between.
    base: Any = built_in_base(type(value))
    if issubclass(base, dict):
        entries = dict(base.items(value))
        return Record(value, instance_state(value), [*entries, *entries.values()], {})
    items = list(base.__iter__(value)) if base in CONTAINERS else []
    return Record(value, instance_state(value), items, {})


def _variables(fn: types.FunctionType, names: Iterable[str]) -> dict[str, Any]:
    """Those that have a value. A variable that gets its first value later is read then."""
    cells, found = dict(zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True)), {}
    for name in names:
        with contextlib.suppress(KeyError, ValueError):
            found[name] = cells[name].cell_contents if name in cells else fn.__globals__[name]
    return found


def instance_state(value: object) -> dict[str, Any]:
    """The entries of its `__dict__`, and its slots."""
    state = {}
    with contextlib.suppress(AttributeError):
        state = dict.copy(object.__getattribute__(value, "__dict__"))
    for name in slots(type(value)):
        with contextlib.suppress(AttributeError):
            state[name] = object.__getattribute__(value, name)
    return state


def slots(kind: type) -> list[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return [
        name for name, part in members if inspect.ismemberdescriptor(part) and name[-2:] != "__"
    ]


def built_in_base(kind: type) -> type:
    """The type whose `__new__` makes an empty instance, without running any of the user's code."""
    return next(
        base for base in (*CONTAINERS, types.SimpleNamespace, object) if issubclass(kind, base)
    )


def _can_be_copied(kind: type) -> bool:
    """Not if it owns a resource, is written in C, or is unique, as an enum's member or a logger."""
    if hasattr(kind, "__del__") or issubclass(kind, jax.Array | jax.core.Tracer):
        return False
    base: Any = built_in_base(kind)
    reducers = (c for c in kind.__mro__[:-1] if {"__reduce__", "__reduce_ex__"} & vars(c).keys())
    if base is object and any(map(libraries.is_from_library, reducers)):
        return False
    try:
        base.__new__(kind)
    except TypeError:
        return False
    return True


def _can_change(array: Any) -> bool:
    """A read-only array can, if it is a view of a writeable one."""
    while isinstance(array, np.ndarray) and not array.flags.writeable:
        array = array.base
    return isinstance(array, np.ndarray)


def _same(a: object, b: object) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, SCALARS) and bool(a == b))


def _same_array(a: np.ndarray, b: np.ndarray) -> bool:
    has_nans = a.dtype.kind in "fc"
    return a.dtype == b.dtype and np.array_equal(a, b, equal_nan=has_nans)
