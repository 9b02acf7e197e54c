"""Minimising a quadratic plus ψ: accelerated steps find the face, and Newton steps solve on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._jax.control import select
from unigrad._jax.kernels import quick_sum
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Scalar
from unigrad.solver.newton.linear_systems import Factor, conjugate_gradients
from unigrad.solver.newton.penalty import Face, Penalty, Separable

_SETTLED = 1 / 4  # of a turn's effort: the iterations without a change of face that end it early
_EASING, _STIFFENING = 0.9, 1.5  # of the curvature that accelerated steps assume
_SHORTENING, _MOST_TRIALS = 4, 12  # of a Newton step that leaves its face
_IDLE = 1e-4  # of the fall so far: a turn that adds less is the last
FEWEST = 8


class Quadratic(NamedTuple):
    """⟨gradient, v⟩ + ⟨v, H·v⟩/2.

    Attributes:
        times: H·v.
        diagonal: That of H, with one entry a row; or a stand-in.
        matrix: H, or a stand-in that the outputs share; None if it is too large to have.
    """

    gradient: jax.Array
    times: Callable[[jax.Array], jax.Array]
    diagonal: jax.Array
    matrix: jax.Array | None

    @property
    def is_direct(self) -> bool:
        """Whether a factor of the matrix gives the Newton step."""
        return self.matrix is not None and self.gradient.shape[1] == 1


class Search(NamedTuple):
    """A minimisation under way.

    Attributes:
        way: From x.
        bent: H·way.
        steepness: The curvature that accelerated steps assume, over the diagonal's.
        products: Those with H so far; a factor counts as the number that take as long.
        factor: The last one.
        is_solved: Whether the accuracy that was asked for has been reached.
    """

    way: jax.Array
    bent: jax.Array
    steepness: jax.Array
    products: jax.Array
    factor: Factor | None
    is_solved: jax.Array


class Minimiser:
    """Of `quadratic` + ψ(x + way), over the way."""

    def __init__(self, quadratic: Quadratic, psi: Penalty, x: jax.Array) -> None:
        self._q, self._psi, self._x = quadratic, psi, x
        self._eps = jnp.finfo(x.dtype).eps

    def value(self, search: Search) -> jax.Array:
        way = search.way
        return quick_sum(way * (self._q.gradient + search.bent / 2)) + self._psi.change(
            self._x, way
        )

    def leftover(self, search: Search) -> jax.Array:
        """The part of the slope that ψ does not balance, in units of the diagonal."""
        q, way = self._q, search.way
        step = self._psi.move(self._x, way, q.gradient + search.bent, q.diagonal) - way
        return step * jnp.sqrt(q.diagonal)

    def run(
        self, earlier: Search, accuracy: Scalar, enough: Scalar, closely: jax.Array, limit: Scalar
    ) -> Search:
        """Until the leftover has shrunk by `accuracy` or its square is `enough`; or `limit` is hit.

        `closely` asks that the last step be a whole Newton step, which sees the flat directions.
        The two kinds of step take turns, with equal and growing efforts.
        """
        q, psi, zeros = self._q, self._psi, jnp.zeros_like(self._x)
        start = earlier._replace(
            way=zeros, bent=zeros, products=0 * earlier.products, is_solved=jnp.array(False)
        )
        noise = (2 * self._eps) ** 2 * quick_sum(q.gradient**2 / q.diagonal)
        target = jnp.maximum(accuracy**2 * quick_sum(self.leftover(start) ** 2), noise + enough)
        if not isinstance(psi, Separable):
            return self._accelerated(start, jnp.where(closely, noise, target), limit, limit)
        if psi.is_smooth:
            return self._on_the_face(psi, start, target, limit)
        closely &= q.matrix is not None
        target = jnp.where(closely & q.is_direct, noise, target)

        def turn(carry: Carry) -> Carry:
            search, effort, before, _ = carry
            until = limit if q.matrix is None else jnp.minimum(search.products + effort, limit)
            patience = FEWEST / 2 if q.matrix is None else _SETTLED * effort
            search = self._accelerated(search, target, until, patience)
            until = jnp.minimum(search.products + effort, limit)
            is_due = (closely | ~search.is_solved) & (search.products + 2 < limit)
            is_early = jnp.array(False)
            if search.factor is not None:  # the face may yet shrink, and its factor with it
                free = jnp.any(psi.face(self._x, search.way).free, axis=1)
                is_early = ~search.is_solved & (search.factor.cost(free) > effort)

            def newton(carry: Carry) -> Carry:
                search = self._on_the_face(psi, carry[0], target, limit)
                goes_on = ~search.is_solved & (search.products + 2 < until)
                return search, goes_on & (q.matrix is not None)

            search = search._replace(is_solved=search.is_solved & ~closely)
            search = while_loop(lambda c: c[1], newton, (search, is_due & ~is_early))[0]
            leftover, value = self.leftover(search), self.value(search)
            if q.is_direct:  # on the face, what is left is rounding
                leftover = jnp.where(psi.face(self._x, search.way).free & closely, 0, leftover)
            is_idle = ~(before - value > -_IDLE * value)
            is_solved = search.is_solved & ((quick_sum(leftover**2) <= target) | is_idle)
            goes_on = ~is_solved & (value < before) & (search.products < limit)
            is_solved |= (value >= before) & (search.products + 2 < limit)
            return search._replace(is_solved=is_solved), 2 * effort, value, goes_on

        effort = FEWEST + (0 if start.factor is None else start.factor.cost(jnp.array(False)))
        nil = jnp.zeros_like(target)
        return while_loop(lambda c: c[3], turn, (start, nil + effort, nil, True))[0]

    def _accelerated(
        self, search: Search, target: jax.Array, until: Scalar, patience: Scalar
    ) -> Search:
        """FISTA with restarts. It learns the curvature from the products that it takes anyway."""
        q, psi, x = self._q, self._psi, self._x

        # Vectors are stacked, and so are numbers: a kernel for each would take most of the time.
        def iterate(carry: Carry) -> Carry:
            (way, bent, ahead, bent_ahead), (steepness, products, age, calm, _) = carry
            new = psi.move(x, ahead, q.gradient + bent_ahead, steepness * q.diagonal)
            bent_new, step, changes = q.times(new), new - ahead, jnp.zeros_like(x)
            if isinstance(psi, Separable):
                changes = (psi.face(x, new).free != psi.face(x, way).free).astype(x.dtype)
            weighted = q.diagonal * step
            parts = step * (bent_new - bent_ahead), weighted * step, weighted * (new - way)
            rise, size, gain, extent, changed = _sums(*parts, q.diagonal * new * new, changes)

            is_lost = size <= (8 * self._eps) ** 2 * extent
            fits = (rise <= steepness * size) | is_lost
            age = jnp.where(gain < 0, 0, age + 1)
            now, before = jnp.stack([new, bent_new]), jnp.stack([way, bent])
            vectors = jnp.concat([now, now + age / (age + 3) * (now - before)])
            seen = jnp.where(is_lost, 0, rise / size) * jnp.where(fits, 1, _STIFFENING)
            numbers = (
                jnp.fmax(jnp.maximum(_EASING * steepness, 1), seen),
                products + 1,
                age,
                jnp.where(changed > 0, 0, calm + fits),
                (fits & (is_lost | (steepness**2 * size <= target))).astype(age.dtype),
            )
            return jnp.where(fits, vectors, carry[0]), jnp.stack(numbers)

        def goes_on(carry: Carry) -> jax.Array:
            _, products, _, calm, is_solved = carry[1]
            return (is_solved == 0) & (products + 1 <= until) & (calm < patience)

        nil = jnp.zeros_like(search.steepness)
        vectors = jnp.stack([search.way, search.bent] * 2)
        numbers = jnp.stack([search.steepness, search.products, nil, nil, nil])
        vectors, numbers = while_loop(goes_on, iterate, (vectors, numbers))
        return Search(vectors[0], vectors[1], numbers[0], numbers[1], search.factor, numbers[4] > 0)

    def _on_the_face(
        self, psi: Separable, search: Search, target: jax.Array, limit: Scalar
    ) -> Search:
        """A Newton step. It `is_solved` if it has stayed on the face, and has been solved for."""
        q, x, way = self._q, self._x, search.way
        face = psi.face(x, way)
        pull = jnp.where(face.free, -(q.gradient + search.bent + face.slope), 0)
        search, direction = self._direction(psi, search, face, pull, target, limit)
        if psi.is_smooth:
            return search._replace(
                way=way + direction, bent=search.bent + pull - face.times(direction)
            )
        reach, before = psi.reach(x, way, direction) * (1 + 4 * self._eps), self.value(search)
        gain = quick_sum(pull * direction) / 2
        noise = (
            4 * self._eps * quick_sum(jnp.abs(q.gradient * direction) + jnp.abs(q.gradient * way))
        )

        def attempt(carry: Carry) -> Carry:
            _, length, count, _ = carry
            new = psi.confined(x, way, way + length * direction)
            bent = q.times(new)
            # It has to beat the step that stops at the first edge.
            sure = jnp.minimum(length, reach) / 2
            value = self.value(search._replace(way=new, bent=bent))
            gains = value <= before - sure * gain + noise
            if face.normal is None:
                gains |= length <= reach
            shorter = length / _SHORTENING
            is_last = (shorter < reach) | (count == _MOST_TRIALS // 2)
            shorter = jnp.where((length > reach) & is_last, reach, shorter)
            return (new, bent), jnp.where(gains, length, shorter), count + 1, gains

        def goes_on(carry: Carry) -> jax.Array:
            return ~carry[3] & (carry[2] < jnp.minimum(_MOST_TRIALS, limit - search.products))

        nil = jnp.zeros_like(gain)
        old = way, search.bent
        found, length, count, gains = while_loop(
            goes_on, attempt, (old, nil + 1, nil, jnp.array(False))
        )
        way, bent = select(gains & jnp.isfinite(gain), found, old)
        is_whole = gains & (length == 1) & (reach >= 1)
        return search._replace(
            way=way,
            bent=bent,
            products=search.products + count,
            is_solved=search.is_solved & is_whole,
        )

    def _direction(
        self,
        psi: Separable,
        search: Search,
        face: Face,
        pull: jax.Array,
        target: jax.Array,
        limit: Scalar,
    ) -> tuple[Search, jax.Array]:
        q, matrix, factor = self._q, self._q.matrix, search.factor
        if factor is not None and matrix is not None:
            free, extra = jnp.any(face.free, axis=1), jnp.mean(face.bend, axis=1)
            is_stale = ~factor.is_of(free, extra)
            factor = factor.renewed(matrix, free, extra)
            search = search._replace(
                factor=factor, products=search.products + is_stale * factor.cost(free)
            )
            if q.is_direct and face.normal is None:
                return search._replace(is_solved=jnp.array(True)), factor.solve(pull)

        def soften(r: jax.Array) -> jax.Array:
            if factor is None:
                return r / (q.diagonal + face.bend)
            return jnp.where(face.free, factor.solve(r), 0)

        direction, count, is_solved = conjugate_gradients(
            lambda v: jnp.where(face.free, q.times(v) + face.times(v), 0),
            pull,
            soften,
            lambda r: quick_sum(r * (r / q.diagonal)) <= target / 2,
            limit - search.products - 1,
            lambda v: not psi.is_smooth and psi.reach(self._x, search.way, v) < 1,
        )
        return search._replace(products=search.products + count, is_solved=is_solved), direction


def _sums(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each, in one kernel."""
    zeros = tuple(jnp.zeros((), term.dtype) for term in terms)
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (0, 1))
