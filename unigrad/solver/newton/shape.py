"""What kind of function of the predictions a loss is, to judge by a scan of a made-up row."""

import dataclasses
import enum

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._capture.cache import call_compiled
from unigrad._jax.compiler import options_for
from unigrad._tree import Array, Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._probing import made_up
from unigrad.solver.metric.gauge import second_derivative
from unigrad.solver.newton.kinks import MOST_KINKS

_PLACES, _FARTHEST = 2048, 1e4  # predictions, which are spaced evenly near zero and then by a ratio
_UNEXPLAINED = 3  # a change of slope, over what the curvature explains, at a kink
_NOISE = 1e-4  # of a slope


class Shape(enum.Enum):
    SMOOTH = enum.auto()  # its slope has no jump
    QUADRATIC = enum.auto()  # and has one curvature, in all the outputs
    LINES = enum.auto()  # one output, few kinks and no curvature: a hinge, a quantile
    OTHER = enum.auto()


def shape_of(model: LinearRows, x: Tree) -> Shape:
    """It only picks a strategy: a loss that differs on real rows is slow, but not misjudged."""
    random, outputs = np.random.default_rng(0), model.output_shape(x)
    dtype = model.pack(x)[0].dtype
    places = np.sinh(np.linspace(-1, 1, _PLACES) * np.arcsinh(_FARTHEST))
    along = (
        random.uniform(0.5, 1, outputs) * (-1) ** np.arange(np.prod(outputs, dtype=int))
    ).reshape(outputs)
    direction = np.broadcast_to(along.astype(dtype), (_PLACES, *outputs))
    line = (np.multiply.outer(places, along) + random.uniform(-0.01, 0.01, outputs)).astype(dtype)

    def repeated(y: jax.Array) -> Array:
        return made_up(random, (2, *y.shape[1:]), y.dtype)[np.ones(_PLACES, int)]

    with jax.core.eval_context(), jax.debug_nans(False):
        data = None, jax.tree.map(repeated, model.targets)
        loss = jax.tree.map(lambda a: made_up(random, a.shape, a.dtype), model.loss)
        row = dataclasses.replace(
            model, data=data, weights=None, loss=loss, size=1, layout=None, shift=None, base=None
        )
        try:
            scan = call_compiled(_scan, row, line, direction, options=options_for(line[0], ()))
            slopes, images = (np.asarray(a, float).reshape(_PLACES, -1) for a in scan)
        except Exception:  # it needs its caller's devices, or fails on made-up numbers
            return Shape.OTHER
    with np.errstate(all="ignore"):
        return _classified(places, along.ravel(), slopes, images)


def _scan(row: LinearRows, line: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
    def slopes(z: jax.Array) -> jax.Array:
        return row.losses_and_derivatives(z, row.targets)[1]

    return second_derivative(slopes, jnp.asarray(line), jnp.asarray(direction))


def _classified(
    places: np.ndarray, along: np.ndarray, slopes: np.ndarray, images: np.ndarray
) -> Shape:
    slope, bend = slopes @ along, images @ along
    explained = _UNEXPLAINED * np.maximum(bend[:-1], bend[1:]) * np.diff(places)
    size = np.maximum(np.abs(slope[:-1]), np.abs(slope[1:])) + np.abs(slope[_PLACES // 2])
    is_sound = np.isfinite(slope[:-1] + slope[1:] + bend[:-1] + bend[1:])
    kinks = np.sum(is_sound & (np.abs(np.diff(slope)) > np.abs(explained) + _NOISE * size))
    if not np.any(np.nan_to_num(bend)):
        is_plain = len(along) == 1 and kinks <= MOST_KINKS and is_sound.all()
        return Shape.LINES if is_plain else Shape.OTHER
    if kinks:
        return Shape.OTHER
    is_even = np.allclose(images, images[0, 0] / along[0] * along, rtol=_NOISE, atol=0)
    return Shape.QUADRATIC if is_even else Shape.SMOOTH
