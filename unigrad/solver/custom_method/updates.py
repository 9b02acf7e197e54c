"""Calling a user's transformation: what it needs, and what one update costs."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from unigrad import _counters, _tree, states
from unigrad._contract import MOST_SAMPLES, Handoff
from unigrad._derivatives import moving_like
from unigrad._needs import HasNeeds, Needs, Remembers
from unigrad._tree import Tree
from unigrad.oracles._linear_rows import tabulated
from unigrad.prox._base import Zero
from unigrad.prox.protocol import Psi
from unigrad.solver.problem import Method
from unigrad.solver.svrg.sampling import RowSource, Source

_BATCH_SIZE = 32
# Optax's states cannot speak for themselves.
_NEED_EXACT_GRADIENTS = optax.ScaleByLBFGSState
_LINE_SEARCHES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)


@dataclasses.dataclass(frozen=True)
class Updates:
    """How a method is to be called: the `needs` of all its links together, and its batch."""

    needs: Needs
    batch_size: int

    @classmethod
    def planned(cls, source: Source, method: Method, x: Tree, batch_size: int | None) -> "Updates":
        outline = jax.eval_shape(lambda x: first_state(source, method, x), x)
        states.refuse_accumulated_oracles(outline)
        each = [link.needs() for link in states.find(outline, HasNeeds)]
        of_optax = Needs(exact_gradients=bool(states.find(outline, _NEED_EXACT_GRADIENTS)))
        needs = Needs(*map(any, zip(of_optax, *each, strict=True)))
        if batch_size is None:
            takes_all = source.ties_rows or (source.is_exact and needs.exact_gradients)
            batch_size = source.size if takes_all else _BATCH_SIZE
        return cls(needs, min(batch_size, source.size) if source.is_exact else batch_size)

    def update(
        self,
        source: Source,
        method: Method,
        x: Tree,
        opt_state: Tree,
        updates: jax.Array,
        handoff: Handoff,
    ) -> tuple[Tree, Tree, jax.Array]:
        """The step after a tally of `updates`, the next state, and the examples evaluated."""
        oracle, draws = source.oracle, self.needs.own_draws
        is_whole = source.is_exact and self.batch_size == source.size
        if is_whole and isinstance(source, RowSource):
            sample, seen = jnp.arange(source.size), None
        else:
            key = jax.random.fold_in(jax.random.fold_in(source.key, updates[1]), updates[0])
            sample = source.sample(key, updates[0], self.batch_size)
            seen = None if is_whole and not self.needs.the_sample else sample

        # Optax's line searches refuse keywords that this function does not name.
        def value_fn(
            x: Tree, oracle: object = None, sample: object = None, unigrad: object = None
        ) -> jax.Array:
            still = jax.lax.stop_gradient(x)  # an oracle's `value` need have no derivative
            tangent = _tree.dot(source.grad(still, seen), x)
            return moving_like(source.sample_value(still, seen), tangent)

        g = _tree.wide_zeros(x) if draws else source.grad(x, seen)
        keywords = {"oracle": oracle, "sample": sample, "unigrad": handoff}
        keywords |= {"value": source.sample_value(x, seen), "grad": g, "value_fn": value_fn}
        step, following = optax.with_extra_args_support(method).update(g, opt_state, x, **keywords)

        searches = states.find(following, _LINE_SEARCHES)
        gradients = (not draws) + sum(s.info.num_linesearch_steps for s in searches)
        before, after = map(states.oracle_callers, (opt_state, following))
        fetched = sum(b.samples[0] - a.samples[0] for a, b in zip(before, after, strict=True))
        cost = jnp.uint32(gradients * self.batch_size) + jnp.uint32(fetched)
        return step, _tree.cast_like(following, opt_state), cost

    def rehearse(self, source: Source, method: Method, psi: Psi, x: Tree) -> tuple[Tree, list[Psi]]:
        """The first update; and the method's own ψ, if it can take over `psi`."""
        first = first_state(source, method, x)
        handoff = Handoff(psi, jnp.int32(MOST_SAMPLES), not states.has_later_links(first))
        outcome = first, self.update(source, method, x, first, _counters.new_tally(), handoff)
        return outcome, _own_proxes(handoff, first)


def first_state(source: Source, method: Method, x: Tree) -> Tree:
    """With a linear model's derivatives in place of gradients, where it remembers some."""
    state, model = method.init(x), tabulated(source.oracle)
    if model is None:
        return state

    def remembers(node: object) -> bool:
        return isinstance(node, Remembers)

    return jax.tree.map(
        lambda node: node.with_derivatives(model.new_table(x)) if remembers(node) else node,
        state,
        is_leaf=remembers,
    )


def _own_proxes(handoff: Handoff, opt_state: Tree) -> list[Psi]:
    own = [prox for prox, _ in handoff.heard if not isinstance(prox, Zero)]
    if isinstance(handoff.prox, Zero) and not own:
        return []
    if not handoff.heard:
        raise ValueError(
            "This `method` cannot apply `prox`: it has no proximal step. Use one of unigrad's, "
            "such as uni_sgd or adalvr, or put the penalty into the loss."
        )
    if len(handoff.heard) > 1 or handoff.heard[0][1]:
        raise ValueError(
            "`prox` needs one `method` for all parameters, not optax.partition, optax.masked "
            "or a chain of methods. Use prox.per_leaf, with prox.frozen() for fixed leaves."
        )
    if states.has_later_links(opt_state):
        raise ValueError(
            "`method` changes the update after the proximal step, which breaks `prox`. Put "
            "the unigrad method last in optax.chain."
        )
    return own
