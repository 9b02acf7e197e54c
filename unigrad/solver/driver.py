"""Running a solve in chunks of iterations, so that it can show progress and be interrupted."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax

from unigrad._tree import Array, Tree
from unigrad.solver.result import Result
from unigrad.solver.state import SolverState

CHUNK_SECONDS = 0.25
MAX_CHUNK_GROWTH = 16  # The first iterations may be far quicker than later ones.


class Runner(Protocol):
    """An `Algorithm` on its backend. Its first chunk takes `first_iterations`."""

    reads_a_disk: bool
    first_iterations: int

    def start(self, x: Tree, key: Array, budget: Array) -> SolverState:
        """The state before the first iteration."""

    def resume(self, state: SolverState, budget: Array) -> SolverState:
        """The state to go on from, given a result's state that either backend made."""

    def advance(self, state: SolverState, tol: Array, iterations: int) -> tuple[SolverState, bool]:
        """Takes at most so many iterations, and tells whether more are to come."""

    def result(self, state: SolverState, tol: Array) -> Result:
        """The result of ending here, with a state from which to go on."""


def in_chunks(
    runner: Runner, state: SolverState, tol: Array, *, progress: bool, unit: str
) -> SolverState:
    """Runs the solve to its end, for a fraction of a second at a time."""

    def so_far() -> SolverState:
        return runner.result(state._replace(budget=state.passes), tol).state

    iterations, goes_on = runner.first_iterations, True
    with (
        resumable(runner, so_far),
        _bar(state, unit) if progress else contextlib.nullcontext() as bar,
    ):
        while goes_on:
            start = time.perf_counter()
            state, goes_on = runner.advance(state, tol, iterations)
            seconds = time.perf_counter() - start
            if bar is not None:
                best = float(state.work.monitor.best_value)
                bar.set_postfix(objective=f"{best:.8g}", refresh=False)
                bar.update(float(state.passes) - bar.n)
            if jax.process_count() == 1:  # Processes must agree, so none may go by its own clock.
                growth = min(CHUNK_SECONDS / seconds, MAX_CHUNK_GROWTH)
                iterations = min(max(int(iterations * growth), 1), 2**30)
    return state


@contextlib.contextmanager
def resumable(runner: Runner, state: Callable[[], SolverState | None]) -> Iterator[None]:
    """Attaches `state()` to an interrupt or a failed read, so that the user can go on."""
    try:
        yield
    except (KeyboardInterrupt, OSError, ValueError) as stop:
        if isinstance(stop, KeyboardInterrupt) or runner.reads_a_disk:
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
