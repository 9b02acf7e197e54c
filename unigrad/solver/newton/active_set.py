"""A primal active-set method, for a quadratic plus ψ that has few active coefficients to find.

Each coefficient is confined to the interval, on one side of zero and within its bounds, on which ψ
is smooth. That leaves a quadratic with bounds. Newton steps solve it on the active set, and each
ends where a coefficient reaches the end of its interval (Osborne, Presnell and Turlach, A new
approach to variable selection in least squares problems, 2000).

The inverse of the active block is kept, and is updated as coefficients enter and leave. That loses
digits which a new factor would keep, so its callers check the result. It is for NumPy and one
output, and its vectors have one axis.
"""

import numpy as np

from unigrad.prox.protocol import Terms
from unigrad.solver.backends import or_one

JITTER = 1e-11  # This share of the diagonal keeps a singular block from spoiling the inverse.
PIVOTS_PER_COLUMN, MIN_PIVOTS = 2, 100  # More than these mean that rounding has made it cycle.
# An update that removes so large a variance inflation has cancelled too many digits.
MAX_REMOVED_INFLATION = 1e6


class ActiveInverse:
    """The inverse of the active block of a Hessian plus the ridge. The other entries are zero."""

    _inverse: np.ndarray
    _active: np.ndarray

    def __init__(self, hessian: np.ndarray, terms: Terms, x: np.ndarray) -> None:
        self.matrix = hessian.copy()
        ridge = 0 if terms.ridge is None else terms.ridge
        np.fill_diagonal(self.matrix, or_one(hessian.diagonal() + ridge))
        self.scales, (low, high, _) = self.matrix.diagonal() ** -0.5, _intervals(terms, x, x)
        self._invert((low < x) & (x < high))

    def solve(self, active: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The solution on the `active` block. It is zero elsewhere."""
        if len(changed := (active != self._active).nonzero()[0]):
            leaving, entering = changed[self._active[changed]], changed[active[changed]]
            if len(leaving) and not self.inflation()[leaving].max() <= MAX_REMOVED_INFLATION:
                self._invert(active)
            else:
                self._remove(leaving)
                self._add(entering)
                self._active = active
        return self._inverse @ b

    def inflation(self) -> np.ndarray:
        """The variance inflation factors. The greatest is about the condition number."""
        return abs(self._inverse.diagonal()) * self.matrix.diagonal()

    def _block(self, rows: np.ndarray) -> np.ndarray:
        block = self.matrix.take(rows, 0).take(rows, 1)
        block.flat[:: len(rows) + 1] *= 1 + JITTER
        return block

    def _invert(self, active: np.ndarray) -> None:
        rows = active.nonzero()[0]
        self._inverse, strip = np.zeros_like(self.matrix), np.zeros((len(rows), len(active)))
        strip[:, rows] = np.linalg.inv(self._block(rows))
        self._inverse[rows], self._active = strip, active

    def _remove(self, rows: np.ndarray) -> None:
        """The inverse of a smaller block is a Schur complement in that of the larger one."""
        if len(rows):
            strip = self._inverse[rows]
            self._inverse -= np.dot(strip.T, _solved(strip[:, rows], strip))
            self._inverse[rows] = self._inverse[:, rows] = 0

    def _add(self, rows: np.ndarray) -> None:
        """This is the formula for the inverse of a bordered matrix."""
        if len(rows):
            border = self.matrix[rows]
            strip = border @ self._inverse
            schur = self._block(rows) - strip @ border.T
            strip[np.arange(len(rows)), rows] = -1
            self._inverse += np.dot(strip.T, _solved(schur, strip))


def _solved(matrix: np.ndarray, b: np.ndarray) -> np.ndarray:
    return b / matrix if len(matrix) == 1 else np.linalg.inv(matrix) @ b


def _intervals(terms: Terms, x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, ...]:
    """The ends of each coefficient's interval, and the slope of the L1 term there.

    A coefficient at zero takes the side that −g is on.
    """
    low, high = (-np.inf, np.inf) if terms.lower is None else (terms.lower, terms.upper)
    slope = np.copysign(0 if terms.l1 is None else terms.l1, np.where(x, x, -g))
    low = np.where(slope > 0, np.maximum(low, 0), low)
    return low, np.where(slope < 0, np.minimum(high, 0), high), slope


def minimise(
    inverse: ActiveInverse, terms: Terms, x: np.ndarray, g: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Minimises ⟨g, s⟩ + ⟨s, H·s⟩/2 + Σ l1·|x + s| over the step s, within the bounds.

    H is the `inverse`'s matrix, and it and g include any ridge. This returns x + s, the gradient
    g + H·s, and the decrease. It raises `LinAlgError` if it fails.
    """
    # Ever more coefficients enter at once, until that makes some leave.
    decrease, is_stationary, count = 0.0, False, 1
    for _ in range(PIVOTS_PER_COLUMN * len(x) + MIN_PIVOTS):
        low, high, slope = _intervals(terms, x, g)
        descent, can_fall, can_rise = -(g + slope), low < x, x < high
        active = can_fall & can_rise
        if is_stationary:  # The greatest violators of the KKT conditions enter.
            entering = (np.where(descent > 0, can_rise, can_fall) & ~active).nonzero()[0]
            if len(entering):
                entering = _greatest(entering, count, abs(descent) * inverse.scales, active)
            while len(entering):
                is_chosen = active.copy()
                is_chosen[entering] = True
                step = inverse.solve(is_chosen, descent)
                if (is_inwards := step[entering] * descent[entering] > 0).all():
                    break
                # The moves of the others would push some outwards.
                entering = entering[is_inwards]
            else:
                return x, g, decrease
            count = 2 * len(entering)
        else:
            step = inverse.solve(active, descent)

        full = x + step
        new, length = np.minimum(np.maximum(full, low), high), 1.0
        cut = (new != full).nonzero()[0]
        if not (is_stationary := not len(cut)):  # The step ends at the first breakpoint.
            lengths = (new[cut] - x[cut]) / step[cut]
            first, length = cut[lengths.argmin()], lengths.min()
            end, new = new[first], np.minimum(np.maximum(x + length * step, low), high)
            new[first], count = end, max(count // 2, 1)
        decrease += length * (1 - length / 2) * (descent @ step)
        x, g = new, g + inverse.matrix @ (new - x)
    raise np.linalg.LinAlgError


def _greatest(
    candidates: np.ndarray, count: int, violations: np.ndarray, active: np.ndarray
) -> np.ndarray:
    """What is left in the active set is error, by which a duplicate column would seem to enter."""
    greatest = candidates[np.argsort(-violations[candidates])[:count]]
    return greatest[violations[greatest] > 2 * violations.max(where=active, initial=0)]
