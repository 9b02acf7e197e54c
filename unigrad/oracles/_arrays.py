"""From data as people have it to checked arrays."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from unigrad import _checks, _tables
from unigrad._tree import Array, Tree
from unigrad.oracles._memory import BLOCK, check_room, own_copy, row_blocks
from unigrad.oracles.disk.table import OnDisk


def as_array(name: str, value: object, *, floating: bool = False) -> Array:
    """A finite NumPy or JAX array in a dtype that JAX can hold. `floating` casts integers too."""
    return narrowed(name, read(name, value), floating=floating)


def read(name: str, value: object) -> Array:
    """A real NumPy or JAX array, with all its digits."""
    if isinstance(value, OnDisk):  # targets and weights are small beside the features
        return value.read(name, 0, value.shape[0])
    if _tables.is_table(value):
        value = _tables.read(name, value)
    array = value if isinstance(value, jax.Array) else _from_host(name, value)
    if not is_key(array) and jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` is complex. Split it into real and imaginary columns.")
    return array


def is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _from_host(name: str, value: Any) -> np.ndarray:
    if _checks.is_sparse(value):
        raise TypeError(
            f"`{name}` is sparse. Only the `X` of LinearModel may be: make it dense, with "
            "`.toarray()` or `.todense()`."
        )
    parts = value if isinstance(value, list | tuple) else [value]
    if any(np.ma.is_masked(part) for part in parts if isinstance(part, np.ma.MaskedArray)):
        raise ValueError(
            f"`{name}` has masked entries, which JAX would read as the numbers under the mask. "
            "Drop their rows, or use .filled() and give those rows `weights` of zero."
        )
    check_room(name, value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` is not a rectangular array of numbers: {error}. Give every row the same "
            "length."
        ) from error
    return _tables.as_numbers(name, array)


def narrowed(name: str, array: Any, *, floating: bool = False) -> Any:
    """`array` in a dtype that JAX can hold, checked to be finite there."""
    becomes_float = floating and not jnp.issubdtype(array.dtype, jnp.floating)
    if isinstance(array, np.ndarray):
        dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
        if becomes_float or (array.dtype.kind in "iu" and not fits(array, dtype)):
            dtype = jnp.result_type(float)
        with np.errstate(over="ignore"):  # What overflows is reported as infinite, with its row.
            array = array if array.dtype == dtype else own_copy(array, dtype)
    elif becomes_float:
        array = array.astype(jnp.result_type(float))
    if jnp.issubdtype(array.dtype, jnp.floating):
        check_finite(name, array)
    return array


def signed(array: Array) -> Array:
    """Booleans and unsigned integers as numbers for which -y and 2 * y - 1 mean what they say."""
    if array.dtype != bool and not jnp.issubdtype(array.dtype, jnp.unsignedinteger):
        return array
    for dtype in (jnp.int32, jnp.result_type(int)):
        if not _checks.is_concrete(array) or fits(array, dtype):
            return array.astype(dtype)
    return array.astype(jnp.result_type(float))


def fits(array: Array, dtype: DTypeLike) -> bool:
    if not array.size or np.can_cast(array.dtype, dtype):
        return True
    with jax.ensure_compile_time_eval():
        return np.iinfo(dtype).min <= int(array.min()) and int(array.max()) <= np.iinfo(dtype).max


def on_host_if_free(array: Any) -> Any:
    """NumPy's view of an array on one CPU device, where JAX would compile for each shape."""
    if not isinstance(array, jax.Array) or not _checks.is_concrete(array) or is_key(array):
        return array
    device, *others = array.devices()
    return array if others or device.platform != "cpu" else np.asarray(array)


def check_finite(name: str, array: Array) -> None:
    if not _checks.is_concrete(array):
        return
    array = on_host_if_free(array)
    xp = np if isinstance(array, np.ndarray) else jnp
    if (
        xp is np
        and array.size > BLOCK
        and all(np.isfinite(array[b]).all() for b in row_blocks(array))
    ):
        return
    with jax.ensure_compile_time_eval():
        if not (finite := xp.isfinite(xp.atleast_1d(array))).all():
            place = np.unravel_index(int(xp.argmin(finite)), finite.shape)
            raise NotFinite(name, array.dtype, *map(int, place[:2]))


class NotFinite(ValueError):
    """An entry of the argument `name` is NaN or infinite, once it has this `dtype`."""

    def __init__(self, name: str, dtype: DTypeLike, row: int, column: Hashable = None) -> None:
        super().__init__(name, dtype, row, column)

    def __str__(self) -> str:
        name, dtype, row, column = self.args
        place = f"row {row}" + ("" if column is None else f", column {column!r}")
        return (
            f"`{name}` has a NaN or an infinity (as {dtype}) in {place}. Drop the row, fill the "
            "value in, or rescale it."
        )


@contextlib.contextmanager
def labelled(arguments: dict[str, Tree]) -> Iterator[None]:
    """For reading `arguments` whose rows belong together, and of which some may be frames.

    It refuses rows with the same labels in different orders, and names a frame's column in errors.
    """
    named = {
        name + jax.tree_util.keystr(path): leaf
        for name, tree in arguments.items()
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_is_one_array)
        if _tables.is_table(leaf)
    }
    _tables.refuse_reordered({k: _tables.row_labels(v) for k, v in named.items()}, "rows")
    try:
        yield
    except NotFinite as error:
        name, dtype, row, column = error.args
        if column is not None and (names := _tables.column_names(named.get(name))) is not None:
            error.args = name, dtype, row, names[column]
        raise


def is_list_of_numbers(node: object) -> bool:
    """Whether `node` is an array written as a list, rather than a pytree of arrays."""
    if not isinstance(node, list):
        return False
    if node and np.isscalar(node[0]) and not all(map(_may_be_a_number, node)):
        return False
    while isinstance(node, list | tuple) and node:
        node = node[0]
    return isinstance(node, list) or np.isscalar(node)


def _may_be_a_number(node: object) -> bool:
    """A list is not ruled out: it makes the rows ragged, which is refused."""
    is_array = getattr(node, "ndim", 0) > 0 or isinstance(node, jax.core.Tracer)
    return not (is_array or isinstance(node, dict))


def _is_one_array(node: object) -> bool:
    return is_list_of_numbers(node) or _checks.is_sparse(node)


def each_array(convert: Callable[[str, Tree], Tree], name: str, data: Tree) -> Tree:
    """`convert(its name, array)` for each array in `data`."""
    return jax.tree.map_with_path(
        lambda path, leaf: convert(name + jax.tree_util.keystr(path), leaf),
        data,
        is_leaf=_is_one_array,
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


def as_weights(given: Array, size: int) -> Array:
    weights = narrowed("weights", on_host_if_free(given), floating=True)
    if weights.shape != (size,):
        raise ValueError(
            f"`weights` has shape {weights.shape}. Pass one weight a row, of shape ({size},)."
        )
    with jax.ensure_compile_time_eval():
        _checks.non_negative("weights", weights.min())
        return weights.astype(jnp.promote_types(weights.dtype, jnp.float32))


def counted_rows(weights: Array | None) -> np.ndarray | None:
    """Which rows have weight. None if all do, or if that cannot be known here."""
    if not is_readable(weights):
        return None
    counted = np.asarray(weights) > 0
    return None if counted.all() else counted


def is_readable(array: Array | None) -> bool:
    """Whether this process can see the numbers in `array`."""
    if isinstance(array, jax.Array):
        return _checks.is_concrete(array) and array.is_fully_addressable
    return array is not None
