"""The keys of a spec, and the rules between them that need no data."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

from msgspec import Meta, defstruct

from lmmcli.analyses.account import joined
from lmmcli.analyses.needs import can_be_met, require_met, require_possible
from lmmcli.analyses.plots.registry import OVER_RESULTS, PLOTS, SHOWS
from lmmcli.analyses.registry import ANALYSES, BASIC_TABLES, BY_DEFAULT
from lmmcli.analyses.summary.tables import FAMILY_PARAMETERS
from lmmcli.dataset.options import DataOptions, FactorOptions
from lmmcli.design.residual.patterns import ResidualOptions
from lmmcli.errors import SpecError, located
from lmmcli.formula.expressions import parse_condition
from lmmcli.formula.syntax import Node
from lmmcli.formula.terms import parse_formula
from lmmcli.inference.multiplicity import PlainAdjustment
from lmmcli.inference.registry import DF_METHODS
from lmmcli.models.candidate import Candidate, Settings
from lmmcli.models.kinds import KINDS, FamilyName
from lmmcli.models.needs import Need
from lmmcli.options import Deferred, Options
from lmmcli.spec.family import check_family, require_intercept
from lmmcli.spec.report import ReportOptions
from lmmcli.spec.rules import CheckOptions
from lmmcli.spec.tables import CHECKS, RESPONSE_CORRELATIONS, STATUS, SUMMARY, WARNINGS, require_table
from lmmcli.writers import WRITERS

Over = Literal["responses", "groups", "all"]
PlotFormat = Literal["png", "svg", "pdf"]


def _type_of_analysis(name: str) -> Any:
    return bool | ANALYSES[name].options


# These types are built from the registries, which a type checker cannot follow.
if TYPE_CHECKING:
    Format = str
    PlotName = str
    Analyses = Any
else:
    Format = Literal[tuple(WRITERS)]
    PlotName = Literal[(*PLOTS, *OVER_RESULTS)]
    Analyses = defstruct(
        "Analyses",
        [(name, Annotated[Any, Deferred(partial(_type_of_analysis, name))], name in BY_DEFAULT) for name in ANALYSES]
        + [("response_correlations", bool, False)],
        bases=(Options,),
        namespace={"__doc__": "Each is true, false or its options. anova, lsmeans and diagnostics run by default."},
        kw_only=True,
    )


class AcrossOptions(Options, frozen=True, kw_only=True):
    """Adds p_across: each test adjusted over the responses if there are several, else over the `by` groups."""

    adjust: PlainAdjustment = "fdr"
    over: Over | None = None


class PlotOptions(Options, frozen=True, kw_only=True):
    """The plots' file format, and which to draw; by default, all that apply."""

    format: PlotFormat = "png"
    which: tuple[PlotName, ...] | None = None


class OutputOptions(Options, frozen=True, kw_only=True):
    """Where results go, and in which formats. Without `dir`, one format goes to standard output."""

    dir: str | None = None
    formats: tuple[Format, ...] = ("text",)
    plots: bool | PlotFormat | PlotOptions | None = None

    def plot_options(self) -> PlotOptions | None:
        if isinstance(self.plots, str):
            return PlotOptions(format=self.plots)
        if self.plots is True:
            return PlotOptions()
        return self.plots or None


class RelationshipOptions(Options, frozen=True, kw_only=True):
    """A file that says how the levels of a group are related: a `pedigree`, or a square `matrix`."""

    pedigree: str | None = None
    matrix: str | None = None

    def __post_init__(self) -> None:
        if bool(self.pedigree) == bool(self.matrix):
            raise SpecError("Give one of `pedigree` and `matrix`, as the path of a file.")


