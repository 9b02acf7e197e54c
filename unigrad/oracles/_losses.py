"""Calling a user's loss, and catching the slips that would give a wrong answer in silence."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from unigrad import _tree
from unigrad._tree import Tree

Loss = Callable[[Any, Any], jax.Array]
Shapes = tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]

# A batch length that no other axis is likely to have.
_PROBE_LENGTHS = (37, 41, 43, 47)


def check_callable(name: str, fn: Any) -> None:
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function, got {type(fn).__name__}. Pass it first.")


def batch_length(batch: Tree) -> int:
    return jax.tree.leaves(batch)[0].shape[0]


def row_losses(loss: Loss, params: Tree, batch: Tree) -> jax.Array:
    """One loss a row, summed over any further axes."""
    if _returns_mean(loss, _shapes(params, 0), _shapes(batch, 1)):
        return _tree.widen(jax.vmap(lambda row: loss(params, one_row(row)))(batch))
    losses = _tree.widen(loss(params, batch))
    return jnp.sum(losses, tuple(range(1, losses.ndim)))


def mean_loss(loss: Loss, params: Tree, batch: Tree) -> jax.Array:
    """The mean over the batch, by one call, so that batch statistics see the whole of it."""
    if _returns_mean(loss, _shapes(params, 0), _shapes(batch, 1)):
        return _tree.widen(loss(params, batch))
    return jnp.mean(row_losses(loss, params, batch))


def one_row(row: Tree) -> Tree:
    """A row as a batch of one."""
    return jax.tree.map(lambda x: x[None], row)


def _shapes(tree: Tree, skip: int) -> Shapes:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(
        jax.ShapeDtypeStruct(jnp.shape(x)[skip:], jnp.result_type(x)) for x in leaves
    )


def _build(shapes: Shapes, make: Callable[[Any], Any]) -> Tree:
    return jax.tree.unflatten(shapes[0], map(make, shapes[1]))


@functools.lru_cache(maxsize=256)
def _returns_mean(loss: Loss, params: Shapes, row: Shapes) -> bool:
    """Whether the loss gives a mean rather than one value a row. Refuses anything else."""
    taken = {n for leaf in (*params[1], *row[1]) for n in leaf.shape}
    length = next((n for n in _PROBE_LENGTHS if n not in taken), max(taken, default=0) + 1)
    batch = _build(row, lambda x: jax.ShapeDtypeStruct((length, *x.shape), x.dtype))
    program, out = jax.make_jaxpr(loss, return_shape=True)(_build(params, lambda x: x), batch)
    if any(shape.count(length) > 1 for shape in _all_shapes(program.jaxpr)):
        raise ValueError(
            "`loss` pairs every row with every other: it makes an (n, n) array, as when targets "
            "of shape (n, 1) broadcast against predictions of shape (n,), or the reverse. Give "
            "both the same shape, with y.ravel() or predictions[:, 0]."
        )
    if not hasattr(out, "shape") or out.shape[:1] not in ((), (length,)):
        raise ValueError(
            f"`loss` must return one loss a row or their mean, but for {length} rows it returned "
            f"{out}. Return a single array of shape (rows,)."
        )
    if out.shape == () and _grows_with_rows(loss, params, row):
        raise ValueError(
            "`loss` sums over the batch: its value grows when rows are repeated. Return the "
            "mean, or one loss a row."
        )
    return out.shape == ()


def _all_shapes(program: Any) -> Iterator[tuple[int, ...]]:
    for equation in program.eqns:
        yield from (getattr(out.aval, "shape", ()) for out in equation.outvars)
    for inner in jax.extend.core.subjaxprs(program):
        yield from _all_shapes(inner)


def _grows_with_rows(loss: Loss, params: Shapes, row: Shapes) -> bool:
    """Compares two made-up rows with the same two repeated, so it works on traced data too."""
    random = np.random.default_rng(0)

    def made_up(shape: tuple[int, ...], dtype: Any, scale: float) -> np.ndarray:
        is_float = jnp.issubdtype(dtype, jnp.floating)
        entries = scale * random.uniform(0.2, 0.8, shape) if is_float else np.zeros(shape)
        return np.asarray(entries, dtype)

    point = _build(params, lambda x: made_up(x.shape, x.dtype, 1 / max(x.size, 1)))
    pair = _build(row, lambda x: made_up((2, *x.shape), x.dtype, 1))
    repeated = jax.tree.map(lambda x: np.repeat(x, 16, axis=0), pair)
    with jax.core.eval_context():
        try:
            few, many = map(float, jax.jit(lambda p, a, b: (loss(p, a), loss(p, b)))(
                point, pair, repeated
            ))  # fmt: skip
        except (jax.errors.UnexpectedTracerError, jax.errors.JAXTypeError):
            return False  # the loss closes over a traced value, so it cannot be run now
    return abs(many - few) > abs(few) + 1e-6 * abs(many)
