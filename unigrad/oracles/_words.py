"""Passing arrays out of a callback. Its thread does not see `jax.enable_x64`, and would round
64-bit numbers, so each of those travels as two 32-bit words.
"""

import jax
import numpy as np

_WORD = np.dtype(np.uint32)


def shape(of_array: tuple[int, ...], dtype: np.dtype) -> jax.ShapeDtypeStruct:
    """That of what `split` makes of an array."""
    is_wide = dtype.itemsize == 8
    return jax.ShapeDtypeStruct(*(((*of_array, 2), _WORD) if is_wide else (of_array, dtype)))


def split(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array)[..., None].view(_WORD) if array.itemsize == 8 else array


def joined(words: jax.Array, dtype: np.dtype) -> jax.Array:
    """The inverse of `split`."""
    return jax.lax.bitcast_convert_type(words, dtype) if dtype.itemsize == 8 else words
