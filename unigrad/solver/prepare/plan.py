"""What shapes a solve's programs, besides the shapes of its arguments."""

import dataclasses
from typing import Any

import jax

from unigrad._capture.fingerprint import Fingerprint
from unigrad._capture.traced import Unkeyed, trace
from unigrad._tree import Tree
from unigrad.methods.uni_sgd import uni_sgd
from unigrad.oracles.linear_model import LinearModel
from unigrad.prox._base import Prox
from unigrad.solver.custom import MethodSolve
from unigrad.solver.default import DefaultSolve
from unigrad.solver.loop import Solve
from unigrad.solver.prepare.capture import without_functions
from unigrad.solver.prepare.frame import Frame, may_centre
from unigrad.solver.sources import OwnOracle, Whole, source_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """Two solves with equal plans, and arguments of the same outline, share their programs.

    Attributes:
        method: The user's, or None.
        batch_size: The user's, or None.
        fingerprint: What the user's method, own oracle and projections compute.
    """

    method: Unkeyed[Any]
    batch_size: int | None
    fingerprint: Fingerprint

    @property
    def lasts(self) -> bool:
        return self.fingerprint.lasts

    def has_frame(self, oracle: Any) -> bool:
        """A user's method works in the user's coordinates, which its settings are meant for."""
        return self.method.value is None and isinstance(oracle, LinearModel)

    def centres(self, oracle: Any, x: Tree) -> bool:
        return self.has_frame(oracle) and may_centre(oracle, x)

    def solve(self, oracle: Any, psi: Prox, x: Tree, key: jax.Array, frame: Frame | None) -> Solve:
        method = self.method.value
        source = source_of(oracle, key, x, frame if self.centres(oracle, x) else None)
        if method is None and source.exact:
            source = Whole(oracle, key) if source.ties_rows else source
            return DefaultSolve(source, psi, x, self.batch_size)
        return MethodSolve(source, psi, x, self.batch_size, uni_sgd() if method is None else method)


def make_plan(
    method: Any, batch_size: int | None, oracle: Any, psi: Prox, x: Tree, key: Any
) -> tuple[Plan, list[Prox]]:
    """The plan, and the ψ that the method was built with, if any."""
    plan = Plan(Unkeyed(method), batch_size, Fingerprint())
    own: list[Prox] = []
    if method is None and not without_functions(psi)[1] and not isinstance(oracle, OwnOracle):
        return plan, own

    def rehearse(oracle: Any, psi: Prox, x: Tree, key: jax.Array) -> Any:
        """Calls each of the user's functions once."""
        source = source_of(oracle, key, x, None)
        results = [psi._project(x)]
        if isinstance(oracle, OwnOracle):
            sample = oracle.sample(key, batch_size or 2)
            results += [source.evaluate(x), source.grad(x, sample), source.sample_value(x, sample)]
        if method is not None:
            outcome, proxes = MethodSolve(source, psi, x, batch_size, method).rehearse(x)
            results.append(outcome)
            own.extend(proxes)
        return results

    program, results = trace(rehearse, oracle, psi, x, key)
    fingerprint = Fingerprint(program, jax.tree.structure(results))
    return dataclasses.replace(plan, fingerprint=fingerprint), own
