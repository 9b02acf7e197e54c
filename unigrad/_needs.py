"""What a method's state tells `minimize`, which does not ask which method it is."""

from typing import NamedTuple, Protocol, Self, runtime_checkable

import jax

from unigrad.prox._geometry import Geometry
from unigrad.prox.protocol import Psi


class Needs(NamedTuple):
    """A method with either of the last two counts the examples that it fetches in `samples`.

    Attributes:
        exact_gradients: It is to be given all rows, unless the user says otherwise.
        own_draws: It samples by itself, within the budget, and ignores the gradient given.
        the_sample: It corrects the gradient, so it must see the very sample behind it.
    """

    exact_gradients: bool = False
    own_draws: bool = False
    the_sample: bool = False

    @property
    def calls_oracle(self) -> bool:
        return self.own_draws or self.the_sample


@runtime_checkable
class HasNeeds(Protocol):
    def needs(self) -> Needs:
        """What it needs besides a gradient on a batch."""


@runtime_checkable
class Remembers(Protocol):
    def with_derivatives(self, table: jax.Array) -> Self:
        """This first state, set to remember a linear model's derivatives and not gradients."""


class Ball(NamedTuple):
    """A ball in a `geometry`, and whether the method `keeps_to` it or is free to leave."""

    geometry: Geometry
    keeps_to: jax.Array


@runtime_checkable
class HasBall(Protocol):
    def ball(self, psi: Psi) -> Ball:
        """The ball that its `diameter` sets."""
