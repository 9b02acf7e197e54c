"""Pytree arithmetic that Optax lacks: in float32 at least, and safe from overflow."""

import collections
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from unigrad._checks import is_concrete
from unigrad._jax.control import any_lane
from unigrad._jax.kernels import entry, quick_max, quick_sum
from unigrad._jax.loops import cond

Tree: TypeAlias = Any
Scalar: TypeAlias = jax.Array | float
Carry: TypeAlias = tuple[Tree, ...]  # of a loop, whose body names the parts as it unpacks them
Array: TypeAlias = jax.Array | np.ndarray  # on a device or on the host

# Entries between which `quick_sum` pays. A larger array may be sharded, and must keep its shape.
_FEW, _MANY = 2**10, 2**17
_SMALL_LEAF = 2**14  # Up to so many entries, starting a kernel takes longer than running it.


def structure(tree: Tree, is_leaf: Callable[[Tree], bool] | None = None) -> Any:
    """`jax.tree.structure`, whose own return type a checker cannot follow."""
    return jax.tree.structure(tree, is_leaf)


def unwrapped(tree: Tree) -> Tree:
    """Takes arrays out of the Variables that Flax NNX wraps them in."""

    def is_variable(node: object) -> bool:
        return hasattr(node, "get_metadata")

    return jax.tree.map(
        lambda node: jax.tree.leaves(node)[0] if is_variable(node) else node,
        tree,
        is_leaf=is_variable,
    )


def wide_dtype(tree: Tree) -> np.dtype:
    """The dtype for sums over `tree`: its own, but float32 at least."""
    return jnp.result_type(jnp.float32, *(jnp.result_type(x) for x in jax.tree.leaves(tree)))


def is_narrow(tree: Tree) -> bool:
    """Whether any leaf has fewer than 32 bits."""
    return any(jnp.result_type(x).itemsize < 4 for x in jax.tree.leaves(tree))


def widen(tree: Tree) -> Tree:
    """Casts each leaf to float32 at least."""
    return jax.tree.map(lambda x: jnp.asarray(x, wide_dtype(x)), tree)


def wide_copy(tree: Tree) -> Tree:
    """`widen` into fresh buffers: state that aliases the parameters cannot be donated."""
    return jax.tree.map(jnp.copy, widen(tree))


def wide_zeros(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.zeros_like(x, wide_dtype(x)), tree)


def scalar(value: Scalar, tree: Tree) -> jax.Array:
    """A fresh scalar in the dtype for sums over `tree`."""
    return jnp.array(value, wide_dtype(tree))


def cast_like(tree: Tree, model: Tree) -> Tree:
    return jax.tree.map(lambda x, like: jnp.asarray(x, jnp.result_type(like)), tree, model)


def spread(value: Tree, tree: Tree, *message: str) -> Tree:
    """`for_each_leaf`, as JAX arrays in the dtypes of `tree`."""
    return cast_like(for_each_leaf(value, tree, *message), tree)


def for_each_leaf(
    value: Tree,
    tree: Tree,
    name: str = "A `metric`, or a weight, bound or center of `prox`,",
    cure: str = " Use prox.per_leaf to give leaves different penalties.",
) -> Tree:
    """One `value` for each leaf of `tree`, from a number, an array or a prefix of the tree.

    It takes no JAX operation on concrete arrays, since each would compile for its shape.
    """
    if isinstance(value, list | tuple) and hasattr(tree, "shape"):
        value = (np if is_concrete(value) else jnp).asarray(value)
    try:
        values = jax.tree.broadcast(value, tree)
        for entries, leaf in zip(jax.tree.leaves(values), jax.tree.leaves(tree), strict=True):
            np.broadcast_to(np.broadcast_to(0, jnp.shape(entries)), jnp.shape(leaf))
    except ValueError as error:
        raise ValueError(
            f"{name} must be shaped like the parameters, {jax.tree.map(jnp.shape, tree)}, or be "
            f"one number. Got the shapes {jax.tree.map(jnp.shape, value)}.{cure}"
        ) from error
    return values


def scaled(weight: Scalar, x: Tree) -> Tree:
    """weight·x, in the dtypes of x."""
    return jax.tree.map(lambda a: jnp.asarray(weight, a.dtype) * a, x)


def add_scaled(x: Tree, weight: Scalar, y: Tree) -> Tree:
    """x + weight·y, in the dtypes of x."""
    return jax.tree.map(lambda a, b: (a + jnp.asarray(weight, a.dtype) * b).astype(a.dtype), x, y)


def mix(x: Tree, y: Tree, share: Scalar) -> Tree:
    """(1 − share)·x + share·y, exact at both ends. Every running average goes through here."""
    return optax.tree.where(share == 1, cast_like(y, x), add_scaled(x, share, optax.tree.sub(y, x)))


def total(tree: Tree) -> jax.Array:
    """The sum of all entries."""
    return sum((jnp.sum(x) for x in jax.tree.leaves(widen(tree))), scalar(0, tree))


def dot(x: Tree, y: Tree) -> jax.Array:
    def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        a, b = jnp.broadcast_arrays(a, b)
        if a.size <= _FEW:
            return jnp.tensordot(a, b, a.ndim, precision="highest")
        return quick_sum(a * b) if a.size <= _MANY else jnp.sum(a * b)

    return total(jax.tree.map(leaf, widen(x), widen(y)))


