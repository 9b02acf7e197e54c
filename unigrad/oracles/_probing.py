"""Trying a loss on a few rows, to catch the slips that would give a wrong answer in silence."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from unigrad._capture.cache import call_compiled
from unigrad._capture.fingerprint import equations
from unigrad._capture.traced import Traced, trace
from unigrad._jax.compiler import options_for
from unigrad._tree import Array, Tree
from unigrad.oracles._arrays import is_key, is_readable
from unigrad.oracles._share import Share
from unigrad.oracles.disk.opening import row_sample
from unigrad.oracles.disk.stored import Stored, arrays

_LENGTH = 37  # of a trial's batch, unless another axis has it
AS_A_FUNCTION = (
    "For a loss that needs all its rows at once, pass minimize a plain function of the "
    "parameters, such as lambda w: loss(X @ w, y).mean()."
)

Examples = list[np.ndarray | None] | None  # a few real rows of each leaf of a batch


class Findings(NamedTuple):
    """What the trials have shown.

    Attributes:
        fn: The loss, traced.
        is_mean: Whether it returns one number, and not one a row.
        ties_rows: Whether rows together give something other than rows alone.
        real: A batch with real rows, and the loss of each of them alone; or None.
    """

    fn: Traced
    is_mean: bool
    ties_rows: bool
    real: tuple[Tree, np.ndarray] | None


def examples(data: Tree, counted: np.ndarray | None, share: Share) -> list[np.ndarray | None]:
    """Some rows of each leaf, the same in every process."""
    parts = share.of_all_rows(_examples(data, counted) if counted is None or counted.any() else [])
    if len(parts) == 1:
        return parts[0]
    by_leaf = zip(*filter(None, parts), strict=True)
    joined = [None if rows[0] is None else np.concatenate(rows) for rows in by_leaf]
    chosen = iter(_examples(joined, None))
    return [None if rows is None else next(chosen) for rows in joined]


def _examples(data: Tree, counted: np.ndarray | None) -> list[np.ndarray | None]:
    """Among them are the extremes of each leaf, so that a rare class is there."""
    leaves = arrays(data)
    if not all(map(is_readable, leaves)):
        return [None] * len(leaves)
    rows = np.arange(leaves[0].shape[0]) if counted is None else np.flatnonzero(counted)
    labels = (np.asarray(x)[rows].ravel() for x in leaves if _has_few_columns(x))
    extremes = [end(x) * len(rows) // len(x) for x in labels for end in (np.argmin, np.argmax)]
    spread = np.linspace(0, len(rows) - 1, _LENGTH).astype(int)
    chosen = rows[np.concatenate([extremes[: _LENGTH // 2], spread]).astype(int)[:_LENGTH]]
    return [None if is_key(x) else _fetched(x, chosen, counted) for x in leaves]


def _has_few_columns(array: Array | Stored) -> bool:
    """As labels, masks and weights have."""
    return not isinstance(array, Stored) and 0 < array.size <= 4 * len(array) and not is_key(array)


def _fetched(array: Array | Stored, rows: np.ndarray, counted: np.ndarray | None) -> np.ndarray:
    """Without gathering a large array from its devices, or from all over a disk."""
    if isinstance(array, Stored):
        seen = row_sample(array, counted).rounded
        return seen[rows * len(seen) // array.shape[0]]
    if isinstance(array, np.ndarray) or _has_few_columns(array):
        return np.asarray(array)[rows]
    with jax.ensure_compile_time_eval():
        shard = array.addressable_shards[0].data
        return np.asarray(shard[rows % len(shard)])


def probe(loss: Callable[..., Tree], params: Tree, row: Tree, real: Examples) -> Findings:
    """Traces `loss` for these shapes. Refuses what is neither one value a row nor their mean."""
    try:
        program, length, is_mean = _checked_program(loss, params, row)
    except (TypeError, ValueError, IndexError, AssertionError) as error:
        if _takes_integer_labels(loss, params, row, real):
            raise TypeError(
                "`loss` needs integer labels, but those in `y` or `data` are stored as floats. "
                "Cast them with y.astype(int); or, unless they count from 0, number them with "
                "np.unique(y, return_inverse=True)[1]."
            ) from error
        raise
    fn, tolerance = Traced.of(loss, program, length), _rounding_of(program)
    ties_rows, seen, noise = False, None, 0.0
    for kind, batch, together, alone in _trials(fn, params, row, length, real):
        if kind == "varied":
            noise = 1e-4 * np.abs(np.nan_to_num(together)).max()
        if is_mean and kind == "copies" and abs(together - alone[0]) > abs(alone[0]) + noise:
            raise ValueError(
                "`loss` sums over the batch: its value grows when rows are repeated. Return the "
                f"mean, or one loss a row; a mask belongs in `weights`. {AS_A_FUNCTION}"
            )
        ties_rows |= _differ(together, alone.mean() if is_mean else alone, np.abs(alone), tolerance)
        seen = (batch, alone) if kind == "real" else seen
    return Findings(fn, is_mean, ties_rows, seen)


def _takes_integer_labels(
    loss: Callable[..., Tree], params: Tree, row: Tree, real: Examples
) -> bool:
    """Whether the loss can be traced once a leaf of whole numbers has an integer dtype."""
    leaves, structure = jax.tree.flatten(row)
    whole = [
        k
        for k, rows in enumerate(real or ())
        if rows is not None and rows.dtype.kind == "f" and np.all(rows == np.round(rows))
    ]
    for chosen in [*([k] for k in whole), whole] if whole else []:
        cast = (
            jax.ShapeDtypeStruct(x.shape, np.int32) if k in chosen else x
            for k, x in enumerate(leaves)
        )
        with contextlib.suppress(Exception):
            _checked_program(loss, params, jax.tree.unflatten(structure, cast))
            return True
    return False


def _rounding_of(program: ClosedJaxpr) -> float:
    """The relative error that rounding may explain, given the coarsest float that it computes."""
    dtypes = {getattr(v.aval, "dtype", bool) for e in equations(program) for v in e.outvars}
    epsilons = [float(jnp.finfo(d).eps) for d in dtypes if jax.dtypes.issubdtype(d, jnp.floating)]
    eps = max(epsilons, default=float(np.finfo(np.float32).eps))
    # 16 bits have no room for the usual margin, and need none: JAX takes their sums in float32.
    return 4 * eps if eps > np.finfo(np.float32).eps else max(1e3 * eps, 1e-9)


def _checked_program(
    loss: Callable[..., Tree], params: Tree, row: Tree
) -> tuple[ClosedJaxpr, int, bool]:
    """The program for a batch of some length; that length; and whether it returns a mean."""
    taken = {n for leaf in jax.tree.leaves((params, row)) for n in leaf.shape}
    lengths = (n for n in itertools.count(_LENGTH, 4) if n not in taken)
    # An axis within the loss may have the first length by chance, but not the second as well.
    for length in itertools.islice(lengths, 2):
        batch = jax.tree.map(lambda x, n=length: jax.ShapeDtypeStruct((n, *x.shape), x.dtype), row)
        program, out = trace(loss, params, batch)
        shapes = (getattr(v.aval, "shape", ()) for e in equations(program) for v in e.outvars)
        if all(shape.count(length) <= 1 for shape in shapes):
            break
    else:
        raise ValueError(
            "`loss` pairs every row with every other: it makes an (n, n) array, as when targets "
            "of shape (n, 1) broadcast against predictions of shape (n,), or the reverse. Give "
            f"both the same shape, with y.ravel() or predictions[:, 0]. {AS_A_FUNCTION}"
        )
    if not hasattr(out, "shape") or out.shape[:1] not in ((), (length,)):
        raise ValueError(
            f"`loss` must return one loss a row or their mean, but for {length} rows it returned "
            f"{out}. Return a single array of shape (rows,)."
        )
    return program, length, out.shape == ()


def made_up(
    random: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype, scale: float = 1
) -> Array:
    """Numbers within the domain of most losses."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return jnp.zeros(shape, dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        return np.asarray(scale * (0.2 + 0.6 * random.random(shape, np.float32)), dtype)
    return np.asarray(sum(np.indices(shape, sparse=True)) % 2, dtype)


