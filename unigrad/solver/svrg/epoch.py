"""One epoch of UniFastSvrg: its batches, its length and its steps.

It is algorithm 5 of Rodomanov, Jiang and Stich, Universality of AdaGrad stepsizes for stochastic
optimization, 2024, as in `methods/uni_fast_svrg.py`, but in a preconditioner's norm and with
momentum.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree, rules
from unigrad._jax.control import any_lane, select
from unigrad._jax.loops import fori_loop
from unigrad._tree import Scalar, Tree
from unigrad.methods._universal import Stepper, Walk
from unigrad.methods.uni_fast_svrg import SHORTEST_EPOCH, epoch_weights
from unigrad.solver.svrg.checks import Checked
from unigrad.solver.svrg.preconditioner import Form
from unigrad.solver.svrg.sampling import Gradients, Source, stream_for_steps
from unigrad.solver.svrg.space import PreconditionedSpace

# An epoch whose steps take all the rows has so many, since there is no noise to average.
FULL_STEPS = 3
# With a dense preconditioner few steps suffice. These are the batch size and the epoch's length.
ONE_OUTPUT = 512, 12
SEVERAL_OUTPUTS = 256, 32  # Their shared preconditioner is a compromise, so they need more steps.
DENSE_BATCHES = 24  # A batch is made smaller if the rows would not fill so many.
MIN_BATCHES = 6  # If they cannot fill even so many, every step takes all the rows.
# The noise of a smaller batch takes so many steps to average.
SMALL_BATCH, SMALL_BATCH_STEPS = 128, 32
# An epoch covers this share of the rows, or the pass after it would cost the most.
MIN_COVERAGE = 1 / 4
DIAGONAL_BATCHES, MIN_DIAGONAL_STEPS = 64, 16  # A diagonal preconditioner leaves more to the steps.
# A sparse batch should take as long as so many sweeps over the parameters, if the rows still fill
# so many batches.
SWEEPS_PER_BATCH, MIN_SPARSE_BATCHES = 2, 8
MIN_POOLED_STEPS = 16  # An epoch on disk has so many, however soon they use up the rows at hand.

SETTLING_TIMES = 6  # The momentum must be able to die down so many times within an epoch.
# x moves by the share max(RELAXATION·√(relative curvature), MIN_RELAXATION), after Nesterov.
RELAXATION, MIN_RELAXATION = 1.5, 0.2


class Iterates(NamedTuple):
    """The paper's v and A, and in `walk` its step coefficient M and distance estimate D."""

    v: Tree
    total: jax.Array
    walk: Walk


class _Step(NamedTuple):
    """`means` are those of x and of the gradients so far."""

    x: Tree
    v: Tree
    walk: Walk
    means: tuple[Tree, Tree]


