"""Building a copy of a function from its records. Only the new objects are ever written to."""

import collections
import functools
import inspect
import types
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from unigrad._capture.records import JITTED, WRAPPED, Record, built_in_base, slots

_MODULE_NAMES = ("__name__", "__file__", "__package__", "__spec__", "__builtins__")
# A new class makes its own.
_CLASS_INTERNALS = frozenset({"__dict__", "__weakref__", "_abc_impl", "__bases__"})


class _Globals(dict[str, Any]):
    """A copied function's globals. A name that was not recorded is looked up in the real ones."""

    def __init__(self, real: dict[str, Any]) -> None:
        super().__init__({name: real[name] for name in _MODULE_NAMES if name in real})
        self._real = real

    def __missing__(self, name: str) -> Any:
        return self._real[name]


class Rebuilder:
    """Maps each recorded object to its copy, and every other object to itself.

    Args:
        records: By the `id` of their objects.
        kept: The ids of recorded objects that are not to be copied.
    """

    def __init__(self, records: Mapping[int, Record], kept: Iterable[int]) -> None:
        self._records = records
        # An object enters this before its parts are copied, since they may lead back to it.
        self._copies: dict[int, Any] = {key: records[key].original for key in kept}

    def __call__(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if (record := self._records.get(id(value))) is None:
            return value
        if isinstance(value, np.ndarray):
            return record.items[0]
        if isinstance(value, types.FunctionType):
            return self._function(record)
        if isinstance(value, types.ModuleType):
            return self._module(record)
        if isinstance(value, type):
            return self._class(record)
        if isinstance(value, tuple(WRAPPED)):
            return self._register(value, self._wrapper(record))
        return self._instance(record)

    def _register(self, original: object, copy: Any) -> Any:
        return self._copies.setdefault(id(original), copy)

    def _function(self, record: Record) -> types.FunctionType:
        fn, variables = record.original, record.variables
        # Functions that shared a cell or a module share its copy. An empty cell stays the user's.
        cells = {
            name: self._register(cell, types.CellType()) if name in variables else cell
            for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True)
        }
        namespace = fn.__globals__
        if variables.keys() - cells.keys():
            namespace = self._register(namespace, _Globals(namespace))
        copy = types.FunctionType(fn.__code__, namespace, closure=tuple(cells.values()))
        self._register(fn, copy)
        copy.__name__, copy.__qualname__, copy.__doc__ = fn.__name__, fn.__qualname__, fn.__doc__
        for name, part in record.attributes.items():
            setattr(copy, name, self(part))
        for name, part in variables.items():
            if name in cells:
                cells[name].cell_contents = self(part)
            else:
                namespace[name] = self(part)
        return copy

    def _module(self, record: Record) -> types.ModuleType:
        copy = self._register(record.original, types.ModuleType(record.original.__name__))
        vars(copy).update(vars(record.original))
        vars(copy).update({name: self(part) for name, part in record.attributes.items()})
        return copy

    def _class(self, record: Record) -> type:
        """An empty class that is then filled, so that its metaclass processes no method twice."""
        cls, bases = record.original, self(record.attributes["__bases__"])
        body = {k: v for k, v in vars(cls).items() if k in ("__module__", "__slots__")}
        empty = types.new_class(
            cls.__name__, bases, {"metaclass": type(cls)}, lambda d: d.update(body)
        )
        copy = self._register(cls, empty)
        for parts, convert in ((vars(cls), lambda part: part), (record.attributes, self)):
            for name, part in parts.items():
                if name not in _CLASS_INTERNALS and not inspect.ismemberdescriptor(part):
                    type.__setattr__(copy, name, convert(part))
        return copy

    def _wrapper(self, record: Record) -> Any:
        wrapper, parts = record.original, list(map(self, record.attributes.values()))
        if isinstance(wrapper, functools.partial):
            fn, args, keywords = parts
            copy = functools.partial.__new__(type(wrapper), fn, *args, **keywords)
            vars(copy).update(vars(wrapper))
            return copy
        if isinstance(wrapper, JITTED):
            state = wrapper.__getstate__()
            return jax.jit(*parts, **{k: state[k] for k in ("static_argnums", "static_argnames")})
        return next(kind for kind in WRAPPED if isinstance(wrapper, kind))(*parts)

    def _instance(self, record: Record) -> Any:
        """Also of a container. None of the class's own methods runs, so none can have an effect."""
        kind = self(type(record.original))
        base: Any = built_in_base(kind)
        arguments = [list(map(self, record.items))] if base is tuple else []
        copy = base.__new__(kind, *arguments)
        if (earlier := self._register(record.original, copy)) is not copy:
            return earlier
        in_slots = slots(kind)
        for name, part in record.attributes.items():
            if name in in_slots:
                object.__setattr__(copy, name, self(part))
            else:
                object.__getattribute__(copy, "__dict__")[name] = self(part)
        items = list(map(self, record.items))
        if issubclass(base, dict):
            for key, value in zip(items, items[len(items) // 2 :], strict=False):
                base.__setitem__(copy, key, value)
        elif base in (list, set, collections.deque):
            base.__init__(copy, items)
        return copy
