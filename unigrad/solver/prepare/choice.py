"""Which strategy solves a linear model, when the user has asked for no method and no batch size."""

from unigrad._tree import Tree
from unigrad.oracles._linear_rows import LinearRows
from unigrad.prox.protocol import Psi
from unigrad.solver.metric.gauge import Form
from unigrad.solver.newton.advance import CURVED, KINKED, Stepper
from unigrad.solver.newton.penalty import Separable, packed_penalty
from unigrad.solver.newton.shape import Shape, shape_of
from unigrad.solver.newton.working_set import Ladder
from unigrad.solver.strategies.multipliers import Multipliers
from unigrad.solver.strategies.newton_steps import NewtonSteps


def by_newton_steps(
    model: LinearRows, psi: Psi, x: Tree, form: Form
) -> Multipliers | NewtonSteps | None:
    """None where epochs suit it better."""
    shape, penalty = shape_of(model, x), packed_penalty(model, psi, x)
    ladder = Ladder.planned(model, penalty, form.width)
    if shape is Shape.LINES:
        return Multipliers(Stepper(ladder, KINKED))
    if shape is Shape.OTHER or not isinstance(penalty, Separable):
        return None
    is_coupled = form.outputs > 1 and shape is not Shape.QUADRATIC
    if penalty.is_smooth and (form.dense or is_coupled):
        return None  # there are no zeros to find, and batches are cheaper than whole Hessians
    return NewtonSteps(Stepper(ladder, CURVED, is_coupled), shape is Shape.QUADRATIC)
