"""Batches from tables on disk, drawn so that many in a row need only one window of rows.

Where one window cannot serve all the batches, it is a comb: long runs of rows, evenly spaced over
the whole table. So a batch mixes far rows, whatever the table is sorted by.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from unigrad._jax.control import when
from unigrad.oracles._sampling import scramble
from unigrad.oracles.disk.stored import Stored

WINDOW = 2**23  # entries; this one and the next are in memory
_FEWEST_ROWS, _MOST_ROWS = 2**8, 2**17
_TEETH = 64  # more would mix better, but read shorter runs

Places = Callable[[jax.Array | int], jax.Array]  # of the batch with some number


def window_rows(tables: list[Stored]) -> int:
    return min(max(WINDOW // row_width(tables), _FEWEST_ROWS), _MOST_ROWS) // _TEETH * _TEETH


def row_width(tables: list[Stored]) -> int:
    return max(sum(math.prod(table.shape[1:]) for table in tables), 1)


def in_windows(
    tables: list[Stored],
    seed: jax.Array,
    size: int,
    count: int,
    steps: int,
    among: Callable[[jax.Array, int], Places],
    rows_at: Callable[[jax.Array], jax.Array] = lambda places: places,
) -> Places:
    """So many `steps` of `count` places below `size`, with the `rows_at` those places at hand.

    `among(seed, size)` draws such batches from anywhere below its `size`.
    """
    window, anywhere = window_rows(tables), among(seed, size)
    if count > window:
        return anywhere
    comb, turn = functools.partial(_comb, seed, size, window), window // count
    is_one_window = min(size, steps * count) <= window

    def windows(k: jax.Array | int) -> tuple[jax.Array, jax.Array]:
        if is_one_window:
            now = jnp.arange(size) if size <= window else jax.vmap(anywhere)(jnp.arange(steps))
            return rows_at(now.ravel()), jnp.zeros(0, jnp.int32)
        slots = jnp.arange(window)
        return rows_at(comb(k // turn, slots)), rows_at(comb(k // turn + 1, slots))

    def batch(k: jax.Array | int) -> jax.Array:
        if is_one_window:
            places = anywhere(k)
        else:
            places = comb(k // turn, among(scramble(k // turn, seed), window)(k))
        return places + at_hand(tables, rows_at(places), lambda: windows(k))

    return batch


def _comb(
    seed: jax.Array, size: int, window: int, number: jax.Array | int, slots: jax.Array
) -> jax.Array:
    """The places of some `slots` of the window with this `number`.

    A sweep of windows covers all places. It starts anywhere, so each place is as likely as any.
    """
    run, sweep = window // _TEETH, -(-size // window)
    start = scramble(number // sweep, seed) % size
    teeth = (slots // run).astype(jnp.uint32)
    spaced = teeth * (size // _TEETH) + teeth * (size % _TEETH) // _TEETH
    along = (number % sweep * run + slots % run).astype(jnp.uint32)
    return ((start + (spaced + along) % size) % size).astype(jnp.int32)


def at_hand(
    tables: list[Stored], rows: jax.Array, window: Callable[[], tuple[jax.Array, jax.Array]]
) -> jax.Array:
    """Zero, once the tables hold `rows`. If they do not, they get the `window()` and its next."""
    zero = jnp.zeros((), jnp.int32)
    is_due = jnp.any(jnp.stack([table.lacks(rows) for table in tables]))
    return when(is_due, lambda: sum((table.hold(*window()) for table in tables), zero), zero)
