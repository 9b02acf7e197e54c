"""The `Source` for each kind of oracle."""

from typing import cast

import jax

from unigrad._tree import Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._row_oracle import rows_of
from unigrad.oracles.protocol import FiniteOracle, Oracle, is_finite_sum
from unigrad.solver.sources.disk import DiskSource
from unigrad.solver.sources.frame import Frame
from unigrad.solver.sources.plain import Plain, Stream
from unigrad.solver.sources.protocol import Source
from unigrad.solver.sources.rows import LinearSource, RowSource


def source_of(oracle: Oracle, key: jax.Array, x: Tree, frame: Frame | None = None) -> Source:
    if not is_finite_sum(oracle):
        return Stream(cast(FiniteOracle, oracle), key, 1)  # it asks for none of the missing parts
    rows = rows_of(oracle)
    if isinstance(rows, LinearRows):
        kind = DiskSource if rows.tables else LinearSource
        return kind(oracle, key, rows if frame is None else frame.applied(rows, x), frame)
    return Plain(oracle, key, oracle.size) if rows is None else RowSource(oracle, key, rows)


def as_one_row(source: Source) -> Source:
    """For a loss that ties its rows, so that no part of them estimates f."""
    return Plain(cast(FiniteOracle, source.oracle), source.key, 1)
