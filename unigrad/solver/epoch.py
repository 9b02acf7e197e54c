"""One epoch of the default method: its batches, its length and its steps."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from unigrad import _tree, rules
from unigrad._control import any_lane, select
from unigrad._tree import Scalar, Tree
from unigrad.methods._universal import Stepper, Walk, late_share
from unigrad.methods.uni_fast_svrg import SHORTEST_EPOCH, epoch_weights
from unigrad.prox._base import Zero
from unigrad.solver.curvature import Gauge
from unigrad.solver.loop import SolverState
from unigrad.solver.metric import Landscape
from unigrad.solver.sources import Source

_FULL_STEPS = 3  # where each step takes all rows there is no noise to average out
_SETTLING = 6  # the times that the momentum must be able to die down within an epoch
_LEAST_PACE = 0.2
# A batch sees few of a wide problem's directions. With a shorter diameter, M meets that noise.
_NOISY_STRETCH = 0.6


class Epoch:
    """Algorithm 5 of Rodomanov, Jiang and Stich (2024), with momentum and a late-weighted mean.

    Attributes:
        batch_size: The rows of a step.
        length: The steps.
        cost: The passes that they come to.
    """

    def __init__(self, source: Source, gauge: Gauge, batch_size: int | None) -> None:
        self._source, self._gauge = source, gauge
        if batch_size is None:
            batch_size, self.length = self._shape()
        else:
            self.length = max(source.size // batch_size, SHORTEST_EPOCH)
        self.batch_size = source.rows_drawn(batch_size)
        if self.batch_size == source.size:
            self.length, self.cost = _FULL_STEPS, float(_FULL_STEPS)
        else:
            self.cost = source.corrected_cost * self.length * self.batch_size / source.size
            gauge.serve(self.batch_size, self.length)

    def _shape(self) -> tuple[int, int]:
        """The batch size and the number of steps."""
        size, gauge = self._source.size, self._gauge
        if gauge.dense:  # few steps suffice, and a few rows for each feature show the curvature
            rows, steps = (512, 12) if gauge.exact else (256, 32)
            batch = max(min(size // 24, max(2 * gauge.width, rows)), gauge.width // 2, 4)
            steps = steps if batch >= 128 else 32
            steps = max(min(steps, size // batch), size // (4 * batch), SHORTEST_EPOCH)
            return size if 6 * batch > size else batch, steps
        # A step also works on all the parameters, which its batch should outweigh.
        batch = max(min(size // 64, math.isqrt(size)), self._source.rows_per_width(), 1)
        steps = max(size // batch, 16)
        return max(size // steps, 1), steps

    def run(
        self,
        state: SolverState,
        landscape: Landscape,
        v: Tree,
        walk: Walk,
        total: jax.Array,
        ceiling: jax.Array,
    ) -> tuple[Tree, Tree, Walk, jax.Array]:
        """From the snapshot `state.point`. Returns the next snapshot, v, the walk and A.

        The distance estimate goes no higher than `ceiling`. The first round takes no steps.
        """
        noisy = not self._gauge.dense and self.batch_size < self._source.size
        stepper = Stepper(landscape, rules.adagrad, None, ceiling, _NOISY_STRETCH if noisy else 1)
        center = state.point.params
        gradient, pace = self._gradients(state), self._pace(state)
        a, total = epoch_weights(total)

        def step(k: jax.Array, carry: Any) -> Any:
            x, v, walk, means = carry
            g = landscape.slope(x, gradient(x, k))
            walk = select(k > 0, stepper.observe(walk, g, a, total), walk)
            following, v, walk = stepper.triangle(walk, center, v, g, a, total)
            x = _tree.mix(x, following, pace)
            return x, v, walk, _tree.mix(means, (x, g), late_share(k.astype(a.dtype) + 1, bias=2))

        start = _tree.mix(center, v, a / total), v, walk, (center, _tree.wide_zeros(center))
        steps = jnp.where(any_lane(state.rounds > 0), self.length, 0)
        _, v, walk, (x, g) = jax.lax.fori_loop(0, steps, step, start)
        if not isinstance(landscape.prox, Zero):
            # A mean narrowly misses the kinks of ψ, and F pays for that at first order.
            x = landscape.diagonal_step(x, g, jnp.maximum(walk.stepsize.coefficient, 1))
        return x, v, walk, total

    def _gradients(self, state: SolverState) -> Callable[[Tree, Any], Tree]:
        """The gradient estimate at x for step k."""
        source = self._source
        if self.batch_size == source.size:
            return lambda x, _: source.grad(x, None)
        stream = source.stream(state.rounds, 0)
        batches = source.batches(stream, self.batch_size, state.measured.metric.urn)
        return source.corrected(state.point, batches, self.length)

    def _pace(self, state: SolverState) -> Scalar:
        """The share of the way to the paper's next point that x moves. Less is more momentum.

        The paper accelerates from epoch to epoch only. Where the metric leaves F badly
        conditioned, this accelerates the steps too.
        """
        least = max(_SETTLING / self.length, _LEAST_PACE)
        if self._gauge.exact or least >= 1:
            return 1
        return jnp.clip(1.5 * jnp.sqrt(jnp.min(state.watch.flatness)), least, 1)