@dataclasses.dataclass(frozen=True)
class Epoch:
    """`length` steps on batches of `batch_size` rows, which come to `cost` passes.

    Attributes:
        form: That of the preconditioner.
        samples: Whether a step takes fewer than all rows.
    """

    form: Form
    samples: bool
    batch_size: int
    length: int
    cost: float

    @classmethod
    def planned(cls, source: Source, form: Form, batch_size: int | None) -> "Epoch":
        if batch_size is not None:
            length = max(source.size // batch_size, SHORTEST_EPOCH)
        elif form.is_dense:
            batch_size, length = _dense_shape(source.size, form)
        else:
            batch_size, length = _diagonal_shape(source)
        batch_size = source.rows_drawn(batch_size)
        if batch_size == source.size:
            return cls(form, False, batch_size, FULL_STEPS, float(FULL_STEPS))
        length = min(length, max(source.pool // batch_size, MIN_POOLED_STEPS))
        cost = source.corrected_cost * length * batch_size / source.size
        return cls(form, True, batch_size, length, cost)

    def run(
        self,
        space: PreconditionedSpace,
        checked: Checked,
        iterates: Iterates,
        ceiling: jax.Array,
        number: jax.Array,
    ) -> tuple[Tree, Iterates]:
        """Runs one epoch from the snapshot `checked.point`, and gives the next snapshot.

        The epoch with the `number` 0 is empty. The distance estimate D goes no higher than
        `ceiling`.
        """
        stepper, snapshot = Stepper(space, rules.adagrad, None, ceiling), checked.point.params
        gradient = self._gradients(space.source, checked, number)
        relaxation = self._relaxation(checked)
        a, total = epoch_weights(iterates.total)

        def step(k: jax.Array, last: _Step) -> _Step:
            g = space.smooth_gradient(last.x, gradient(last.x, k))
            walk = select(k > 0, stepper.observe(last.walk, g, a, total), last.walk)
            following, v, walk = stepper.triangle(walk, snapshot, last.v, g, a, total)
            x = _tree.mix(last.x, following, relaxation)
            return _Step(x, v, walk, _tree.mix(last.means, (x, g), 1 / (k.astype(a.dtype) + 1)))

        x = _tree.mix(snapshot, iterates.v, a / total)
        means = (snapshot, _tree.wide_zeros(snapshot))
        steps = jnp.where(any_lane(number > 0), self.length, 0)
        last = fori_loop(0, steps, step, _Step(x, iterates.v, iterates.walk, means))
        return last_prox_step(space, *last.means, last.walk), Iterates(last.v, total, last.walk)

    def _gradients(self, source: Source, checked: Checked, number: jax.Array) -> Gradients:
        if not self.samples:
            return lambda x, _: source.grad(x, None)
        table = checked.preconditioner.table
        batches = source.batches(stream_for_steps(number), self.batch_size, table, self.length)
        return source.corrected(checked.point, batches, self.length)

    def _relaxation(self, checked: Checked) -> Scalar:
        """The share of the way to the paper's next point that x moves. Less is more momentum.

        The paper accelerates from epoch to epoch only. Where the preconditioner leaves F badly
        conditioned, this accelerates the steps too. The paper's bound does not cover that, but a
        snapshot is dropped if F there is higher than at the last restart.
        """
        least = max(SETTLING_TIMES / self.length, MIN_RELAXATION)
        if self.form.can_match_hessian or least >= 1:
            return 1
        return jnp.clip(RELAXATION * jnp.sqrt(jnp.min(checked.relative_curvature)), least, 1)


def last_prox_step(space: PreconditionedSpace, x: Tree, g: Tree, walk: Walk) -> Tree:
    """Takes a proximal step from the epoch's mean x, with the mean gradient g.

    A mean narrowly misses the kinks of ψ, and F would pay for that at first order.
    """
    if space.is_smooth:
        return x
    return space.diagonal_step(x, g, jnp.maximum(walk.stepsize.coefficient, 1))


def _dense_shape(size: int, form: Form) -> tuple[int, int]:
    """The batch size and the number of steps."""
    rows, steps = ONE_OUTPUT if form.can_match_hessian else SEVERAL_OUTPUTS
    batch = max(min(size // DENSE_BATCHES, max(2 * form.width, rows)), form.width // 2, 4)
    steps = steps if batch >= SMALL_BATCH else SMALL_BATCH_STEPS
    steps = max(min(steps, size // batch), int(MIN_COVERAGE * size / batch), SHORTEST_EPOCH)
    return size if MIN_BATCHES * batch > size else batch, steps


def _diagonal_shape(source: Source) -> tuple[int, int]:
    """The same for a diagonal B. A batch should outweigh a step's work on all parameters."""
    size = source.size
    batch = max(min(size // DIAGONAL_BATCHES, math.isqrt(size)), 1)
    batch = max(batch, min(SWEEPS_PER_BATCH * source.rows_per_width(), size // MIN_SPARSE_BATCHES))
    return batch, max(size // batch, MIN_DIAGONAL_STEPS)
