"""One epoch of the default method: its batches, its length and its steps."""

import dataclasses
import math

import jax
import jax.numpy as jnp

from unigrad import _tree, rules
from unigrad._jax.control import any_lane, select
from unigrad._jax.loops import fori_loop
from unigrad._tree import Carry, Scalar, Tree
from unigrad.methods._universal import Stepper, Walk
from unigrad.methods.uni_fast_svrg import SHORTEST_EPOCH, epoch_weights
from unigrad.solver.metric.gauge import Form
from unigrad.solver.metric.landscape import Landscape
from unigrad.solver.sources.protocol import Gradients, Source, stream_for_steps
from unigrad.solver.state import Work

_FULL_STEPS = 3  # where each step takes all rows there is no noise to average out
# In a dense metric few steps suffice, and a few rows for each feature show the curvature. These
# are the rows and the steps for one output, and for several, whose metric is a compromise.
_ONE_OUTPUT, _SEVERAL_OUTPUTS = (512, 12), (256, 32)
_DENSE_BATCHES, _FEWEST_BATCHES = 24, 6  # in the rows: wanted, and worth sampling for
_SMALL_BATCH, _SMALL_BATCH_STEPS = 128, 32  # its noise takes more steps to average out
_LEAST_SHARE = 4  # an epoch covers one in so many rows, or the pass after it would cost the most
_DIAGONAL_BATCHES, _FEWEST_DIAGONAL_STEPS = 64, 16  # a diagonal leaves more to the steps
_FEWEST_POOLED_STEPS = 16  # however soon they use up the rows at hand: each epoch costs a pass

_SETTLING = 6  # the times that the momentum must be able to die down within an epoch
_PACE, LEAST_PACE = 1.5, 0.2  # the first is times the root of the flatness, as in Nesterov's


@dataclasses.dataclass(frozen=True)
class Epoch:
    """Algorithm 5 of Rodomanov, Jiang and Stich (2024), with momentum.

    Attributes:
        form: That of the metric.
        samples: Whether a step takes fewer than all rows.
        batch_size: The rows of a step.
        length: The steps.
        cost: The passes that they come to.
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
        elif form.dense:
            batch_size, length = _dense_shape(source.size, form)
        else:
            batch_size, length = _diagonal_shape(source)
        batch_size = source.rows_drawn(batch_size)
        if batch_size == source.size:
            return cls(form, False, batch_size, _FULL_STEPS, float(_FULL_STEPS))
        length = min(length, max(source.pool // batch_size, _FEWEST_POOLED_STEPS))
        cost = source.corrected_cost * length * batch_size / source.size
        return cls(form, True, batch_size, length, cost)

    def run(
        self,
        work: Work,
        landscape: Landscape,
        v: Tree,
        walk: Walk,
        total: jax.Array,
        ceiling: jax.Array,
    ) -> tuple[Tree, Tree, Walk, jax.Array]:
        """From the snapshot `work.point`. Returns the next snapshot, v, the walk and A.

        The distance estimate goes no higher than `ceiling`. The first round takes no steps.
        """
        stepper = Stepper(landscape, rules.adagrad, None, ceiling)
        center = work.point.params
        gradient, pace = self._gradients(landscape.source, work), self._pace(work)
        a, total = epoch_weights(total)

        def step(k: jax.Array, carry: Carry) -> Carry:
            x, v, walk, means = carry
            g = landscape.slope(x, gradient(x, k))
            walk = select(k > 0, stepper.observe(walk, g, a, total), walk)
            following, v, walk = stepper.triangle(walk, center, v, g, a, total)
            x = _tree.mix(x, following, pace)
            return x, v, walk, _tree.mix(means, (x, g), 1 / (k.astype(a.dtype) + 1))

        start = _tree.mix(center, v, a / total), v, walk, (center, _tree.wide_zeros(center))
        steps = jnp.where(any_lane(work.rounds > 0), self.length, 0)
        _, v, walk, (x, g) = fori_loop(0, steps, step, start)
        return onto_the_kinks(landscape, x, g, walk), v, walk, total

    def _gradients(self, source: Source, work: Work) -> Gradients:
        if not self.samples:
            return lambda x, _: source.grad(x, None)
        urn = work.measured.metric.urn
        batches = source.batches(stream_for_steps(work.rounds), self.batch_size, urn, self.length)
        return source.corrected(work.point, batches, self.length)

    def _pace(self, work: Work) -> Scalar:
        """The share of the way to the paper's next point that x moves. Less is more momentum.

        The paper accelerates from epoch to epoch only. Where the metric leaves F badly
        conditioned, this accelerates the steps too.
        """
        least = max(_SETTLING / self.length, LEAST_PACE)
        if self.form.exact or least >= 1:
            return 1
        return jnp.clip(_PACE * jnp.sqrt(jnp.min(work.watch.flatness)), least, 1)


def onto_the_kinks(landscape: Landscape, x: Tree, g: Tree, walk: Walk) -> Tree:
    """A mean narrowly misses the kinks of ψ, and F pays for that at first order."""
    if landscape.is_smooth:
        return x
    return landscape.diagonal_step(x, g, jnp.maximum(walk.stepsize.coefficient, 1))


def _dense_shape(size: int, form: Form) -> tuple[int, int]:
    """The batch size and the number of steps."""
    rows, steps = _ONE_OUTPUT if form.exact else _SEVERAL_OUTPUTS
    batch = max(min(size // _DENSE_BATCHES, max(2 * form.width, rows)), form.width // 2, 4)
    steps = steps if batch >= _SMALL_BATCH else _SMALL_BATCH_STEPS
    steps = max(min(steps, size // batch), size // (_LEAST_SHARE * batch), SHORTEST_EPOCH)
    return size if _FEWEST_BATCHES * batch > size else batch, steps


def _diagonal_shape(source: Source) -> tuple[int, int]:
    """Likewise. A step also works on all the parameters, which its batch should outweigh."""
    size = source.size
    batch = max(min(size // _DIAGONAL_BATCHES, math.isqrt(size)), source.rows_per_width(), 1)
    steps = max(size // batch, _FEWEST_DIAGONAL_STEPS)
    return max(size // steps, 1), steps
