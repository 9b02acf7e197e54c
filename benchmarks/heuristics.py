"""Each heuristic of the default method, with the patches that switch it off."""

import jax.numpy as jnp

from unigrad.solver.metric import bends, linear, products
from unigrad.solver.newton import advance, descent, gram
from unigrad.solver.prepare import choice
from unigrad.solver.strategies import cycle, epoch, epochs, multipliers

OF_EPOCHS = {
    "a dense metric": [
        (linear, "DENSE_SMOOTH", 0),
        (linear, "DENSE_COMPOSITE", 0),
        (products, "DENSE_COMPOSITE", 0),
    ],
    "damping a dense metric": [(linear, "DENSE_DAMPING", 1)],
    "damping a diagonal": [(linear, "DIAGONAL_DAMPING", 1)],
    "padding a sampled metric": [(linear, "for_missed_rows", lambda X, _, squares: 0 * squares)],
    "the curvature of kinks": [(bends, "with_kinks", lambda *arguments: arguments[4])],
    "fading the caution on fitted rows": [(bends, "caution", jnp.ones_like)],
    "drawing rows by curvature": [(linear, "BY_CURVATURE", 0)],
    "drawing rows by leverage": [(linear, "BY_LEVERAGE", 0)],
    "drawing a row once a batch at most": [(linear, "once_a_batch", lambda chances, _: chances)],
    "waiting for a restart to measure": [(epochs, "waiting_for_a_restart", lambda s, *rest: s)],
    "momentum within an epoch": [(epoch, "LEAST_PACE", 1)],
    "ending an epoch on the kinks of ψ": [(epoch, "onto_the_kinks", lambda _, x, *rest: x)],
    "restarting when the residual has fallen": [(cycle, "RESIDUAL_DROP", jnp.inf)],
    "restarting when F has risen": [(cycle, "has_overshot", lambda *values: jnp.array(False))],
    "a ceiling on the distance estimate": [(cycle.Cycle, "ceiling", lambda _: jnp.inf)],
    "giving up a far start": [(epochs.Epochs, "abandons", lambda _, F, at_0: ~jnp.isfinite(F))],
}
OF_CURVES = {
    "several steps with one matrix": [(descent, "_STALE", -1)],
    "a rough sample while the curvature changes": [(advance, "ROUGH_SHARE", 1)],
    "padding a rough sample": [(advance, "_for_missed_rows", lambda _, usual: 0 * usual)],
    "summing a large matrix in float32": [(gram, "FLOAT32_FROM", jnp.inf)],
    "damping the first Newton steps": [(choice, "CURVED", advance.CURVED._replace(damping=0))],
}
OF_KINKS = {
    "damping after the multipliers move": [(multipliers, "_CAUTION", 0)],
    "padding where few rows bend": [(choice, "KINKED", advance.KINKED._replace(padding=0))],
    "a limit on the rows near kinks": [(advance, "_KINKS_A_COLUMN", 16)],
}
HEURISTICS = OF_EPOCHS | OF_CURVES | OF_KINKS
