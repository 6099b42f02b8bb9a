"""All that the search knows of a likelihood."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from lmmcli.arrays import Array
from lmmcli.engine.space import Space


class Objective(Protocol):
    """-2l at one theta, from which the search can move to another. The matrices are (parameters, parameters)."""

    @property
    def space(self) -> Space:
        """Where theta may lie, and the scale of each parameter."""

    @property
    def theta(self) -> Array: ...

    @property
    def value(self) -> Any: ...

    @property
    def noise(self) -> Any:
        """How far rounding may have moved `value`."""

    @property
    def gradient(self) -> Array: ...

    @property
    def metric(self) -> Array:
        """A positive matrix of about the Hessian's size, which gives good steps far from the optimum."""

    @property
    def hessian(self) -> Array: ...

    @property
    def is_costly(self) -> bool:
        """Whether `metric` and `hessian` cost several iterations, so that the search starts with `rough_metric`."""

    @property
    def rough_metric(self) -> Array: ...

    def at(self, theta: Array) -> Self:
        """Return the same objective at another theta. Raises LinAlgError where that gives no covariance matrix."""


class CohortObjective(Objective, Protocol):
    """That of many responses. All its numbers have a first axis for these members, of which a mask picks some."""

    def only(self, chosen: Array) -> Self: ...

    def replaced(self, chosen: Array, other: Self) -> Self:
        """Return a copy in which the chosen members are those of `other`, which has no others."""


AnyObjective = TypeVar("AnyObjective", bound=Objective)


class Penalty(NamedTuple):
    """A term that is added to -2l, at one theta."""

    value: float
    gradient: Array
    stiffness: Array  # the positive part of its Hessian
    bend: Callable[[], Array | float] = lambda: 0.0  # gives the rest, which only Newton's steps need


class Penalised(Generic[AnyObjective]):
    """An objective plus a penalty. `penalty_at` raises LinAlgError at a theta that it forbids."""

    def __init__(self, plain: AnyObjective, penalty_at: Callable[[AnyObjective], Penalty]) -> None:
        self.plain = plain
        self._penalty_at = penalty_at
        self.penalty = penalty_at(plain)
        self.space = plain.space
        self.theta = plain.theta
        self.value = plain.value + self.penalty.value
        self.noise = plain.noise
        self.is_costly = plain.is_costly

    @cached_property
    def gradient(self) -> Array:
        return self.plain.gradient + self.penalty.gradient

    @property
    def metric(self) -> Array:
        return self.plain.metric + self.penalty.stiffness

    @property
    def rough_metric(self) -> Array:
        return self.plain.rough_metric + self.penalty.stiffness

    @property
    def hessian(self) -> Array:
        return self.plain.hessian + self.penalty.stiffness + self.penalty.bend()

    def at(self, theta: Array) -> Self:
        return type(self)(self.plain.at(theta), self._penalty_at)
