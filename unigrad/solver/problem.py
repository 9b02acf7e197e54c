"""What is to be solved, with the user's functions traced. It keys the cache of programs."""

import dataclasses
from typing import TypeAlias

import jax
import optax

from unigrad._capture.fingerprint import Fingerprint
from unigrad._capture.traced import Unkeyed
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._row_oracle import rows_of
from unigrad.oracles.protocol import Oracle
from unigrad.prox.protocol import Psi

Method: TypeAlias = optax.GradientTransformation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Two with the same outline share an algorithm and its programs.

    Attributes:
        method: The user's, or None.
        batch_size: The user's, or None.
        fingerprint: What the user's method, own oracle and projections compute.
    """

    oracle: Oracle
    psi: Psi
    method: Unkeyed[Method | None] = dataclasses.field(metadata={"static": True})
    batch_size: int | None = dataclasses.field(metadata={"static": True})
    fingerprint: Fingerprint = dataclasses.field(metadata={"static": True})

    @property
    def linear_rows(self) -> LinearRows | None:
        """Those of a `LinearModel`."""
        rows = rows_of(self.oracle)
        return rows if isinstance(rows, LinearRows) else None
