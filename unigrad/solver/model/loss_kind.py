"""What kind of function a linear model's loss is, to judge by a scan along the predictions.

The scan is of one made-up row, since the real ones may be traced. It only chooses the algorithm.
Every verdict is reached on the real rows. A loss that is not quadratic there takes more steps. One
that has other kinks there ends STALLED, and `minimize` then goes on with the epochs if it is not
being traced.
"""

import enum
import weakref
from collections.abc import Callable

import jax
import numpy as np

from unigrad._capture.cache import call_compiled
from unigrad._jax.compiler import options_for
from unigrad._tree import Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._probing import made_up
from unigrad.solver.model.row_loss import RowLoss, loss_derivatives, without_rows

MAX_KINKS = 2  # The augmented Lagrangian has room for so many in each row.
# The scanned predictions are spaced evenly near zero, and then by a ratio of about 1%.
PLACES, FARTHEST = 4096, 1e10
# At a kink the first derivative changes by so many times what the second explains, and by more than
# this share of its size.
UNEXPLAINED, NOISE = 3, 1e-4


class LossKind(enum.Enum):
    SMOOTH = enum.auto()  # Its first derivative is continuous.
    QUADRATIC = enum.auto()  # It is smooth, and its Hessian is a constant times the identity.
    PIECEWISE_LINEAR = enum.auto()  # It has one output and few kinks, as a hinge or a quantile has.
    OTHER = enum.auto()


# The solves of a path share one loss, and so one scan.
_KINDS: weakref.WeakKeyDictionary[RowLoss, LossKind] = weakref.WeakKeyDictionary()


def kind_of(loss: RowLoss, outputs: tuple[int, ...]) -> LossKind:
    """The kind of a loss on the NumPy backend, which has compiled it already."""

    def scan(targets: Tree, z: np.ndarray, direction: np.ndarray) -> Tree:
        return loss.with_targets(targets).along(z, direction)

    if loss not in _KINDS:
        kind = _classified(scan, loss.targets, outputs, loss.backend.dtype)
        is_belied = kind is LossKind.QUADRATIC and not _has_quadratic_rows(loss, outputs)
        _KINDS[loss] = LossKind.SMOOTH if is_belied else kind
    return _KINDS[loss]


def _has_quadratic_rows(loss: RowLoss, outputs: tuple[int, ...]) -> bool:
    """Whether the real rows are quadratic too. Those of a censored or a missing target are not."""
    count = int(np.prod(outputs))
    z = np.ones((len(jax.tree.leaves(loss.targets)[0]), count))
    direction = z * np.arange(1, count + 1)
    at_zero, at_one = (loss.along(place * z, direction)[2] / direction for place in (0, 1))
    return np.allclose(at_zero, at_one[:, :1], NOISE, 0)


def kind_of_traced(model: LinearRows, outputs: tuple[int, ...], dtype: np.dtype) -> LossKind:
    """The kind of a loss under XLA. The arrays that it closes over are made up too."""

    def scan(targets: Tree, z: np.ndarray, direction: np.ndarray) -> Tree:
        random = np.random.default_rng(0)
        loss = jax.tree.map(lambda a: made_up(random, a.shape, a.dtype), without_rows(model))
        options = options_for(z[0], ())
        return call_compiled(loss_derivatives, loss, targets, z, direction, options=options)

    with jax.core.eval_context(), jax.debug_nans(False):
        try:
            return _classified(scan, model.targets, outputs, dtype)
        except Exception:  # The loss needs its caller's devices, or fails on made-up numbers.
            return LossKind.OTHER


@np.errstate(all="ignore")
def _classified(
    scan: Callable[..., Tree], targets: Tree, outputs: tuple[int, ...], dtype: np.dtype
) -> LossKind:
    random, count = np.random.default_rng(0), int(np.prod(outputs))
    places = np.sinh(np.linspace(-1, 1, PLACES) * np.arcsinh(FARTHEST))
    direction = random.uniform(0.5, 1, count) * (-1) ** np.arange(count)
    line = np.outer(places, direction) + random.uniform(-0.01, 0.01, count)

    def repeated(y: Tree) -> Tree:
        return made_up(random, (2, *y.shape[1:]), y.dtype)[np.ones(PLACES, int)]

    shaped = (a.astype(dtype).reshape(PLACES, *outputs) for a in (line, 0 * line + direction))
    _, gradients, products = scan(jax.tree.map(repeated, targets), *shaped)
    gradients, products = (np.asarray(a, float) for a in (gradients, products))

    first, second = gradients @ direction, products @ direction
    explained = UNEXPLAINED * np.maximum(second[:-1], second[1:]) * np.diff(places)
    size = np.maximum(np.abs(first[:-1]), np.abs(first[1:])) + np.abs(first[PLACES // 2])
    is_finite = np.isfinite(first[:-1] + first[1:] + second[:-1] + second[1:])
    kinks = np.sum(is_finite & (np.abs(np.diff(first)) > np.abs(explained) + NOISE * size))
    has_curvature = np.any(np.nan_to_num(second))
    if kinks:
        is_simple = count == 1 and kinks <= MAX_KINKS and is_finite.all() and not has_curvature
        return LossKind.PIECEWISE_LINEAR if is_simple else LossKind.OTHER
    is_constant = np.allclose(products, products[0, 0] / direction[0] * direction, NOISE, 0)
    return LossKind.QUADRATIC if is_constant and has_curvature else LossKind.SMOOTH