def _small_groups(leaves: list[jax.Array]) -> list[list[int]]:
    """The places of the leaves, with those together that are small and have one shape.

    Each reduction adds to the time of a call on a CPU, even in a branch that is not taken.
    """
    groups = collections.defaultdict(list)
    for k, leaf in enumerate(leaves):
        groups[(leaf.shape, leaf.dtype) if leaf.size <= _SMALL_LEAF else k].append(k)
    return list(groups.values())


def sum_of_squares(tree: Tree) -> jax.Array:
    leaves, sums = jax.tree.leaves(widen(tree)), []
    for first, *others in _small_groups(leaves):
        if others:
            squares = sum((leaves[k] ** 2 for k in others), leaves[first] ** 2)
            sums.append(quick_sum(squares))
        else:
            sums.append(dot(leaves[first], leaves[first]))
    return sum(sums, scalar(0, tree))


def leaf_sums(tree: Tree) -> jax.Array:
    """A vector with the sum of each leaf."""
    leaves = jax.tree.leaves(widen(tree))
    groups, sums = _small_groups(leaves), [jnp.zeros(0, wide_dtype(tree))]
    for group in groups:
        stacked = jnp.stack([leaves[k] for k in group])
        sums.append(jnp.sum(stacked, range(1, stacked.ndim)))
    return jnp.concat(sums)[np.argsort([k for group in groups for k in group]).astype(np.int32)]


def leaf_means(tree: Tree) -> jax.Array:
    sums = leaf_sums(tree)
    return sums / np.array([max(leaf.size, 1) for leaf in jax.tree.leaves(tree)], sums.dtype)


def by_leaf(numbers: jax.Array, like: Tree) -> Tree:
    """A tree of scalars, from a vector with one for each leaf of `like`."""
    return cast_like(structure(like).unflatten(numbers[k] for k in range(len(numbers))), like)


def max_abs(tree: Tree) -> jax.Array:
    sizes = map(jnp.abs, jax.tree.leaves(tree))
    peaks = (quick_max(x) if _FEW < x.size <= _MANY else jnp.max(x, initial=0) for x in sizes)
    return functools.reduce(jnp.maximum, peaks, scalar(0, tree))


def all_finite(tree: Tree) -> jax.Array:
    flags = (jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree))
    return functools.reduce(jnp.logical_and, flags, jnp.array(True))


def norm_of(
    entries: Callable[..., jax.Array],
    *trees: Tree,
    squares: Callable[[Tree], jax.Array] = sum_of_squares,
) -> jax.Array:
    """The Euclidean norm of `entries(*leaves)`, right even where its squares are out of range."""
    vector = jax.tree.map(entries, *trees)
    norms = root(squares(vector))
    plain = jnp.max(norms)

    def rescaled() -> jax.Array:
        # This power of two brings the squares back within range, from above or from below.
        exponent = min(jnp.finfo(x.dtype).maxexp for x in jax.tree.leaves(widen(vector)) or [plain])
        large = 2.0 ** round(0.7 * exponent)
        factor = jnp.where(plain < 1, scalar(large, plain), scalar(1 / large, plain))
        factor = jnp.where(in_range, 1, factor)  # Under `vmap`, other lanes may have come here.
        factor = jax.lax.optimization_barrier(factor)  # XLA would square a constant one first.
        again = jax.tree.map(entries, *trees)  # so that the usual path need not store it
        return root(squares(scaled(factor, again))) / factor

    in_range = jnp.isfinite(plain) & (plain > jnp.finfo(plain.dtype).tiny ** 0.25)
    return cond(any_lane(~in_range), rescaled, lambda: norms)


def norm(tree: Tree) -> jax.Array:
    return norm_of(lambda x: x, widen(tree))


def leaf_norms(tree: Tree) -> jax.Array:
    return norm_of(lambda x: x, widen(tree), squares=lambda x: leaf_sums(optax.tree.mul(x, x)))


def root(x: jax.Array) -> jax.Array:
    """√x. At zero its derivative is zero: an infinite one would make NaN of all that follow."""
    return jnp.where(x == 0, 0, jnp.sqrt(nonzero(x)))


def nonzero(x: Scalar) -> jax.Array:
    """x, or 1 where x is 0: a divisor for ratios whose numerator vanishes with it."""
    return jnp.where(x == 0, 1, x)


@jax.custom_jvp
def hypot(a: Scalar, b: Scalar) -> jax.Array:
    """`jnp.hypot`, flat at zero. Some versions of JAX give it a NaN for a derivative there."""
    return jnp.hypot(a, b)


@hypot.defjvp
def _hypot_jvp(sides: tuple[Scalar, Scalar], changes: tuple[Scalar, Scalar]) -> Carry:
    length = hypot(*sides)
    return length, sum(s / nonzero(length) * ds for s, ds in zip(sides, changes, strict=True))


def entries(tree: Tree, k: jax.Array) -> Tree:
    """Entry k of each leaf, for a k that is known not to be negative."""
    return jax.tree.map(lambda array: entry(array, k), tree)


def rounding(value: jax.Array) -> jax.Array:
    """What the last digits of a sum are good for."""
    return 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)
