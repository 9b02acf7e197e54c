"""The two ways to run an algorithm that is written once: at once in NumPy, or traced for XLA.

An algorithm takes its array functions from `backend.xp`, and its loops and branches from the
backend's methods. On NumPy these are Python's own, so a solve can be stepped through in a debugger.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from unigrad._jax import control, kernels, loops
from unigrad.oracles._sampling import scramble

Array: TypeAlias = Any  # It is a NumPy or a JAX array, as the backend has it, and may be a scalar.
Operator: TypeAlias = Callable[[Array], Array]  # It multiplies by a matrix.
T = TypeVar("T")


def or_one(x: Array) -> Array:
    """x, or 1 where x is 0. It is the divisor of a ratio whose numerator vanishes with it."""
    return x + (x == 0)


class NumpyBackend:
    """Runs at once and in float64, with shapes that may depend on the data.

    Attributes:
        eps: The machine epsilon of the arithmetic.
        result_dtype: The dtype of `params`, to which the result is rounded at the end.
        result_eps: Its machine epsilon.
    """

    xp: Any = np
    dtype = np.dtype(np.float64)
    eps = float(np.finfo(np.float64).eps)

    def __init__(self, result_dtype: DTypeLike) -> None:
        self.result_dtype = np.dtype(result_dtype)
        self.result_eps = float(np.finfo(self.result_dtype).eps)

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Within this, the user's loss runs in float64, and NumPy does not warn of overflow."""
        with jax.enable_x64(), np.errstate(all="ignore"):
            yield

    def scalar(self, value: float) -> Array:
        return np.float64(value)

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        while condition(state):
            state = body(state)
        return state

    def inner_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        """A `while_loop` of many cheap iterations, whose state has only vectors and scalars."""
        return self.while_loop(condition, body, state)

    def when(self, flag: Array, compute: Callable[[], T], otherwise: T) -> T:
        """`compute()` if `flag` is set, and `otherwise` if not. Under XLA it is a real branch."""
        return compute() if flag else otherwise

    def select(self, flag: Array, chosen: T, otherwise: T) -> T:
        return chosen if flag else otherwise

    def map(self, fn: Operator, stacked: Array) -> Array:
        """`fn` of each entry along the first axis."""
        return np.stack([fn(entry) for entry in stacked])

    def sum(self, terms: Array) -> Array:
        return np.add.reduce(terms, None)

    def sums(self, *terms: Array) -> tuple[Array, ...]:
        """The sum of each of several matrices of one shape."""
        return tuple(np.add.reduce(each, None) for each in terms)

    def max(self, terms: Array) -> Array:
        """The largest entry, or zero if that is larger."""
        return np.maximum.reduce(terms, None, initial=0)

    def matmul(self, a: Array, b: Array) -> Array:
        return a @ b

    def take(self, array: Array, rows: Array) -> Array:
        return array[rows]

    def put(self, array: Array, rows: Array, values: Array) -> Array:
        """A copy of `array` with `values` in these rows."""
        array = array.copy()
        array[rows] = values
        return array

    def uniform(self, count: int, key: Array, stream: Array) -> Array:
        """Random numbers from 0 to 1. Each `stream` of a PRNG key has its own."""
        return np.random.default_rng([*key, int(stream)]).random(count)

    def rounded(self, x: Array) -> Array:
        """x, as the result will hold it."""
        return x.astype(self.result_dtype).astype(self.dtype)


class XlaBackend:
    """Traces the algorithm, so it works under `jit` and `vmap` and on any device.

    All shapes are static, and the arithmetic is in the dtype of `params`. The methods are those of
    `NumpyBackend`.
    """

    xp: Any = jnp

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype = self.result_dtype = np.dtype(dtype)
        self.eps = self.result_eps = float(np.finfo(self.dtype).eps)

    def scalar(self, value: float) -> Array:
        return np.asarray(value, self.dtype)

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        def typed(new: Array, old: Array) -> Array:
            return jnp.asarray(new, jnp.result_type(old))

        first = jax.tree.map(lambda x: self.scalar(x) if type(x) is float else x, state)
        return loops.while_loop(condition, lambda s: jax.tree.map(typed, body(s), first), first)

    def inner_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        """Stacks the fields that share a shape, so that XLA runs one kernel for them all."""
        fields, structure = jax.tree.flatten(state)
        shapes = list(map(jnp.shape, fields))
        groups = [
            [k for k, s in enumerate(shapes) if s == shape] for shape in dict.fromkeys(shapes)
        ]

        def stacked(state: T) -> list[Array]:
            values = [jnp.asarray(leaf, self.dtype) for leaf in jax.tree.leaves(state)]
            return [jnp.stack([values[k] for k in group]) for group in groups]

        def unstacked(stacks: list[Array]) -> T:
            pairs = zip(groups, stacks, strict=True)
            values = {k: stack[i] for group, stack in pairs for i, k in enumerate(group)}
            flags = [jnp.result_type(field) == np.bool_ for field in fields]
            leaves = [values[k] != 0 if flag else values[k] for k, flag in enumerate(flags)]
            return jax.tree.unflatten(structure, leaves)

        return unstacked(
            loops.while_loop(
                lambda s: condition(unstacked(s)),
                lambda s: stacked(body(unstacked(s))),
                stacked(state),
            )
        )

    def when(self, flag: Array, compute: Callable[[], T], otherwise: T) -> T:
        return control.when(flag, compute, otherwise)

    def select(self, flag: Array, chosen: T, otherwise: T) -> T:
        return control.select(flag, chosen, otherwise)

    def map(self, fn: Operator, stacked: Array) -> Array:
        return jax.lax.map(fn, stacked)

    def sum(self, terms: Array) -> Array:
        return kernels.quick_sum(terms)

    def sums(self, *terms: Array) -> tuple[Array, ...]:
        zeros = tuple(jnp.zeros((), each.dtype) for each in terms)
        return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (0, 1))

    def max(self, terms: Array) -> Array:
        return kernels.quick_max(terms)

    def matmul(self, a: Array, b: Array) -> Array:
        return kernels.product(a, b)

    def take(self, array: Array, rows: Array) -> Array:
        return kernels.take_rows(jnp.asarray(array), rows)

    def put(self, array: Array, rows: Array, values: Array) -> Array:
        return array.at[rows].set(jnp.asarray(values, array.dtype))

    def uniform(self, count: int, key: Array, stream: Array) -> Array:
        seed = functools.reduce(lambda seed, word: scramble(word, seed), (key[0], stream), key[-1])
        return scramble(jnp.arange(count), seed).astype(self.dtype) / 2.0**32

    def rounded(self, x: Array) -> Array:
        return x


Backend: TypeAlias = NumpyBackend | XlaBackend
