"""Chord steps along a path: Newton steps that use one Hessian for as long as it pays.

The first step for a weight follows the tangent of the path, which is exact for a squared error
(Park and Hastie, L1-regularization path algorithm for generalized linear models, 2007).
"""

from typing import NamedTuple

import numpy as np

from unigrad.prox.protocol import Terms
from unigrad.solver.backends import Array
from unigrad.solver.model.linear import Linear
from unigrad.solver.model.row_loss import NumpyRowLoss
from unigrad.solver.newton import active_set
from unigrad.solver.newton.active_set import ActiveInverse

MAX_STEPS = 10
FRESH_STEPS = 2  # A weight takes so many steps even with a new Hessian.
MAX_GAIN_RATIO = (
    1 / 16
)  # H is formed again at once if a step gains over this share of the one before.


class ChordSolution(NamedTuple):
    """x minimises ψ plus a quadratic model of f, which was made at x − `step`.

    Attributes:
        first: The rows' first derivatives in that model, at x − `step`.
        second: Their second derivatives in it.
        inflation: The greatest variance inflation factor of the active columns.
    """

    x: Array
    step: Array
    first: Array
    second: Array
    passes: Array
    inflation: Array


class Chord:
    """A solution on the working set that f has, and the quadratic model around it.

    It starts from x, where the rows have the derivatives `first` and `second`.
    """

    def __init__(self, f: Linear, x: Array, first: Array, second: Array) -> None:
        assert isinstance(f.loss, NumpyRowLoss)
        design, self._x = f.design, x
        self._f, self._loss = f, f.loss
        self._ridge: Array = 0
        step_work = 2 * design.product_work + design.overhead
        self._hessian_steps = 1 + design.gram_work(design.size, design.width) / step_work
        self._set_gradient(first)
        self._set_hessian(second)

    def _set_gradient(self, first: Array) -> None:
        self._centre, self._first = self._x, first
        self._g = self._f.design.gradient(first[:, None])[:, 0]

    def _set_hessian(self, second: Array) -> None:
        self._second, self.hessian = second, self._f.design.gram(second, len(second))
        self._inverse: ActiveInverse | None = None
        self._extra_steps = 0

    def _step(self, terms: Terms) -> float:
        """Minimises the model plus ψ, and gives the decrease."""
        x, g, ridge = self._x, self._g, 0 if terms.ridge is None else terms.ridge
        if terms.lower is not None:  # The bounds may have moved with the weight.
            x = x.clip(terms.lower, terms.upper)
            g = g + self.hessian @ (x - self._x)
        if self._inverse is None or (terms.ridge is not None and (ridge != self._ridge).any()):
            self._inverse, self._ridge = ActiveInverse(self.hessian, terms, x), ridge
        self._x, g, decrease = active_set.minimise(self._inverse, terms, x, g + ridge * x)
        self._g = g - ridge * self._x
        return decrease

    def solve(self, terms: Terms, enough: float, *, is_quadratic: bool) -> ChordSolution:
        """Steps until one gains no more than `enough`. It raises `LinAlgError` if none does."""
        last_gain, passes = np.inf, 0
        for _ in range(MAX_STEPS):
            if (gain := self._step(terms)) <= enough:
                assert self._inverse is not None
                step, inflation = self._x - self._centre, self._inverse.inflation().max()
                return ChordSolution(self._x, step, self._first, self._second, passes, inflation)
            if is_quadratic:  # The next step only makes up for the errors of the inverse.
                continue
            z, is_slow = (
                self._f.predictions(self._x[:, None]),
                not gain <= MAX_GAIN_RATIO * last_gain,
            )
            # A new Hessian is formed once the steps that it would have saved have cost as much.
            self._extra_steps += passes >= FRESH_STEPS
            if is_slow or (passes == 0 and self._extra_steps >= self._hessian_steps):
                _, first, second = self._loss.derivatives(z)
                self._set_hessian(second)
                last_gain = np.inf
            else:
                first, last_gain = self._loss.quick_first_derivatives(z), gain
            self._set_gradient(first[:, 0])
            passes += 1
        raise np.linalg.LinAlgError
