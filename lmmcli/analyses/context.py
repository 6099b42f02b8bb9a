"""What an analysis may use: the fitted model, refits on the same rows, a way to spread work, and the seed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from lmmcli.arrays import Array
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.table import Dataset
from lmmcli.design.fixed.matrix import FixedDesign
from lmmcli.errors import Notice
from lmmcli.formula.terms import Response, Term, Variable
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import fit_candidate, kind_of
from lmmcli.tables import Slices, Tables

T = TypeVar("T")


class Mapper(Protocol):
    def __call__(
        self, function: Callable[[int], T], count: int, seconds: float, label: str, sizes: Sequence[int] | None = None
    ) -> list[T | None]:
        """Return function(i) for each i below count, in order, or None where a worker died.

        Each call takes about `seconds`.

        `sizes` are given if each call deals with a cohort of data sets.
        """


class Tested(NamedTuple):
    """The linear functions of beta behind some rows of a table."""

    title: str
    rows: Sequence[str]
    L: Array


class Outline:
    """A model before it is fitted. That is enough to check an analysis's options."""

    def __init__(self, designs: Designs, candidate: Candidate, response: Response) -> None:
        self.designs = designs
        self.frame = designs.frame
        self.settings = designs.settings
        self.response = response
        self.candidate = candidate
        self.original = candidate  # as the spec has it, before `step`
        self.files: Mapping[FileOptions, Dataset] = {}  # the tables that analyses name
        self.notices: list[Notice] = []
        self.slices: Slices = {}

    def warn(self, code: str, message: str) -> None:
        notice = Notice(code, message)
        if notice not in self.notices:
            self.notices.append(notice)

    def confidence(self, given: float | None) -> float:
        """Return the level of an analysis's limits: the one that it gives, or else the spec's."""
        return given or self.settings.confidence

    @property
    def design(self) -> FixedDesign:
        return self.designs.fixed(self.candidate.formula.fixed)

    @property
    def residual_subject(self) -> Term:
        """The columns of `residual.subject`, if it is given."""
        return self.candidate.subject

    @property
    def original_design(self) -> FixedDesign:
        return self.designs.fixed(self.original.formula.fixed)


class Member(Outline):
    """One response of a cohort, on its own rows. `places` says where they stand among the cohort's."""

    def __init__(
        self, designs: Designs, candidate: Candidate, response: Response, observed: Array, places: Array
    ) -> None:
        super().__init__(designs, candidate, response)
        self.observed = observed
        self.places = places


class Context(Outline):
    """A fitted model of one response, and what its analyses have made so far.

    An analysis that suits cohorts may get a `CohortContext`, in which the fit's numbers have an axis for the members.
    """

    def __init__(self, designs: Designs, fitted: Fitted, response: Response, observed: Array, mapper: Mapper) -> None:
        super().__init__(designs, fitted.candidate, response)
        self.fitted = fitted
        self.observed = observed  # the response on the frame's rows, with any offsets still in it
        self.map = mapper
        self.analyses: Mapping[str, Any] = {}  # the options of each, for those that build on another's
        self.tables: Tables = {}
        self.functions: list[Tested] | None = None  # collected only if `matrices` asks for them
        self.subject_column: str | None = None  # `residuals.subject`
        self._shared: dict[object, Any] = {}

    @property
    def design(self) -> FixedDesign:
        return self.fitted.design

    @property
    def subject(self) -> Term:
        """The term that defines a subject.

        It is `residuals.subject`, else `residual.subject`, else the first random term's group.
        """
        if self.subject_column:
            return (Variable.named(self.subject_column),)
        random = self.candidate.formula.random
        return self.residual_subject or (random[0].group if random else ())

    @property
    def members(self) -> Sequence[Outline]:
        """The responses that it stands for, each on its own rows."""
        return [self]

    def require_single_response(self) -> None:
        """Declare that the code which follows has no axis for members.

        In a cohort this raises, and each member is analysed alone.
        """

    def set_aside(self, is_unusual: Array) -> Array:
        """Return which of some rows are unusual, for code that deals with them one response at a time.

        A cohort sets aside each member that has such a row, to be analysed alone. For the others, no row is unusual.
        """
        return is_unusual

    def adopt(self, fitted: Fitted) -> None:
        """Make another fit the one that all later analyses describe."""
        self.fitted = fitted
        self.candidate = fitted.candidate
        self.forget_shared()

    def forget_shared(self) -> None:
        """Drop the values that `shared` has kept.

        They refer back to the context, so their arrays would otherwise wait for the collector of cycles.
        """
        self._shared = {}

    def refit(self, candidate: Candidate, reml: bool | None = None, near: Fitted | None = None) -> Fitted:
        """Fit another model to the same rows, starting from the estimates of `near`, or else of the fitted model."""
        near = near or self.fitted
        reml = near.fit.reml if reml is None else reml
        if candidate == near.candidate and reml == near.fit.reml:
            return near
        return fit_candidate(self.designs, candidate, self.observed, reml, near)

    def shared(self, build: Callable[["Context"], T]) -> T:
        """Return build(self), computed once for all analyses.

        It is also how an analysis leaves a value for its plots.
        """
        if build not in self._shared:
            self._shared[build] = build(self)
        result: T = self._shared[build]
        return result

    def record(self, title: str, rows: Sequence[str] | None, L: Array) -> None:
        """Note the L of a test or of estimates, for `matrices`. Rows without names are numbered."""
        if self.functions is not None:
            names = rows or [str(i + 1) for i in range(len(L))]
            self.functions.append(Tested(title, names, L))

    @property
    def refit_seconds(self) -> float:
        """A rough, repeatable guess at the time of one refit."""
        return kind_of(self.fitted).seconds(self.fitted.fit)
