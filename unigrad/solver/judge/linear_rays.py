"""The lines that are tried for NO_MINIMISER on a linear model, whose rows say which can work."""

import dataclasses

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.control import select, when
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Scalar, Tree, nonzero
from unigrad.oracles._linear_rows import Batch, LinearRows
from unigrad.oracles._rows import weigh
from unigrad.solver.judge.recession import Ray, never_arrives, walk, where_flat
from unigrad.solver.metric.landscape import Landscape
from unigrad.solver.sources.disk import DiskSource, LeanSource
from unigrad.solver.sources.protocol import Point
from unigrad.solver.sources.rows import LinearSource

_SPARING, _MOST_PROJECTIONS = 6, 10  # attempts: those that hold few more rows each, and all
_MOST_PRODUCTS = 100  # for one projection
_GONE = 1e-3  # of a direction, once nothing of it leaves the held rows alone
_FADED = 0.03  # a row's slope, over the typical one, once the row is as good as fitted
_TIE = 256  # roundings of its terms within which a row counts as lying on the boundary


def recedes(source: LinearSource, landscape: Landscape, point: Point) -> jax.Array:
    """Whether a line from `point` shows that the infimum of F is not attained."""
    if not isinstance(source, LeanSource):
        return _direction(source, landscape, point)[0]
    x, urn = point.params, landscape.metric.urn
    assert urn is not None
    # A sample can rule out every direction, but it takes all the rows to show that one works.
    _, way = _in(source.summary(urn), landscape, x)
    whole = DiskSource(source.oracle, source.key, source.rows, source.frame)
    return when(_tree.max_abs(way) > 0, lambda: _in(whole, landscape, x)[0], jnp.array(False))


def _in(source: LinearSource, landscape: Landscape, x: Tree) -> Carry:
    landscape = Landscape(source, landscape.psi, landscape.metric, x)
    return _direction(source, landscape, source.evaluate(x))


def _direction(source: LinearSource, landscape: Landscape, point: Point) -> Carry:
    """Whether there is such a line; and the last direction tried, or zero if none is left."""
    slopes = point.derivatives
    is_open = source.pack(jax.tree.map(jnp.logical_or, *landscape.psi.flat(point.params)))[0]
    if source.frame is not None:
        is_open &= source.frame.lift[:, None] == 0
    # The intercept alone can recede only if the rows all pull one of its outputs the same way.
    pulls = (jnp.sum(weigh(source.rows.factors, s), axis=0) for s in (slopes, jnp.abs(slopes)))
    net, gross = source.total(tuple(pulls))
    is_possible = jnp.any(is_open) | jnp.any(jnp.abs(net) >= gross / 2)
    nothing = jnp.array(False), _tree.wide_zeros(point.params)
    return when(is_possible, lambda: _search(source, landscape, point), nothing)


def _search(source: LinearSource, landscape: Landscape, point: Point) -> Carry:
    """Tries the whole point, then the part of it that moves none of the rows which resist."""
    x = point.params
    model, directions = source.rows, _Directions(source, landscape, x)
    predictions = model.predictions(x)
    slopes = jnp.abs(point.derivatives)
    typical = jnp.sqrt(model.total(jnp.sum(weigh(model.factors, slopes**2))))

    def losses(predictions: jax.Array) -> jax.Array:
        return weigh(model.factors, model.losses(predictions, model.targets))

    here = losses(predictions)

    def attempt(carry: Carry) -> Carry:
        count, held, _, _ = carry
        way = source.pack(x)[1](directions.holding(held))
        _, moves = model.fold(x, lambda batch, factors: ((), _moves(model, batch, factors, way)))
        speed = model.total(jnp.max(jnp.abs(moves)), jax.lax.pmax).astype(typical.dtype)
        ray = Ray(lambda t: losses(predictions + (t - 1) * moves), here, speed, model.total)
        walked = walk(ray)
        # Holding too many rows leaves no direction. So at first it is only those that pull hardest
        # or go farthest uphill, and later all that pull or go uphill at all.
        is_late = count >= _SPARING
        rose = jnp.expand_dims(walked.rose, range(1, held.ndim))
        uphill = jnp.where(rose & (point.derivatives * moves >= 0), jnp.abs(moves), 0)
        worst = model.total(jnp.max(uphill), jax.lax.pmax)
        held |= (uphill > jnp.where(is_late, 0, 0.99) * worst) & (count > 0)
        held |= slopes > jnp.where(is_late, _FADED, 1) * typical
        return (
            count + 1,
            held,
            (never_arrives(ray, walked, True), way),
            (ray.speed > 0) & ~walked.never_rises,
        )

    def goes_on(carry: Carry) -> jax.Array:
        return carry[3] & (carry[0] <= _MOST_PROJECTIONS)

    start = 0, jnp.zeros(slopes.shape, bool), (jnp.array(False), x), True
    return while_loop(goes_on, attempt, start)[2]