def _trials(
    fn: Traced, params: Tree, row: Tree, length: int, real: Examples
) -> Iterator[tuple[str, Tree, np.ndarray, np.ndarray]]:
    """Yields the kind of a batch, the batch, its loss, and the loss of each of its rows alone."""
    random = np.random.default_rng(0)
    point = jax.tree.map(lambda x: made_up(random, x.shape, x.dtype, 1 / max(x.size, 1)), params)
    varied = jax.tree.map(lambda x: made_up(random, (length, *x.shape), x.dtype), row)
    batches = [("varied", varied)]
    batches += [
        ("copies", jax.tree.map(lambda x, i=i: x[np.full(length, i)], varied)) for i in (0, 1)
    ]
    if real and any(rows is not None for rows in real):
        leaves, structure = jax.tree.flatten(varied)
        mixed = (
            x if rows is None else rows[np.arange(length) % len(rows)]
            for x, rows in zip(leaves, real, strict=True)
        )
        batches.append(("real", jax.tree.unflatten(structure, mixed)))
    for kind, batch in batches:
        with jax.core.eval_context(), jax.debug_nans(False):
            known = jax.tree.map(
                lambda x: (
                    made_up(random, x.shape, x.dtype) if isinstance(x, jax.core.Tracer) else x
                ),
                fn,
            )
            try:
                args, options = (known, point, batch), options_for(batch, point)
                together, alone = jax.device_get(
                    call_compiled(_together_and_alone, *args, options=options)
                )
            except Exception:  # it needs its caller's devices, or fails on made-up numbers
                return
        yield kind, batch, together, alone


def _together_and_alone(fn: Traced, params: Tree, batch: Tree) -> tuple[jax.Array, jax.Array]:
    def by_row(batch: Tree) -> jax.Array:
        losses = fn(params, batch)
        losses = losses.astype(jnp.promote_types(losses.dtype, jnp.float32))
        return jnp.sum(losses, tuple(range(1, losses.ndim)))

    def alone(row: Tree) -> jax.Array:
        # Two copies, since some losses squeeze a batch of one.
        return jnp.mean(by_row(jax.tree.map(lambda x: jnp.stack([x, x]), row)))

    return by_row(batch), jax.lax.map(alone, batch)


def _differ(together: np.ndarray, alone: np.ndarray, sizes: np.ndarray, share: float) -> bool:
    """By more than this `share` of their `sizes`; or where only one of them is a number."""
    finite = sizes[np.isfinite(sizes)].astype(float)
    with np.errstate(all="ignore"):
        apart = np.abs(together - alone) > share * (np.abs(alone) + finite.sum() / sizes.size)
    return bool(np.any(apart | (np.isfinite(together) & np.isnan(alone))))
