"""What an analysis may use: the fitted model, refits on the same rows, a way to spread work, and the seed."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from lmmcli.arrays import Array
from lmmcli.design.fixed import FixedDesign
from lmmcli.errors import Notice
from lmmcli.formula.terms import Response, Term, Variable
from lmmcli.models.fitted import Candidate, Designs, Fitted
from lmmcli.tables import Tables

T = TypeVar("T")


class Mapper(Protocol):
    def __call__(self, function: Callable[[int], T], count: int, seconds: float, label: str) -> list[T | None]:
        """function(i) for each i below count, in order; None where a worker died. Each takes about `seconds`."""


class Outline:
    """A model before it is fitted. That is enough to check an analysis's options."""

    def __init__(self, designs: Designs, candidate: Candidate, response: Response) -> None:
        self.designs, self.frame, self.settings = designs, designs.frame, designs.settings
        self.candidate, self.response = candidate, response
        self.original = candidate  # as the spec has it, before `step`
        self.notices: list[Notice] = []

    def warn(self, code: str, message: str) -> None:
        if Notice(code, message) not in self.notices:
            self.notices.append(Notice(code, message))

    @property
    def design(self) -> FixedDesign:
        return self.designs.fixed(self.candidate.formula.fixed)


class Context(Outline):
    def __init__(self, designs: Designs, fitted: Fitted, response: Response, observed: Array, mapper: Mapper) -> None:
        super().__init__(designs, fitted.candidate, response)
        self.fitted, self.observed, self.map = fitted, observed, mapper
        self.tables: Tables = {}
        self.functions: list[tuple[str, Sequence[str], Array]] | None = None  # the L of each test, if wanted
        self.subject_column: str | None = None  # `residuals.subject`
        self._shared: dict[object, Any] = {}

    @property
    def design(self) -> FixedDesign:
        return self.fitted.design

    @property
    def residual_subject(self) -> Term:
        """The columns of `residual.subject`, if it is given."""
        columns = self.candidate.residual.columns()
        return tuple(Variable.named(column.name) for column in columns if column.role == "subject")

    @property
    def subject(self) -> Term:
        """What defines a subject: `residuals.subject`, else `residual.subject`, else the first random term's group."""
        if self.subject_column:
            return (Variable.named(self.subject_column),)
        random = self.candidate.formula.random
        return self.residual_subject or (random[0].group if random else ())

    def adopt(self, fitted: Fitted) -> None:
        """Make another fit the one that all later analyses describe."""
        self.fitted, self.candidate, self._shared = fitted, fitted.candidate, {}

    def refit(self, candidate: Candidate, reml: bool | None = None, near: Fitted | None = None) -> Fitted:
        """Another model of the same rows, started from the estimates of `near`, or else of the fitted model."""
        near = near or self.fitted
        reml = near.fit.reml if reml is None else reml
        if (candidate, reml) == (near.candidate, near.fit.reml):
            return near
        return Fitted(self.designs, candidate, self.observed, reml, near)

    def shared(self, build: Callable[["Context"], T]) -> T:
        """build(self), computed once for all analyses. It is also how an analysis leaves a value for its plots."""
        if build not in self._shared:
            self._shared[build] = build(self)
        result: T = self._shared[build]
        return result

    def record(self, of: str, rows: Sequence[str] | None, L: Array) -> None:
        if self.functions is not None:
            self.functions.append((of, rows or [str(i + 1) for i in range(len(L))], L))

    @property
    def refit_seconds(self) -> float:
        """A rough, repeatable guess at the time of one refit."""
        plan = self.fitted.fit.plan
        return 0.002 + 1e-7 * plan.model.n * (2 + plan.model.size) + 3e-10 * plan.c**3

    def replicate(self, function: Callable[[int], Array | None], runs: int, fits: int, label: str) -> Array:
        """The (successes, values) results of `runs` simulated data sets. Failures are counted in a warning."""
        found = [values for values in self.map(function, runs, fits * self.refit_seconds, label) if values is not None]
        if len(found) < runs:
            self.warn(
                "replicates_failed",
                f"{runs - len(found):,} of {runs:,} simulated data sets could not be fitted ({label}). The results "
                f"rest on the other {len(found):,}, and may be biased if the failures are many.",
            )
        return np.array(found)


def generator(seed: int, index: int) -> np.random.Generator:
    """Each replicate has its own stream, so results do not depend on which process draws it."""
    return np.random.default_rng([seed, index])