class _Directions:
    """Directions of a linear model's packed parameters, that leave some predictions alone."""

    def __init__(self, source: LinearSource, landscape: Landscape, x: Tree) -> None:
        self._landscape, self._x = landscape, x
        self._model = source.rows.without_base()
        whole, self._unpack = source.pack(x)
        if source.frame is not None:
            whole += source.frame.lift[:, None] * source.frame.base
        self._open = source.pack(where_flat(landscape, self._unpack(whole)))[0]
        self._whole = jnp.where(self._open, whole, 0)
        factors = jnp.broadcast_to(self._model.factors, self._model.local_size).astype(whole.dtype)
        self._sizes = jnp.sqrt(self._model.column_squares(x, factors))[:, None].astype(whole.dtype)

    def _times(self, v: jax.Array) -> jax.Array:
        return self._model.predictions(self._unpack(v))

    def _pull(self, moves: jax.Array) -> jax.Array:
        model = self._model
        pull = model.total(model.pull_back(self._x, model.features, moves, model.factors))
        return jnp.where(self._open, self._landscape.source.pack(pull)[0], 0)

    def _square(self, moves: jax.Array) -> jax.Array:
        total = self._model.total(jnp.sum(weigh(self._model.factors, moves**2)))
        return total.astype(self._whole.dtype)

    def holding(self, held: jax.Array) -> jax.Array:
        """The whole direction, less what moves the `held` predictions; by conjugate gradients."""
        eps = jnp.finfo(self._whole.dtype).eps
        size = _tree.norm(self._whole * self._sizes)

        def iterate(carry: Carry) -> Carry:
            v, moves, search, last, count = carry
            # The metric is nearly the curvature of the held rows, but for the faded ones.
            pull = self._pull(moves)
            softened = jnp.where(self._open, self._landscape.metric.softened(pull), 0)
            now = _tree.dot(pull, softened)
            search = softened + now / nonzero(last) * search
            image = jnp.where(held, self._times(search), 0)
            length = _tree.dot(pull, search) / nonzero(self._square(image))
            return v - length * search, moves - length * image, search, now, count + 1

        def goes_on(carry: Carry) -> jax.Array:
            v, moves, _, _, count = carry
            is_held = self._square(moves) <= (4 * eps * size) ** 2
            return (
                ~is_held & (_tree.norm(v * self._sizes) > _GONE * size) & (count < _MOST_PRODUCTS)
            )

        zeros = jnp.zeros_like(self._whole)
        start = self._whole, jnp.where(held, self._times(self._whole), 0), zeros, 0 * size, 0
        v = while_loop(goes_on, iterate, start)[0]
        parts = jnp.abs(v * self._sizes)
        is_real = (parts > _TIE * eps * size) & (_tree.norm(parts) > _GONE * size)
        still_open = self._landscape.source.pack(where_flat(self._landscape, self._unpack(v)))[0]
        return select(is_real & still_open, v, zeros)


def _moves(model: LinearRows, batch: Batch, factors: Scalar, way: Tree) -> jax.Array:
    """The change of these rows' predictions along `way`, without what is only rounding."""
    model = model.without_base()
    sizes = dataclasses.replace(model, shift=None if model.shift is None else jnp.abs(model.shift))
    moves = model.predict(way, batch[0])
    terms = sizes.predict(jax.tree.map(jnp.abs, way), batch[0].absolute())
    is_real = jnp.abs(moves) > _TIE * jnp.finfo(_tree.wide_dtype(way)).eps * terms
    return weigh(factors > 0, jnp.where(is_real, moves, 0))