class Spec(Settings, frozen=True, kw_only=True):
    """A linear mixed model for lmmcli: its data, its formula and the analyses to run."""

    data: str | DataOptions | tuple[str, ...] | None = None
    formula: str
    family: FamilyName = "gaussian"
    responses: tuple[str, ...] = ()
    filter: str | None = None
    factors: tuple[str, ...] | dict[str, FactorOptions | None] = ()
    residual: ResidualOptions = ResidualOptions()
    relationships: dict[str, RelationshipOptions] = {}
    analyses: Analyses = Analyses()
    across: AcrossOptions | None = None
    checks: tuple[CheckOptions, ...] = ()
    allow_failed: Annotated[float, Meta(ge=0, le=1)] = 0.0
    output: OutputOptions = OutputOptions()
    report: ReportOptions = ReportOptions()

    @classmethod
    def defaults_beside(cls, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return KINDS[given.get("family", "gaussian")].defaults

    def __post_init__(self) -> None:
        with located("formula"):
            left, _ = parse_formula(self.formula)
            self._check_left_side(left)
        with located("filter"):
            parse_condition(self.filter or "true")
        with located("residual"):
            self.residual.validate()
        check_family(self, left, self.residual)
        if self.method == "ml" and DF_METHODS[self.ddf].reml_only:
            raise SpecError(
                "Kenward-Roger is defined for REML only. Use `method: reml`, or `ddf: satterthwaite`.", "ddf"
            )
        if self.standard_errors != "model" and DF_METHODS[self.ddf].covariance != "model":
            raise SpecError(
                "Kenward-Roger has standard errors of its own, which trust the model's covariance, so it cannot go "
                "with a sandwich. Use `ddf: satterthwaite`, which then gives Bell and McCaffrey's df.",
                "standard_errors",
            )
        candidates = self.candidates()  # raises any fault in a fallback, or in a model that an analysis names
        for candidate in candidates:
            require_intercept(candidate)
        if self.optimizer == "mivque":
            self._check_mivque(candidates)
        if self.pool:
            self._check_pool()
        self._check_needs()
        self._check_relationships(candidates)
        self._check_rules()
        self._check_plots()

    def _check_left_side(self, left: Node | None) -> None:
        has_dot = left is not None and any(node.kind == "dot" for node in left.walk())
        if not self.responses and (left is None or has_dot):
            raise SpecError("The formula names no response. Put one before the ~, or list some under `responses`.")
        if left and self.responses and not has_dot and left.kind != "name":
            raise left.error("With `responses`, write a dot where each response goes, as in log(.) ~ x.")
        if left and not has_dot and not left.names():
            raise left.error("The left side must name a column.")

    def _check_relationships(self, candidates: list[Candidate]) -> None:
        used = [term.relationship for candidate in candidates for term in candidate.formula.random if term.relationship]
        for name in used:
            if name not in self.relationships:
                example = f"relationships: {{{name}: {{pedigree: FILE}}}}"
                raise SpecError(f"There is no relationship '{name}'. Give its file, as in `{example}`.", "formula")
        for name in self.relationships:
            if name not in used:
                message = f"No random term uses it. Write one such as (1 | gr(animal, cov = {name})), or remove it."
                raise SpecError(message, "relationships", name)

    def _check_mivque(self, candidates: list[Candidate]) -> None:
        if self.hold:
            raise SpecError("MIVQUE estimates every parameter, so none can be held. Use newton.", "optimizer")
        for candidate in candidates:
            for term in candidate.formula.random:
                if term.shape.name not in ("us", "diag"):
                    raise SpecError(f"MIVQUE cannot fit {term.code()}. Use newton.", "optimizer")
            if not candidate.residual.is_linear:
                raise SpecError(
                    "MIVQUE needs a pattern that is linear in its parameters; "
                    f"{candidate.residual.describe()} is not. Use newton.",
                    "optimizer",
                )

    def _check_pool(self) -> None:
        if self.pool and self.pool.casefold() in [name.casefold() for name in self.by]:
            raise SpecError(f"'{self.pool}' is under both `by` and `pool`. Keep it in one.", "pool")
        if any(stack.rows_to for stack in self.data_options.stack):
            raise SpecError(
                "`rows_to` numbers the rows of all copies in turn, so no subject would have one number in each copy. "
                "Give the file a column of ids, and remove `rows_to`.",
                "pool",
            )

    def _check_needs(self) -> None:
        for name, options in self.chosen_analyses().items():
            require_possible(name, options, self)
        if self.analyses.response_correlations:
            require_met("response_correlations", Need.ONE_DATA_SET, self)

    def _check_rules(self) -> None:
        checkable = [name for name in self.tables() if name != CHECKS.name]
        for position, rule in enumerate(self.checks):
            with located("checks", position, "table"):
                require_table(rule.table, checkable)
            if "p_across" in rule.columns() and not self.across:
                raise SpecError("This rule reads p_across, which only `across` adds. Add that.", "checks", position)

    def _check_plots(self) -> None:
        plots = self.output.plot_options() or PlotOptions()
        for name in plots.which or ():
            shown = SHOWS.get(name)
            if shown and shown not in self.chosen_analyses():
                raise SpecError(
                    f"The plot `{name}` shows the results of `analyses.{shown}`. Add that.", "output", "plots", "which"
                )

    @property
    def data_options(self) -> DataOptions:
        return self.data if isinstance(self.data, DataOptions) else DataOptions(path=self.data)

    @property
    def splitting_columns(self) -> tuple[str, ...]:
        """The columns whose levels are fitted apart."""
        return (*self.by, self.pool) if self.pool else self.by

    @property
    def factor_options(self) -> dict[str, FactorOptions]:
        given = self.factors if isinstance(self.factors, dict) else dict.fromkeys(self.factors)
        return {name: options or FactorOptions() for name, options in given.items()}

    def attempts(self) -> list[Candidate]:
        """Return the spec's model, and then the same with each fallback pattern."""
        with located("residual", "fallback"):
            patterns = self.residual.patterns()
        _, formula = parse_formula(self.formula)
        return [Candidate(formula, pattern, self.distribution) for pattern in patterns]

    def alternatives(self) -> dict[str, list[Candidate]]:
        """Return the other models that each analysis names."""
        model = self.attempts()[0]
        left, _ = parse_formula(self.formula)
        found = {}
        for name, options in self.chosen_analyses().items():
            if alternatives := ANALYSES[name].alternatives:
                with located("analyses", name):
                    found[name] = alternatives(options, model, left)
        return found

    def candidates(self) -> list[Candidate]:
        """Return every model that the spec names."""
        return self.attempts() + [other for others in self.alternatives().values() for other in others]

    def chosen_analyses(self) -> dict[str, Any]:
        """Return the options of each analysis that is on."""
        chosen = {}
        for name in ANALYSES:
            value = getattr(self.analyses, name)
            if value is False or value == ():
                continue
            analysis = ANALYSES[name]
            options = analysis.plain_options() if value is True else value
            if options is None:
                needed = joined(f"`{option}`" for option in analysis.required_options()) or "options"
                raise SpecError(f"`{name}` needs {needed}; `true` is not enough.", "analyses", name)
            if value is True and name in BY_DEFAULT and not can_be_met(analysis.needs_with(options), self):
                continue
            chosen[name] = analysis.completed(options, self) if analysis.completed else options
        return chosen

    def tables(self) -> list[str]:
        """Return the tables that a run can have."""
        tables = [*BASIC_TABLES, STATUS, WARNINGS, SUMMARY, CHECKS]
        if not self.distribution.has_parameters:
            tables.remove(FAMILY_PARAMETERS)
        for name in self.chosen_analyses():
            tables += ANALYSES[name].tables
        if self.analyses.response_correlations:
            tables.append(RESPONSE_CORRELATIONS)
        return [table.name for table in tables]
