"""Each heuristic of the default method, with the patches that switch it off."""

import jax.numpy as jnp

from unigrad.solver.metric import bends, linear, products
from unigrad.solver.strategies import cycle, epoch, epochs

HEURISTICS = {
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
