"""A function that goes on reading its variables as they were when it was pinned.

A problem is built before the shapes of its parameters are known, so its loss cannot be traced
until later. By then a loop may have moved on, and the variables of the loss with it.
"""

import contextlib
import dis
import functools
import inspect
import sysconfig
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from unigrad._capture.traced import Function
from unigrad._tree import Tree

# The globals of installed code are taken to be constants, and are not searched.
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PLAIN = (bool, int, float, complex, str, bytes, np.generic, type(None))
# A string may name an attribute too, through `getattr`.
_NAMING = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "LOAD_CONST")
_UNSET = object()

Writer = Callable[[Any], object]


class _Variable(NamedTuple):
    """A place that a function reads from, and what was there."""

    read: Callable[[], object]
    write: Writer
    pinned: object


class Pinned:
    """Calls `fn` with the closure, globals, attributes and containers that it had at first.

    Those that have changed since are put back for the length of the call, which is a trace.
    """

    def __init__(self, fn: Function) -> None:
        self.fn, self._variables = fn, _Search(fn).variables

    def __call__(self, *args: Tree, **keywords: Tree) -> Tree:
        with contextlib.ExitStack() as afterwards:
            for read, write, pinned in self._variables:
                if (now := read()) is not _UNSET and not _same(now, pinned):
                    afterwards.callback(write, now)
                    write(pinned)
            return self.fn(*args, **keywords)

    def values(self) -> list[object]:
        return [variable.pinned for variable in self._variables]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pinned):
            return False
        # Each mention of a method makes a new object.
        is_method = isinstance(self.fn, types.MethodType)
        if not (self.fn is other.fn or (is_method and self.fn == other.fn)):
            return False
        return self is other or _same(self.values(), other.values())

    def __hash__(self) -> int:
        return hash(type(self.fn))  # a dataclass may be callable, but not hashable

    def __deepcopy__(self, _: object) -> "Pinned":
        return self

    def __reduce__(self) -> tuple[type, tuple[Function]]:
        return Pinned, (self.fn,)


class _Contents(NamedTuple):
    """A copy of what a list, a dict or a NumPy array holds."""

    copy: Any


def _same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, _Contents):
        a, b = a.copy, b.copy
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
            return (a.shape, a.dtype, a.tobytes()) == (b.shape, b.dtype, b.tobytes())
        return _same(*([*c, *c.values()] if isinstance(c, dict) else c for c in (a, b)))
    if isinstance(a, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return isinstance(a, _PLAIN) and bool(a == b)


class _Search:
    """Finds the variables that a function can reach by the names in its code."""

    def __init__(self, fn: Function) -> None:
        self.variables: list[_Variable] = []
        self._seen: dict[int, object] = {}
        self._names = dict.fromkeys(["__call__", "__wrapped__"])
        self._owners: list[tuple[object, set[str]]] = []
        self._visit(fn)
        # An attribute may be a method, which names more attributes.
        while waiting := [
            (owner, tried, name)
            for owner, tried in self._owners
            for name in self._names
            if name not in tried
        ]:
            for owner, tried, name in waiting:
                tried.add(name)
                self._attribute(owner, name)

    def _note(self, read: Callable[[], object], write: Writer) -> None:
        if (value := read()) is not _UNSET:
            self.variables.append(_Variable(read, write, value))
            if not isinstance(value, _Contents):
                self._visit(value)

    def _visit(self, *values: object) -> None:
        for value in values:
            if isinstance(value, (*_PLAIN, jax.Array)) or id(value) in self._seen:
                continue
            self._seen[id(value)] = value
            if isinstance(value, types.FunctionType):
                self._function(value)
            elif isinstance(value, types.MethodType):
                self._visit(value.__func__, value.__self__)
            elif isinstance(value, functools.partial):
                self._visit(value.func, value.args, value.keywords)
            elif isinstance(value, property):
                self._visit(value.fget)
            elif isinstance(value, tuple | list | dict):
                # An empty one has nothing to be read: it is where the function keeps a log.
                if value and not isinstance(value, tuple):
                    self._contents(value)
                self._visit(*(value.values() if isinstance(value, dict) else value))
            elif type(value) is np.ndarray and value.flags.writeable:
                self._contents(value)
            elif isinstance(value, types.ModuleType | type):
                if not _is_installed(inspect.getmodule(value)):
                    self._owners.append((value, set()))
                    self._visit(*getattr(value, "__bases__", ()))
            else:
                self._owners.append((value, set()))
                self._visit(type(value))

    def _contents(self, container: object) -> None:
        copy: Any = next(
            kind.copy for kind in (dict, list, np.ndarray) if isinstance(container, kind)
        )
        self._note(lambda: _Contents(copy(container)), functools.partial(_fill, container))

    def _function(self, fn: types.FunctionType) -> None:
        self._visit(fn.__defaults__, fn.__kwdefaults__)
        for cell in fn.__closure__ or ():
            self._note(*_accessors(cell, "cell_contents"))
        if fn.__code__.co_filename.startswith(_INSTALLED):
            return
        self._owners.append((fn, set()))
        for instruction in _instructions(fn.__code__):
            name = instruction.argval
            if instruction.opname == "LOAD_GLOBAL":
                self._entry(fn.__globals__, name)
            elif instruction.opname in _NAMING and isinstance(name, str):
                self._names[name] = None

    def _entry(self, namespace: dict[str, object], name: str) -> None:
        self._note(
            lambda: namespace.get(name, _UNSET), functools.partial(namespace.__setitem__, name)
        )

    def _attribute(self, owner: object, name: str) -> None:
        """Only what is stored is read: a property could do anything."""
        if isinstance(owner, type):
            self._note(
                lambda: vars(owner).get(name, _UNSET), functools.partial(setattr, owner, name)
            )
        elif isinstance(
            inspect.getattr_static(type(owner), name, None), types.MemberDescriptorType
        ):
            self._note(*_accessors(owner, name))
        elif isinstance(namespace := getattr(owner, "__dict__", None), dict):
            self._entry(namespace, name)


def _accessors(owner: object, name: str) -> tuple[Callable[[], object], Writer]:
    def read() -> object:
        try:
            return object.__getattribute__(owner, name)
        except (AttributeError, ValueError):  # an empty slot or cell
            return _UNSET

    return read, functools.partial(object.__setattr__, owner, name)


def _fill(container: Any, contents: _Contents) -> None:
    if isinstance(container, dict):
        container.clear()
        container.update(contents.copy)
    else:
        container[... if isinstance(container, np.ndarray) else slice(None)] = contents.copy


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _is_installed(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    return (getattr(module, "__file__", None) or _INSTALLED[0]).startswith(_INSTALLED)
