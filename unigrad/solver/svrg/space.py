"""F in the norm of a preconditioner B: distances, the proximal step and its residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from unigrad import _tree
from unigrad._jax.kernels import product, quick_sum
from unigrad._jax.loops import while_loop
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.prox._admm import admm_step
from unigrad.prox._base import Zero
from unigrad.prox.protocol import Psi
from unigrad.solver.svrg.preconditioner import Preconditioner, times
from unigrad.solver.svrg.sampling import Point, Source

# With a dense B, the step of a nonsmooth ψ takes iterations. An accurate step may spend so many
# multiply-adds on them, within these limits on their number.
INNER_WORK, MIN_ITERATIONS, MAX_ITERATIONS = 1e8, 400, 4000
ACCURACY = 0.01  # That of an accurate step, as a share of its length.
# A step on a noisy gradient needs only this accuracy, and gets so many times fewer iterations.
ROUGH_ACCURACY, ROUGH_SAVING = 0.5, 8
MAX_ADMM_RUNS, ROUGH_ADMM_ACCURACY = 200, 0.1  # These are for a ψ that has only its Euclidean step.


class Residual(NamedTuple):
    """How far a point is from the optimum, to judge by its gradient. S is the `scale` of B.

    Attributes:
        length: √(2δ), where δ is how far F would fall if B were its Hessian.
        gradient_norm: The norm of S⁻¹ times the part of the gradient that ψ does not balance.
        step: S times the step that would gain δ.
        unresolved: The curvature, in those units, below which the search for that step has failed.
    """

    length: jax.Array
    gradient_norm: jax.Array
    step: jax.Array
    unresolved: Scalar


class _Accelerated(NamedTuple):
    step: Tree
    ahead: Tree
    age: jax.Array
    is_moving: jax.Array
    iterations: jax.Array


class PreconditionedSpace:
    """The `Space` that UniFastSvrg steps in.

    A ridge penalty moves from ψ into the gradient. That leaves a plain step, whatever B is.
    """

    def __init__(self, source: Source, psi: Psi, preconditioner: Preconditioner, x: Tree) -> None:
        self.source, self.psi, self.preconditioner = source, psi, preconditioner
        self.ridge = psi.ridge_weights(x)
        self.prox: Psi = psi if self.ridge is None else Zero()
        self.is_smooth = self.ridge is not None
        self._scale, self._matrix = preconditioner.scale[:, None], preconditioner.matrix

    def objective(self, point: Point) -> jax.Array:
        """F."""
        return point.value + self.psi.penalty(point.params)

    def smooth_gradient(self, x: Tree, g: Tree) -> Tree:
        """From ∇f to the gradient of the part of F that `step` does not deal with itself."""
        if self.ridge is None:
            return self.psi.movable(g)
        return jax.tree.map(lambda g, weight, x: g + weight * x, g, self.ridge, x)

    def _pack(self, tree: Tree) -> jax.Array:
        return self.source.pack(tree)[0]

    def distance(self, x: Tree, y: Tree) -> jax.Array:
        return _norm(self._pack(optax.tree.sub(x, y)) * self._scale, self._matrix)

    def dual_norm(self, g: Tree) -> jax.Array:
        return _norm(self._pack(g) / self._scale, self.preconditioner.inverse)

    def dual_distance(self, g: Tree, h: Tree) -> jax.Array:
        return self.dual_norm(optax.tree.sub(g, h))

    def diagonal_norm(self, x: Tree) -> jax.Array:
        """‖S·x‖, which is the norm that x would have if none of its parts cancelled."""
        return _norm(self._pack(x) * self._scale, None)

    def _dominant_diagonal(self, x: Tree) -> Tree:
        """A diagonal that dominates B, by Gershgorin's theorem, and in which ψ can step."""
        packed, unpack = self.source.pack(x)
        sums = 1 if self._matrix is None else jnp.sum(jnp.abs(self._matrix), axis=1, keepdims=True)
        bound = self._scale**2 * sums
        bound = bound if self.prox.takes_any_metric() else jnp.max(bound)
        return unpack(jnp.broadcast_to(bound, packed.shape))

    def diagonal_step(self, x: Tree, g: Tree, coefficient: Scalar) -> Tree:
        return self.prox.step(x, g, coefficient, self._dominant_diagonal(x))

    def step(self, x: Tree, g: Tree, coefficient: Scalar, accurately: bool = False) -> Tree:
        """Prox(x, g, M): the y that minimises ⟨g, y⟩ + ψ(y) + M/2·‖y − x‖² in the norm of B."""
        if self.is_smooth:
            packed, unpack = self.source.pack(g)
            return optax.tree.sub(
                x, unpack(self.preconditioner.solve(packed) / nonzero(coefficient))
            )
        if not self.prox.takes_any_metric():
            return self._by_admm(x, g, nonzero(coefficient), accurately)[0]
        if self._matrix is None:
            return self.diagonal_step(x, g, coefficient)
        return self.prox.add_step(x, self._by_fista(x, g, coefficient, accurately)[0])

    def _by_admm(
        self, x: Tree, g: Tree, coefficient: Scalar, accurately: bool
    ) -> tuple[Tree, jax.Array]:
        """Prox(x, g, M) from Euclidean steps alone; and a bound on its error, times √M."""
        (packed, unpack), frozen = self.source.pack(x), optax.tree.sub(x, self.prox.movable(x))

        def shrink(v: jax.Array, t: jax.Array) -> jax.Array:
            start = optax.tree.add(frozen, self.prox.movable(unpack(v)))
            return self._pack(self.prox.step(start, _tree.wide_zeros(x), 1 / t))

        limits = (
            (ACCURACY, MAX_ADMM_RUNS) if accurately else (ROUGH_ADMM_ACCURACY, MAX_ADMM_RUNS // 4)
        )
        quadratic = self.preconditioner.quadratic(_tree.scalar(coefficient, x))
        y, error = admm_step(shrink, packed, self._pack(g), quadratic, *limits)
        return unpack(y), error

    def _by_fista(
        self, x: Tree, g: Tree, coefficient: Scalar, accurately: bool
    ) -> tuple[Tree, jax.Array]:
        """Prox(x, g, M) − x for a dense B; and the `unresolved` of `Residual`.

        An epoch takes dozens of these steps. So, unlike the Newton subproblem, it has a fixed step
        size and factors nothing.
        """
        packed, unpack = self.source.pack(g)
        weights = self._dominant_diagonal(x)
        matrix = self._matrix
        assert matrix is not None
        h, eps = optax.tree.scale(coefficient, weights), jnp.finfo(packed.dtype).eps
        limit = int(
            np.clip(INNER_WORK / (len(packed) * packed.size), MIN_ITERATIONS, MAX_ITERATIONS)
        )
        accuracy, most = (
            (ACCURACY, limit) if accurately else (ROUGH_ACCURACY, limit // ROUGH_SAVING)
        )

        def inner(a: Tree, b: Tree) -> jax.Array:
            return _tree.dot(optax.tree.mul(weights, a), b)

        def iterate(last: _Accelerated) -> _Accelerated:
            scaled = self._pack(last.ahead) * self._scale
            gradient = unpack(packed + coefficient * self._scale * product(matrix, scaled))
            new = self.prox.prox_step(x, last.ahead, gradient, h)
            move, correction = optax.tree.sub(new, last.step), optax.tree.sub(new, last.ahead)
            age = jnp.where(inner(correction, move) < 0, 0, last.age + 1)
            count = last.iterations + 1
            # The number of iterations measures the conditioning, by which the error exceeds a move.
            size, whole = inner(correction, correction), inner(new, new)
            is_real = size > eps**2 * (whole + rounded)
            is_moving = (size * count**4 > accuracy**2 * whole) & is_real
            return _Accelerated(
                new, _tree.add_scaled(new, age / (age + 3), move), age, is_moving, count
            )

        rounded = inner(self.prox.rounded(x), self.prox.rounded(x))
        zeros, zero = _tree.wide_zeros(x), _tree.scalar(0, x)
        first = _Accelerated(zeros, zeros, zero, jnp.array(True), zero)
        last = while_loop(lambda last: last.is_moving & (last.iterations < most), iterate, first)
        # In k iterations, a constant gradient moves a point k²/8 steps.
        return last.step, last.is_moving * 8 / limit**2 * self._pack(weights) / self._scale**2

    def residual(self, point: Point) -> Residual:
        x, g, scale = point.params, self.smooth_gradient(point.params, point.grad), self._scale
        if self.is_smooth:
            step = -self.preconditioner.solve(self._pack(g)) * scale
            return Residual(self.dual_norm(g), _norm(self._pack(g) / scale, None), step, 0)
        unresolved: Scalar = 0
        error: Scalar = 0
        if self.prox.takes_any_metric():
            weights = self._dominant_diagonal(x)
            step = self.prox.prox_step(x, _tree.wide_zeros(x), g, weights)
            unbalanced = self._pack(optax.tree.mul(weights, step))
            if self._matrix is not None:
                step, unresolved = self._by_fista(x, g, 1, accurately=True)
            y = self.prox.add_step(x, step)
        else:
            y, error = self._by_admm(x, g, 1, accurately=True)
            step = optax.tree.sub(y, x)
            unbalanced = self.preconditioner.quadratic(1).times(self._pack(step))
        scaled = self._pack(step) * scale
        length = _norm(scaled, self._matrix)
        # δ is at least length²/2, which stays accurate where the difference below does not.
        length = jnp.sqrt(jnp.maximum(2 * self.prox.decrease(x, g, y) - length**2, length**2))
        return Residual(length + error, _norm(unbalanced / scale, None) + error, scaled, unresolved)


def _norm(z: jax.Array, matrix: jax.Array | None) -> jax.Array:
    return jnp.sqrt(jnp.abs(quick_sum(z * times(matrix, z))))
