"""Each heuristic of the default algorithms, with the patches that switch it off."""

import jax.numpy as jnp

from unigrad.solver import algorithm
from unigrad.solver.newton import (
    augmented_lagrangian,
    descent,
    linear_model,
    prox_newton,
    subproblem,
)
from unigrad.solver.svrg import epoch, linear_hessian, probed_hessian, restarts

OF_EPOCHS = {
    "a dense preconditioner": [
        (linear_hessian, "DENSE_SMOOTH", 0),
        (linear_hessian, "DENSE_COMPOSITE", 0),
        (probed_hessian, "DENSE_COMPOSITE", 0),
    ],
    "a joint preconditioner": [(linear_hessian, "MAX_JOINT", 0)],
    "damping a dense preconditioner": [(linear_hessian, "DENSE_DAMPING", 1)],
    "damping a diagonal": [(linear_hessian, "DIAGONAL_DAMPING", 1)],
    "regularising a sampled matrix": [
        (linear_hessian, "for_missed_rows", lambda X, _, squares: 0 * squares)
    ],
    "the curvature of kinks": [(linear_hessian, "with_kinks", lambda *arguments: arguments[4])],
    "fading the curvature floor of saturated rows": [
        (linear_hessian, "floor_weight", jnp.ones_like)
    ],
    "drawing rows by curvature": [(linear_hessian, "BY_CURVATURE", 0)],
    "drawing rows by leverage": [(linear_hessian, "BY_LEVERAGE", 0)],
    "drawing a row once a batch at most": [
        (linear_hessian, "once_a_batch", lambda probabilities, _: probabilities)
    ],
    "momentum within an epoch": [(epoch, "MIN_RELAXATION", 1)],
    "ending an epoch on the kinks of ψ": [(epoch, "last_prox_step", lambda _, x, *rest: x)],
    "restarting when the residual has fallen": [(restarts, "RESIDUAL_DROP", jnp.inf)],
    "a ceiling on the distance estimate": [(restarts.Cycle, "ceiling", lambda _: jnp.inf)],
    "giving up a far start": [
        (algorithm.Algorithm, "gives_up", lambda _, F, at_0: ~jnp.isfinite(F))
    ],
}
OF_CURVES = {
    "several steps with one matrix": [(descent, "STALE_FROM", -1)],
    "a rough sample while the curvature changes": [(linear_model, "ROUGH_SHARE", 1)],
    "damping the first Newton steps": [(prox_newton, "FIRST_DAMPING", 0)],
}
OF_WIDE = {
    "damping a diagonal by the ridge": [(subproblem, "RIDGE_DAMPING", 1)],
    "damping saturated rows": [(linear_model, "of_saturated_rows", lambda *_: 0)],
    "pivots for a small subproblem": [(subproblem, "MAX_PIVOTED", 0)],
}
OF_KINKS = {
    "redistributing the draws at kinks": [(linear_model, "REDISTRIBUTIONS", 0)],
    "damping after the multipliers move": [(augmented_lagrangian, "DAMPING_AFTER_UPDATE", 0)],
}
HEURISTICS = OF_EPOCHS | OF_CURVES | OF_WIDE | OF_KINKS
