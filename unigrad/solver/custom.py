"""A solve with the user's own transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad import _counters, _tree, states
from unigrad._contract import MOST_SAMPLES, Handoff
from unigrad._control import select, when
from unigrad._tree import Tree
from unigrad.estimators.saga import SagaState, has_compact_table
from unigrad.estimators.svrg import Snapshot
from unigrad.methods._universal import Walk
from unigrad.methods.adangd import AdaNgdState, ScAdaNgdState
from unigrad.methods.lazy_sgd import LazySgdState
from unigrad.methods.scsg import ScsgState
from unigrad.methods.ugm import UfgmState, UgmState
from unigrad.oracles._rows import RowOracle
from unigrad.prox._base import Prox, Zero
from unigrad.prox._geometry import Geometry
from unigrad.solver.judge import stopping
from unigrad.solver.loop import Solve, SolverState
from unigrad.solver.result import Status
from unigrad.solver.sources import Source

_BATCH_SIZE = 32
_NEED_EXACT_GRADIENTS = (UgmState, UfgmState, AdaNgdState, ScAdaNgdState, optax.ScaleByLBFGSState)
_LINE_SEARCHES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)


class Run(NamedTuple):
    """The user's method under way.

    Attributes:
        params: Where it wants its next gradient.
        opt_state: Its state.
        updates: Their number, in two words.
        dearest: The most passes that one of them has cost.
        left: The passes to go before this round ends.
        next_check: The passes at which the next check is due.
        value: F at `eval_params`.
        idle: Whether the method has stopped drawing samples.
    """

    params: Tree
    opt_state: Any
    updates: jax.Array
    dearest: jax.Array
    left: jax.Array
    next_check: jax.Array
    value: jax.Array
    idle: jax.Array


class MethodSolve(Solve):
    """A round is some updates and a value. A check costs a pass, so few rounds have one."""

    def __init__(
        self, source: Source, psi: Prox, x: Tree, batch_size: int | None, method: Any
    ) -> None:
        super().__init__(source, psi, x)
        self.method = optax.with_extra_args_support(method)
        outline = jax.eval_shape(self._init, x)
        states.refuse_accumulated_oracles(outline)
        self.draws = bool(states.find(outline, (ScsgState, LazySgdState)))
        self.corrects = bool(states.find(outline, (SagaState, Snapshot)))
        if batch_size is None:
            exact = source.exact and states.find(outline, _NEED_EXACT_GRADIENTS)
            batch_size = source.size if exact or source.ties_rows else _BATCH_SIZE
        self.batch_size = min(batch_size, source.size) if source.exact else batch_size

    def _init(self, x: Tree) -> Any:
        """The method's first state, with a linear model's derivatives in place of gradients."""
        oracle = self.source.oracle

        def compact(node: Any) -> Any:
            if isinstance(node, SagaState):
                return node._replace(table=None, derivatives=oracle._new_table(x))
            return node._replace(derivatives=oracle._new_table(x)) if is_memory(node) else node

        def is_memory(node: Any) -> bool:
            return isinstance(node, SagaState | Snapshot)

        state = self.method.init(x)
        return (
            jax.tree.map(compact, state, is_leaf=is_memory) if has_compact_table(oracle) else state
        )

    def _update(self, x: Tree, opt_state: Any, key: jax.Array, handoff: Handoff) -> Any:
        """One update: the step, the next state, and the examples evaluated for it."""
        source, oracle = self.source, self.source.oracle
        whole = source.exact and self.batch_size == source.size
        if whole and isinstance(oracle, RowOracle):
            sample = jnp.arange(source.size)
        else:
            sample = oracle.sample(key, self.batch_size)
        # A correction has to see the very sample that the gradient was taken on.
        seen = None if whole and (isinstance(oracle, RowOracle) or not self.corrects) else sample

        @jax.custom_jvp
        def value(x: Tree) -> jax.Array:
            return source.sample_value(x, seen)

        value.defjvp(lambda xs, dxs: (value(*xs), _tree.dot(source.grad(xs[0], seen), dxs[0])))

        # Optax's line searches refuse keywords that this function does not name.
        def value_fn(x: Tree, oracle: Any = None, sample: Any = None, unigrad: Any = None) -> Any:
            return value(x)

        g = _tree.wide_zeros(x) if self.draws else source.grad(x, seen)
        keywords = {"oracle": oracle, "sample": sample, "unigrad": handoff}
        keywords |= {"value": value_fn(x), "grad": g, "value_fn": value_fn}
        step, following = self.method.update(g, opt_state, x, **keywords)

        searches = states.find(following, _LINE_SEARCHES)
        gradients = (not self.draws) + sum(s.info.num_linesearch_steps for s in searches)
        before, after = (states.find(s, states.ORACLE_STATES) for s in (opt_state, following))
        fetched = sum(b.samples[0] - a.samples[0] for a, b in zip(before, after, strict=True))
        cost = jnp.uint32(gradients * self.batch_size) + jnp.uint32(fetched)
        return step, _tree.cast_like(following, opt_state), cost

    def rehearse(self, x: Tree) -> tuple[Any, list[Prox]]:
        """The first update; and the method's own ψ, if it can take over `psi`."""
        handoff, first = Handoff(self.psi, jnp.int32(MOST_SAMPLES)), self._init(x)
        outcome = first, self._update(x, first, self.source.key, handoff)
        return outcome, self._own_proxes(handoff, first)

    def _own_proxes(self, handoff: Handoff, opt_state: Any) -> list[Prox]:
        own = [prox for prox, _ in handoff.heard if not isinstance(prox, Zero)]
        if isinstance(self.psi, Zero) and not own:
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

    def begin(self, x: Tree, budget: jax.Array) -> SolverState:
        state = super().begin(x, budget)
        x, zero, unit = state.point.params, state.passes, self.source.pass_cost
        value = self.objective(x)
        first = (0 if self.draws else self.batch_size) / self.source.size
        run = Run(
            params=x,
            opt_state=self._init(x),
            updates=_counters.new_tally(),
            dearest=zero + first + (self.corrects and first + 1),
            left=zero + unit / 16,
            next_check=zero + 4 * unit,
            value=value,
            idle=jnp.array(False),
        )
        watch = state.watch._replace(start_value=value, best_value=value, lowest=value)
        status = jnp.where(jnp.isfinite(value), state.status, Status.NOT_FINITE)
        return state._replace(method=run, watch=watch, status=status).with_record(value)

    def reopened(self, state: SolverState) -> SolverState:
        return super().reopened(state)._replace(method=state.method._replace(idle=jnp.array(False)))

    def _check_cost(self, state: SolverState) -> tuple[jax.Array, jax.Array]:
        """Whether the next check measures the metric, and what it costs."""
        due = (state.passes >= 3 * state.measured.passes) | self.metric_is_needed(state)
        return due, self.source.pass_cost + jnp.where(due, self.measuring_cost(state)[1], 0)

    def _check_is_due(self, state: SolverState) -> jax.Array:
        return (state.passes >= state.method.next_check) & (state.method.left <= 0)

    def affords_round(self, state: SolverState) -> jax.Array:
        run = state.method
        cost = jnp.where(self._check_is_due(state), self._check_cost(state)[1], run.dearest)
        return (cost <= self.room(state)) & (self.room(state) > 0) & ~run.idle

    def round(self, state: SolverState, tol: jax.Array) -> SolverState:
        # A round that the budget cuts short is taken up again, so that resuming changes nothing.
        checking = self._check_is_due(state)
        state = self._stepped(state, ~checking)
        run, watch = state.method, state.watch
        x = _solution(run)
        value = self.objective(x)
        better = (run.left <= 0) & (value < watch.lowest)
        watch = select(better, watch._replace(best=x, best_value=value, lowest=value), watch)
        status = jnp.where(jnp.isfinite(value), state.status, Status.NOT_FINITE)
        state = state._replace(method=run._replace(value=value), watch=watch, status=status)
        light = state._replace(method=None, history=None)  # type: ignore[arg-type]
        light = when(checking, lambda: self._checked(light, x, tol), light)
        gap = jnp.maximum(4 * self.source.pass_cost, 0.15 * light.passes)
        run = state.method._replace(
            next_check=jnp.where(checking, light.passes + gap, run.next_check)
        )
        state = light._replace(method=run, history=state.history)
        held = checking & (self._gap_in_ball(state) <= state.watch.goal) & (tol > 0)
        status = jnp.where(held & self._is_held(state), Status.HELD_BY_DIAMETER, state.status)
        return state._replace(status=status).with_record(value)

    def _stepped(self, state: SolverState, active: jax.Array) -> SolverState:
        run, size, unit = state.method, self.source.size, self.source.pass_cost
        length = jnp.maximum(jnp.minimum(state.passes, unit), 0.02 * state.passes)
        left = jnp.where(active & (run.left <= 0), length, run.left)
        room = self.room(state)

        def passes(spent: jax.Array) -> jax.Array:
            return (_counters.read(spent) / size).astype(room.dtype)

        def goes_on(carry: Any) -> jax.Array:
            run, spent, finite = carry
            affordable = passes(spent) + run.dearest <= room
            return active & finite & ~run.idle & affordable & (passes(spent) < left)

        def update(carry: Any) -> Any:
            run, spent, _ = carry
            key = jax.random.fold_in(jax.random.fold_in(state.key, run.updates[1]), run.updates[0])
            most = jnp.minimum((room - passes(spent)) * size, MOST_SAMPLES).astype(jnp.int32)
            step, opt_state, cost = self._update(
                run.params, run.opt_state, key, Handoff(self.psi, most)
            )
            params = optax.apply_updates(run.params, step)
            finite = _tree.all_finite(params)
            run = run._replace(
                params=select(finite, params, run.params),
                opt_state=opt_state,
                updates=_counters.add(run.updates, 1),
                # A method that draws its own samples keeps to the budget by itself.
                dearest=run.dearest if self.draws else jnp.maximum(run.dearest, cost / size),
                idle=cost == 0,
            )
            return run, _counters.add(spent, cost), finite

        start = run, _counters.new_tally(), jnp.array(True)
        run, spent, finite = jax.lax.while_loop(goes_on, update, start)
        return state._replace(
            method=run._replace(
                left=left - passes(spent), idle=run.idle | (active & (spent[0] == 0))
            ),
            passes=state.passes + passes(spent),
            status=jnp.where(finite, state.status, Status.NOT_FINITE),
        )

    def _checked(self, state: SolverState, x: Tree, tol: jax.Array) -> SolverState:
        new = self.source.evaluate(x)
        state = self.remeasured(state, new, self._check_cost(state)[0])
        old = select(state.watch.checks == 0, new, state.point)
        landscape, trusted = self.landscape(state), state.measured.trusted
        watch, found = stopping.check(state.watch, landscape, state.survey, old, new, tol, trusted)
        status = jnp.where(found.finite, found.status, Status.NOT_FINITE)
        passes = state.passes + self.source.pass_cost
        return state._replace(point=new, watch=watch, status=status, passes=passes)

    def _ball(self, state: SolverState) -> tuple[Geometry, jax.Array] | None:
        """The ball that the method keeps to, and whether it does."""
        if not self.source.exact:
            return None
        for node in states.find(state.method.opt_state, (Walk, AdaNgdState)):
            if _tree.structure(node.anchor) != _tree.structure(state.point.params):
                continue  # it looks after a part of the parameters only
            if isinstance(node, AdaNgdState):
                return Geometry(self.psi, None, node.anchor, node.diameter), jnp.array(True)
            ball = Geometry(self.psi, node.metric, node.anchor, node.stepsize.diameter)
            return ball, ~node.stepsize.estimated
        return None

    def _gap_in_ball(self, state: SolverState) -> Any:
        if (ball := self._ball(state)) is None:
            return jnp.inf
        x, g = state.point.params, state.point.grad
        return self.psi._decrease(x, g, ball[0].step(x, g, 0))

    def _is_held(self, state: SolverState) -> jax.Array:
        """Whether the last check was at the edge of the method's ball, with F falling outwards."""
        if (found := self._ball(state)) is None:
            return jnp.array(False)
        (ball, applies), (x, _, g, _) = found, state.point
        beyond = self.psi._project(_tree.mix(ball.center, x, 1.01))
        at_edge = ball.distance(x, ball.center) >= 0.45 * ball.diameter
        unbounded = jnp.isinf(self.psi.diameter(x))
        unfinished = (state.status == Status.BUDGET_SPENT) | (state.status == Status.STALLED)
        outwards = self.psi._decrease(x, g, beyond) > 0.01 * self._gap_in_ball(state)
        return applies & unbounded & at_edge & outwards & unfinished

    def answer(self, state: SolverState) -> tuple[Tree, jax.Array, jax.Array]:
        run, watch = state.method, state.watch
        latest = _solution(run), run.value
        better = (run.value < watch.best_value) | (
            jnp.isfinite(run.value) & (not self.source.exact)
        )
        x, value = select(better, latest, (watch.best, watch.best_value))
        return x, value, jnp.where(self._is_held(state), Status.HELD_BY_DIAMETER, state.status)


def _solution(run: Run) -> Tree:
    """Where a later link of a chain has changed the steps, the method's own record is not true."""
    if states.has_later_links(run.opt_state):
        return run.params
    return states.solution(run.opt_state, run.params)
