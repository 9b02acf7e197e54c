"""Running a solve in stretches, so that it can show progress and be interrupted."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from unigrad.solver.loop import SolverState

_STRETCH_SECONDS = 0.25


def in_stretches(
    run: Callable[[SolverState, Any], Any],
    search: Callable[[SolverState], SolverState],
    state: SolverState,
    *,
    progress: bool,
    unit: str,
) -> SolverState:
    """Calls `run(state, rounds)` until the solve ends, for a fraction of a second at a time."""
    rounds, more = 2, True
    with _bar(state, unit) if progress else contextlib.nullcontext() as bar:
        try:
            while more:
                start = time.perf_counter()
                following, flags = run(state, np.int32(rounds))
                (more, is_due), state = np.asarray(flags), following
                seconds = time.perf_counter() - start
                if is_due:
                    state, more = search(state), True
                if bar is not None:
                    bar.set_postfix(objective=f"{float(state.watch.best_value):.8g}", refresh=False)
                    bar.update(float(state.passes) - bar.n)
                if jax.process_count() == 1:  # processes must agree, so none may go by its clock
                    pace = _STRETCH_SECONDS / seconds
                    rounds = min(max(int(rounds * min(pace, 16)), 1), 2**30)
        except KeyboardInterrupt as interrupt:
            interrupt.state = state._replace(budget=state.passes)  # type: ignore[attr-defined]
            interrupt.add_note("To go on, pass this exception's `state` to minimize.")
            raise
    return state


def _bar(state: SolverState, unit: str) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm. Install it: pip install tqdm") from error
    layout = "{bar} {n:.0f}/{total:.0f} " + unit + " [{elapsed}{postfix}]"
    return tqdm(total=float(state.budget), initial=float(state.passes), bar_format=layout)
