"""Compiling a user's function in float64, which is all that the NumPy backend compiles."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from unigrad._capture.cache import Cache, outline
from unigrad._capture.fingerprint import equations
from unigrad._jax.compiler import known, options_for, sizes
from unigrad._tree import Tree

# A function of rows is compiled for one of these numbers of them, and called on padded chunks. So
# a new number of rows seldom compiles anything.
BUCKETS = 256, 2048, 32768
MAX_CHUNKS = 16  # Beyond so many calls, their overhead repays compiling for a larger bucket.
MAX_CHUNK_ENTRIES = 2**21  # Padding wider rows to a larger bucket would cost too much.
# XLA's full optimisation takes 0.1 s more, and makes a loss five times as fast. On chunks of so
# many entries a solve wins that back.
OPTIMISED_FROM = 2**13


class NeedsXla(Exception):
    """The function would not be the same in float64, so its problem has to be solved by XLA."""


@dataclasses.dataclass(frozen=True)
class _Entry:
    executable: jax.stages.Compiled | None


_PROGRAMS: Cache[_Entry] = Cache(64)


def compiled(
    fn: Callable[..., Tree], held: Tree, *examples: Tree, optimise: bool = False
) -> Callable[..., Tree]:
    """`fn(held, *arguments)` for arguments like `examples`. It is for use within `enable_x64`.

    `held` is a pytree with the user's function in it. Programs are shared by its outline.
    """
    leaves, structure = jax.tree.flatten(held)

    def flat(leaves: list[Tree], *arguments: Tree) -> Tree:
        return fn(jax.tree.unflatten(structure, leaves), *arguments)

    def compile_() -> _Entry:
        flat.__name__ = fn.__name__
        try:
            traced = jax.jit(flat).trace(leaves, *examples)
        except Exception:  # It traced in the user's precision, so it must insist on that.
            return _Entry(None)
        if traced.jaxpr.effects or any(map(_depends_on_precision, equations(traced.jaxpr))):
            return _Entry(None)
        is_optimised = optimise or max(sizes(examples)) >= OPTIMISED_FROM
        options = () if is_optimised else options_for(leaves, examples)
        return _Entry(traced.lower().compile(known(options)))

    executable = _PROGRAMS.get((fn, outline((held, examples))), compile_).executable
    if executable is None:
        raise NeedsXla
    return functools.partial(executable, leaves)


def _depends_on_precision(equation: JaxprEqn) -> bool:
    """Whether it draws random numbers, calls back to Python, or rounds to a narrower float."""
    name = equation.primitive.name
    if name != "convert_element_type":
        return name.startswith(("random_", "threefry")) or name.endswith("callback")
    source: Tree = equation.invars[0].aval
    target = equation.params["new_dtype"]
    is_narrower = jnp.issubdtype(target, jnp.floating) and target != np.float64
    return is_narrower and source.dtype == np.float64 and not source.weak_type


def widened(array: Tree) -> np.ndarray:
    """As a NumPy array, and in float64 if it has floats."""
    array = np.asarray(array)
    return (
        array.astype(np.float64, copy=False) if jnp.issubdtype(array.dtype, jnp.floating) else array
    )


def bucket_for(rows: int, row_entries: int, max_chunks: int = MAX_CHUNKS) -> int:
    """The length of the chunks for so many rows, each of so many entries."""
    small, medium, large = BUCKETS
    if rows <= small or medium * row_entries > MAX_CHUNK_ENTRIES:
        return small
    is_few = rows <= max_chunks * medium
    return medium if is_few or large * row_entries > MAX_CHUNK_ENTRIES else large


def chunks_of(array: np.ndarray, length: int) -> list[np.ndarray]:
    """Its rows in chunks. The last is filled up with copies of the last row."""
    chunks = [array[start : start + length] for start in range(0, len(array), length)]
    if missing := -len(array) % length:
        chunks[-1] = np.concatenate([chunks[-1], array[-1:].repeat(missing, axis=0)])
    return chunks


def chunked(rows: Tree, length: int) -> list[Tree]:
    """Chunks of a pytree of arrays."""
    leaves, structure = jax.tree.flatten(rows)
    chunks = zip(*(chunks_of(leaf, length) for leaf in leaves), strict=True)
    return [jax.tree.unflatten(structure, chunk) for chunk in chunks]
