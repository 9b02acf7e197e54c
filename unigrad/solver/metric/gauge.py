"""What the solver may ask of a way to measure curvature, and what such ways share."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._capture.fingerprint import equations
from unigrad._capture.traced import trace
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


def hessian_product(
    gradient: Callable[[Tree], Tree], x: Tree, direction: Tree, *, has_value: bool = False
) -> tuple[Tree, Tree]:
    """`gradient(x)`, and its derivative along `direction`. If it `has_value`, that comes first."""

    def both(x: Tree) -> tuple[Tree, Tree]:
        result = gradient(x)
        return result[1] if has_value else result, result

    def forwards(x: Tree, way: Tree) -> tuple[Tree, Tree]:
        _, image, result = jax.jvp(both, (x,), (way,), has_aux=True)
        return result, image

    program, shapes = trace(forwards, x, direction)
    if any(equation.primitive.name == "custom_lin" for equation in equations(program)):
        # A `custom_vjp` has no forward mode, but a Hessian is its own transpose.
        _, pull_back, result = jax.vjp(both, x, has_aux=True)
        return result, pull_back(direction)[0]
    outputs = jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves((x, direction)))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def second_derivative(
    gradient: Callable[[Tree], Tree], x: Tree, direction: Tree, *, has_value: bool = False
) -> tuple[Tree, Tree]:
    """`hessian_product`, with a derivative of zero if `gradient` refuses to have one."""
    try:
        return hessian_product(gradient, x, direction, has_value=has_value)
    except (TypeError, ValueError, NotImplementedError):
        return gradient(x), jax.tree.map(jnp.zeros_like, x)
