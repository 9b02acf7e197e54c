"""A user's function as a pytree: its arrays are the leaves, and what it computes is the rest."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from unigrad._capture.fingerprint import Fingerprint, equations
from unigrad._tree import Tree

T = TypeVar("T")
Function = Callable[..., Tree]


@dataclasses.dataclass(frozen=True)
class Unkeyed(Generic[T]):
    """A static value that no cache looks at, because a fingerprint beside it stands for it."""

    value: T = dataclasses.field(compare=False)

    def __call__(self: "Unkeyed[Function]", *args: Tree) -> Tree:
        return self.value(*args)


def trace(fn: Function, *args: Tree) -> tuple[ClosedJaxpr, Tree]:
    """The program of `fn` as it is now, and the shapes of its result."""
    # JAX would hand back its first trace of the same function object.
    return jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function that takes the arrays which it closed over from `arrays`.

    Two that compute the same share their compiled programs, whatever those arrays hold.

    Attributes:
        arrays: One for each constant of the function's program; None where it stays a constant.
    """

    arrays: list[jax.Array | None]
    fingerprint: Fingerprint = dataclasses.field(metadata={"static": True})
    fn: Unkeyed[Function] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, fn: Function, program: ClosedJaxpr, rows: int | None = None) -> "Traced":
        """From a `program` of `fn`. A constant with an axis of `rows` is made for each batch."""
        arrays = [_held(constant, rows) for constant in program.consts]

        def run(arrays: list[jax.Array | None], *inputs: Tree) -> Tree:
            return _evaluate(program, arrays, inputs)

        def with_gradient(*inputs: Tree) -> Tree:
            outputs, pull_back = jax.vjp(lambda *inputs: _floats(run(*inputs)), *inputs)
            return outputs, _floats(jax.tree.leaves(pull_back(outputs)))

        # Two functions with the same values may have been given different derivatives.
        has_rules = any(e.primitive.name.startswith("custom_") for e in equations(program))
        inputs = [None if a is None else jax.typeof(a) for a in arrays], *program.in_avals
        whole = trace(with_gradient if has_rules else run, *inputs)[0]
        return cls(arrays, Fingerprint(whole), Unkeyed(fn))

    def __call__(self, *args: Tree, **fixed: int) -> Tree:
        """`fixed` are arguments that set shapes."""
        if all(array is None for array in self.arrays):
            return self.fn.value(*args, **fixed)
        program, shapes = trace(lambda *args: self.fn.value(*args, **fixed), *args)
        fits = len(program.consts) == len(self.arrays) and all(
            array is None or jnp.shape(array) == jnp.shape(constant)
            for array, constant in zip(self.arrays, program.consts, strict=True)
        )
        if not fits:
            raise ValueError(
                "A function of `problem` closes over other arrays for one length of batch than "
                "for another. Make it the same for all, and put arrays with rows into the data."
            )
        outputs = _evaluate(program, self.arrays, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recorded:
    """A function from one array to one, as its program and the `arrays` that it closed over."""

    arrays: list[jax.Array]
    program: Jaxpr = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, fn: Function, example: jax.Array) -> "Recorded":
        program = trace(fn, example)[0]
        return cls(list(program.consts), program.jaxpr)

    def __call__(self, x: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(self.program, self.arrays, x)[0]


def _held(constant: Tree, rows: int | None) -> jax.Array | None:
    if isinstance(constant, jax.core.Tracer):
        return constant
    if rows in jnp.shape(constant):
        return None
    if isinstance(constant, jax.Array):
        return constant
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(constant))  # a copy, since the user's array may change


def _evaluate(
    program: ClosedJaxpr, arrays: list[jax.Array | None], inputs: Sequence[Tree]
) -> list[jax.Array]:
    constants = (
        own if new is None else _typed_like(new, own)
        for new, own in zip(arrays, program.consts, strict=True)
    )
    return jax.core.eval_jaxpr(program.jaxpr, list(constants), *inputs)


def _typed_like(array: jax.Array, constant: Tree) -> jax.Array:
    """A function that is traced again with 64-bit types enabled may have wider constants."""
    dtype = jax.typeof(constant).dtype
    is_same = jax.typeof(array).dtype == dtype or jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    return array if is_same else array.astype(dtype)


def _floats(arrays: list[jax.Array]) -> list[jax.Array]:
    return [
        a for a in arrays if a.dtype != jax.dtypes.float0 and jnp.issubdtype(a.dtype, jnp.floating)
    ]
