"""What the solver may ask of a way to measure curvature, and what such ways share."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._tree import Scalar, Tree
from unigrad.prox.protocol import Psi
from unigrad.solver.metric.matrix import Metric
from unigrad.solver.sources.protocol import Point, Source

# A loss with kinks has no second derivative to go by. The ratio slope²/(2·loss), which is the
# curvature of a quadratic, gives it one: this much of it is added to every row's.
KINK_SHARE = 0.01
# The most features for a dense metric: where ψ is a ridge, and where steps have to iterate.
DENSE_SMOOTH, DENSE_COMPOSITE = 512, 256


class Form(NamedTuple):
    """The shape of the packed parameters, and whether their metric is a whole matrix."""

    width: int
    outputs: int
    dense: bool

    @property
    def exact(self) -> bool:
        """Whether the metric can match the curvature. Several outputs share a compromise."""
        return self.dense and self.outputs == 1


class Sampling(NamedTuple):
    """The batches that a strategy draws by a metric: their rows, and how many between passes."""

    batch_size: int = 1
    steps: int = 1


class Gauge(Protocol):
    """Measures the metric.

    Attributes:
        cost: The passes for one measurement.
        rough_cost: The passes for one that is not thorough.
        effort: The time for one measurement, in passes.
    """

    cost: float
    rough_cost: float
    effort: float

    def blank(self, x: Tree) -> Metric:
        """The metric before the first measurement."""

    def measure(
        self,
        old: Metric,
        point: Point,
        checks: jax.Array,
        thorough: jax.Array,
        remoteness: jax.Array,
    ) -> Metric:
        """At `point`, after so many `checks`. `remoteness` is the survey's, of the features."""


class NoGauge:
    """For a strategy that measures a diagonal metric itself."""

    cost = rough_cost = effort = 0.0

    def __init__(self, source: Source) -> None:
        self._source = source

    def blank(self, x: Tree) -> Metric:
        return Metric.identity(self._source.pack(x)[0], dense=False)._replace(origin=x)

    def measure(self, old: Metric, *_: Tree) -> Metric:
        return old


def ridge_of(source: Source, psi: Psi, x: Tree) -> jax.Array | None:
    """Each packed row's weight, if ψ is a ridge."""
    if (weights := psi.ridge_weights(x)) is None:
        return None
    return source.pack(jax.tree.map(jnp.full_like, x, weights))[0].mean(axis=1)


def metric_at(x: Tree, curvature: jax.Array, extra: jax.Array | None, padding: Scalar) -> Metric:
    """From a matrix or a diagonal, with `extra` on its diagonal."""
    if extra is not None:
        curvature += jnp.diag(extra) if curvature.ndim == 2 else extra
    dtype = _tree.wide_dtype(x)
    return Metric.of(curvature.astype(dtype), jnp.asarray(padding, dtype))._replace(origin=x)


def second_derivative(
    gradient: Callable[[Tree], Tree], x: Tree, direction: Tree
) -> tuple[Tree, Tree]:
    """`gradient(x)`, and its derivative along `direction`: zero if it refuses to have one."""
    try:
        return jax.jvp(gradient, (x,), (direction,))
    except (TypeError, ValueError, NotImplementedError):
        value = gradient(x)
        return value, jax.tree.map(jnp.zeros_like, value)
