"""Running a solve in stretches, so that it can show progress and be interrupted."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from unigrad._tree import Array
from unigrad.solver.result import Result
from unigrad.solver.run import loop
from unigrad.solver.run.blas import one_blas_thread
from unigrad.solver.run.programs import Programs
from unigrad.solver.state import SolverState

_STRETCH_SECONDS = 0.25
_FIRST_ROUNDS, _MOST_GROWTH = 2, 16  # the first rounds may be far quicker than later ones
_QUICK_ENTRIES = 2**23  # of data, that rounds go through in much less than a stretch


def in_stretches(
    programs: Programs, state: SolverState, tol: Array, *, progress: bool, unit: str
) -> Result:
    """Runs the solve to its end, for a fraction of a second at a time."""

    def so_far() -> SolverState:
        return programs.result(state._replace(budget=state.passes), tol).state

    rounds, more = max(_FIRST_ROUNDS, min(_QUICK_ENTRIES // programs.entries, _MOST_GROWTH)), True
    rounds = 1 if programs.reads_a_disk else rounds
    blas = one_blas_thread if programs.plan.takes_newton_steps else contextlib.nullcontext
    with resumable(programs, so_far):
        with _bar(state, unit) if progress else contextlib.nullcontext() as bar:
            while more:
                start = time.perf_counter()
                with blas():
                    following, flags = programs(loop.stretch, state, tol, np.int32(rounds))
                    (more, is_due), state = np.asarray(flags), following
                seconds = time.perf_counter() - start
                if is_due:
                    state, more = programs(loop.searched, state), True
                if bar is not None:
                    best = float(state.work.watch.best_value)
                    bar.set_postfix(objective=f"{best:.8g}", refresh=False)
                    bar.update(float(state.passes) - bar.n)
                if jax.process_count() == 1:  # processes must agree, so none may go by its clock
                    pace = min(_STRETCH_SECONDS / seconds, _MOST_GROWTH)
                    rounds = min(max(int(rounds * pace), 1), 2**30)
        return programs.result(state, tol)


@contextlib.contextmanager
def resumable(programs: Programs, state: Callable[[], SolverState | None]) -> Iterator[None]:
    """An interrupt, or a read that fails, gets the `state()` to go on from."""
    try:
        yield
    except (KeyboardInterrupt, OSError, ValueError) as stop:
        if isinstance(stop, KeyboardInterrupt) or programs.reads_a_disk:
            vars(stop)["state"] = state()
            stop.add_note("To go on, pass this exception's `state` to minimize.")
        raise


def _bar(state: SolverState, unit: str) -> Any:
    layout = "{bar} {n:.0f}/{total:.0f} " + unit + " [{elapsed}{postfix}]"
    return new_bar(total=float(state.budget), initial=float(state.passes), bar_format=layout)


def new_bar(**settings: object) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm. Install it: pip install tqdm") from error
    return tqdm(**settings)
