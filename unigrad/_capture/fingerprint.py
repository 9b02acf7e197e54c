"""What a traced function computes, as a key that holds none of its Python objects."""

import hashlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, subjaxprs


class Fingerprint:
    """Equal for two programs only if they compute the same.

    Attributes:
        key: The description of the programs.
        lasts: False if a program holds a traced value, so that no later one can equal it.
    """

    def __init__(self, *parts: object) -> None:
        self.lasts = True
        self.key = self._describe(parts)
        self._hash = hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and (self is other or self.key == other.key)

    def __hash__(self) -> int:
        return self._hash

    def _describe(self, part: object) -> Hashable:
        if isinstance(part, ClosedJaxpr):
            return self._program(part.jaxpr), self._describe(part.consts)
        if isinstance(part, Jaxpr):
            return self._program(part)
        if isinstance(part, tuple | list):
            return tuple(map(self._describe, part))
        if isinstance(part, jax.core.Tracer):
            self.lasts = False
            return object()
        if isinstance(part, jax.Array | np.ndarray | np.generic | float):
            return _digest(part)
        try:
            hash(part)
        except TypeError:
            return _digest(part) if hasattr(part, "__array__") else repr(part)
        return part

    def _program(self, program: Jaxpr) -> Hashable:
        numbers: dict[Var, int] = {}

        def name(atom: Var | Literal) -> Hashable:
            if isinstance(atom, Literal):
                return _digest(atom.val), atom.aval
            return numbers.setdefault(atom, len(numbers)), atom.aval

        def describe(equation: JaxprEqn) -> Hashable:
            settings = equation.params
            if any(map(is_program, settings.values())):
                # Its functions are rules, new objects each time, for a program that is given too.
                settings = {key: part for key, part in settings.items() if not _is_rule(part)}
            atoms = tuple(map(name, (*equation.invars, *equation.outvars)))
            return equation.primitive, atoms, self._describe(sorted(settings.items()))

        inputs = tuple(map(name, (*program.constvars, *program.invars)))
        return inputs, tuple(map(describe, program.eqns)), tuple(map(name, program.outvars))


def is_program(part: object) -> bool:
    return isinstance(part, Jaxpr | ClosedJaxpr)


def equations(program: Any) -> Iterator[JaxprEqn]:
    """Those of `program`, and of all the programs within it."""
    program = getattr(program, "jaxpr", program)
    yield from program.eqns
    for inner in subjaxprs(program):
        yield from equations(inner)


def _is_rule(part: object) -> bool:
    return callable(part) or hasattr(part, "call_wrapped")


def _digest(array: object) -> Hashable:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():  # Under `jit` the data of a concrete key would be traced.
            array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
