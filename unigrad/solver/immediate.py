"""Running an algorithm at once on NumPy, between arguments and results that are JAX's."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._tree import Array, Tree
from unigrad.solver.algorithm import Algorithm
from unigrad.solver.backends import NumpyBackend
from unigrad.solver.model.float64 import widened
from unigrad.solver.result import Result, Status
from unigrad.solver.state import SolverState, check_lasting


class NumpyRunner:
    """A `Runner`. Its states are NumPy's, in float64, until `result` makes JAX arrays of them.

    JAX may be unable to hold a float64. So the state that a user gets has the work twice: rounded,
    in the structure that XLA's state has, and exactly, as the 32-bit words of its float64 numbers.
    """

    reads_a_disk = False
    first_iterations = 1

    def __init__(self, algorithm: Algorithm) -> None:
        assert isinstance(algorithm.backend, NumpyBackend)
        self._algorithm, self._backend = algorithm, algorithm.backend
        self._passes_dtype = jnp.result_type(float)
        # The words begin with a header. If it differs, they are of another problem or algorithm.
        algorithm_tag = sum(type(algorithm).__name__.encode())
        self._header = [algorithm_tag, algorithm.size, algorithm.linear is None]

    def start(self, x: Tree, key: Array, budget: Array) -> SolverState:
        with self._backend.in_use():
            return self._algorithm.start(*jax.tree.map(widened, (x, key, budget)))

    def resume(self, state: SolverState, budget: Array) -> SolverState:
        check_lasting(state, method=None)
        words, is_of_xla = state.work.float64_words, bool(state.work.arrays_are_exact)
        state = jax.tree.map(
            widened, state.with_work(arrays_are_exact=np.False_, float64_words=None)
        )
        if words is not None and not is_of_xla:
            state = self._from_words(state, np.ascontiguousarray(words))
        with self._backend.in_use():
            return self._algorithm.resume(state, widened(budget))

    def advance(self, state: SolverState, tol: Array, iterations: int) -> tuple[SolverState, bool]:
        with self._backend.in_use():
            progress = self._algorithm.run(state, widened(tol), iterations)
            if progress.search_is_due:
                return self._algorithm.search(progress.state), True
            return progress.state, progress.goes_on

    def needs_epochs(self, state: SolverState) -> bool:
        """Whether Newton's method has stalled on unforeseen kinks, with budget to spare."""
        with self._backend.in_use():
            has_stalled = state.status == Status.STALLED and state.passes < state.budget
            return bool(has_stalled) and self._algorithm.has_misjudged_loss(state)

    def result(self, state: SolverState, tol: Array, *, keeps_state: bool = True) -> Result:
        """Unless it `keeps_state`, the result has no state, and its arrays stay NumPy's."""
        with self._backend.in_use():
            result = self._algorithm.finish(state, widened(tol))
            if keeps_state:
                state = state._replace(best=result.params, best_value=result.value)
                words = self._words(state)
                state = rounded(state, self._backend.result_dtype, self._passes_dtype)
                state = state.with_work(arrays_are_exact=np.False_, float64_words=words)
            result = rounded(result, self._backend.result_dtype, self._passes_dtype)
        result = dataclasses.replace(result, state=state if keeps_state else None)
        return jax.device_put(result) if keeps_state else result

    def _words(self, state: SolverState) -> np.ndarray:
        leaves = self._header, *jax.tree.leaves((state.passes, state.work))
        return np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=np.float64).view(np.uint32)

    def _from_words(self, state: SolverState, words: np.ndarray) -> SolverState:
        leaves, structure = jax.tree.flatten((state.passes, state.work))
        edges = np.cumsum([len(self._header), *(np.size(leaf) for leaf in leaves)])
        if len(words) != 2 * edges[-1]:
            return state
        header, *parts, _ = np.split(words.view(np.float64), edges)
        if not np.array_equal(header, self._header):
            return state
        exact = (
            part.reshape(np.shape(a)).astype(a.dtype) for part, a in zip(parts, leaves, strict=True)
        )
        passes, work = jax.tree.unflatten(structure, exact)
        return state._replace(passes=passes, work=work)


def rounded(tree: Tree, dtype: np.dtype, passes_dtype: np.dtype) -> Tree:
    """A result or a state, in new arrays of the dtypes that XLA would have given."""

    def cast(leaf: Tree, dtype: np.dtype = dtype) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": dtype, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype))

    new, counts = jax.tree.map(cast, tree), {"passes": cast(tree.passes, passes_dtype)}
    counts["history"] = new.history._replace(passes=cast(tree.history.passes, passes_dtype))
    if isinstance(tree, SolverState):
        return new._replace(budget=cast(tree.budget, passes_dtype), **counts)
    return dataclasses.replace(new, **counts)
