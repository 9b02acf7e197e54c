"""From data as people have it to checked arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unigrad import _checks
from unigrad._tree import Tree


def as_array(name: str, value: Any, *, floating: bool = False) -> Any:
    """A finite NumPy or JAX array in a dtype that JAX can hold. `floating` casts integers too."""
    if not isinstance(value, jax.Array):
        value = _from_host(name, value)
    if jnp.iscomplexobj(value):
        raise TypeError(f"`{name}` is complex. Split it into real and imaginary columns.")
    if jnp.issubdtype(value.dtype, jnp.floating):
        check_finite(name, value)
    elif floating:
        value = value.astype(jnp.result_type(float))
    return value


def _from_host(name: str, value: Any) -> np.ndarray:
    if hasattr(value, "tocsr"):
        raise TypeError(f"`{name}` is sparse. Only the `X` of LinearModel may be; use .toarray().")
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):  # mixed or nullable columns
            array = value.to_numpy(dtype=float, na_value=np.nan)
        if array.dtype == object:
            array = array.astype(float)
        if array.dtype.kind in "USMm":
            raise ValueError(f"its dtype is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` is not a rectangular array of numbers: {error}. Encode text, dates and "
            "categories as numbers, and give every row the same length."
        ) from error
    dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    with np.errstate(over="ignore"):  # what overflows is reported as infinite, with its row
        narrowed = array.astype(dtype, copy=False)
        if array.dtype.kind in "iu" and dtype != array.dtype and np.any(narrowed != array):
            return array.astype(jnp.result_type(float))  # too large for 32 bits
    return narrowed


def check_finite(name: str, array: Any) -> None:
    if not _checks.is_concrete(array):
        return
    xp: Any = np if isinstance(array, np.ndarray) else jnp
    with jax.ensure_compile_time_eval():
        if not xp.isfinite(array).all():
            rows = xp.isfinite(xp.atleast_1d(array)).all(axis=tuple(range(1, array.ndim)))
            refuse_row(name, int(xp.argmin(rows)), array.dtype)


def refuse_row(name: str, row: int, dtype: Any) -> None:
    raise ValueError(
        f"`{name}` has a NaN or an infinity (as {dtype}) in row {row}. Drop the row, fill the "
        "value in, or rescale it."
    )


def is_list_of_numbers(node: Any) -> bool:
    """Whether `node` is an array written as a list, rather than a pytree of arrays."""
    if not isinstance(node, list):
        return False
    while isinstance(node, list | tuple) and node:
        node = node[0]
    return isinstance(node, list) or np.isscalar(node)


def as_arrays(name: str, data: Tree, *, floating: bool = False) -> Tree:
    return jax.tree.map_with_path(
        lambda path, leaf: as_array(name + jax.tree_util.keystr(path), leaf, floating=floating),
        data,
        is_leaf=is_list_of_numbers,
    )


def count_rows(shapes: dict[str, tuple[int, ...]]) -> int:
    """The length that the named arrays share."""
    lengths = {shape[0] if shape else None for shape in shapes.values()}
    if len(lengths) > 1 or None in lengths:
        listed = ", ".join(f"`{name}` {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The data must have the same number of rows along the leading axis, but the shapes "
            f"are {listed}. Give each array one entry a row, and close over anything else."
        )
    size = next(iter(lengths), 0)
    if not size:
        raise ValueError(f"`{next(iter(shapes), 'data')}` has no rows. Pass at least one row.")
    return size


def as_weights(weights: Any, size: int) -> Any:
    """Weights scaled to a mean of 1, or None."""
    if weights is None:
        return None
    weights = as_array("weights", weights, floating=True)
    if weights.shape != (size,):
        raise ValueError(
            f"`weights` has shape {weights.shape}. Pass one weight a row, of shape ({size},)."
        )
    with jax.ensure_compile_time_eval():
        _checks.non_negative("weights", weights.min())
        _checks.positive("weights", weights.max(), "At least one row needs a positive weight.")
        weights = weights / weights.max()  # so that the sum cannot overflow
        return weights / weights.mean()
