"""Which variables and attributes a function's code names, and what it does with each."""

import collections
import dis
import enum
import functools
import types
from collections.abc import Sequence
from typing import NamedTuple

_VARIABLE_LOADS = frozenset({"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME"})
_ATTRIBUTE_LOADS = frozenset({"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"})
_KEY_LOADS = _VARIABLE_LOADS | {"LOAD_CONST", "LOAD_FAST"}
_SHAPE_ATTRIBUTES = frozenset({"shape", "ndim", "size", "dtype"})
_ADDING_METHODS = frozenset({"append", "extend", "add"})


class Use(enum.Flag):
    """What code does with a value. Whatever is not recognised counts as `READ`, which is safe."""

    READ = enum.auto()
    SHAPE = enum.auto()  # x.shape, x.ndim, x.size, x.dtype or len(x)
    KEY = enum.auto()  # x["name"]
    WRITE = enum.auto()  # x.append(...), x.extend(...), x.add(...) or x[k] = ...


Uses = dict[str, Use]


class Names(NamedTuple):
    """The names in some code. Strings count as `attributes`, since they may be keys or names."""

    variables: Uses
    attributes: Uses


@functools.lru_cache(1024)
def names_in(code: types.CodeType) -> Names:
    """The names in `code`, and in the functions and comprehensions that are nested in it."""
    variables: Uses = collections.defaultdict(lambda: Use(0))
    attributes: Uses = collections.defaultdict(lambda: Use(0))
    pending = [code]
    while pending:
        instructions = list(dis.get_instructions(pending.pop()))
        for index, instruction in enumerate(instructions):
            operation, argument = instruction.opname, instruction.argval
            if operation in _VARIABLE_LOADS:
                variables[argument] |= _use(instructions, index)
            elif operation in _ATTRIBUTE_LOADS:
                attributes[argument] |= _use(instructions, index)
            elif _is_string_key(instructions[index : index + 2]):
                attributes[argument] |= _use(instructions, index + 1)
            elif isinstance(argument, types.CodeType):
                pending.append(argument)
            elif operation == "LOAD_CONST":
                for constant in argument if isinstance(argument, tuple) else [argument]:
                    if isinstance(constant, str):
                        attributes[constant] |= Use.READ
    return Names(dict(variables), dict(attributes))


def _use(instructions: Sequence[dis.Instruction], index: int) -> Use:
    """What becomes of the value that the instruction at `index` loads."""
    following = instructions[index + 1 : index + 3]
    first, last = following[0], following[-1]
    if first.opname in _ATTRIBUTE_LOADS and first.argval in _SHAPE_ATTRIBUTES:
        return Use.SHAPE
    if first.opname in ("PRECALL", "CALL") and first.argval == 1:
        return Use.SHAPE if _is_argument_of_len(instructions, index) else Use.READ
    if first.opname in _ATTRIBUTE_LOADS and first.argval in _ADDING_METHODS:
        return Use.WRITE
    if first.opname in _KEY_LOADS and last.opname == "STORE_SUBSCR":
        return Use.WRITE
    return Use.KEY if _is_string_key(following) else Use.READ


def _is_argument_of_len(instructions: Sequence[dis.Instruction], index: int) -> bool:
    """Whether the chain `a.b.c` that ends at `index` directly follows the name `len`."""
    while instructions[index].opname == "LOAD_ATTR":
        index -= 1
    before = instructions[index - 1]
    return before.opname == "LOAD_GLOBAL" and before.argval == "len"


def _is_string_key(pair: Sequence[dis.Instruction]) -> bool:
    is_string = pair[0].opname == "LOAD_CONST" and isinstance(pair[0].argval, str)
    return is_string and (pair[-1].opname == "BINARY_SUBSCR" or pair[-1].argrepr == "[]")
