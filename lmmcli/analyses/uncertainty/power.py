"""The power of each test in a planned study, whose rows are copies of a layout's or of a pilot's."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np
from msgspec import Meta
from scipy import special

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means import anova, contrasts
from lmmcli.analyses.requests import ColumnUse
from lmmcli.analyses.roles import roles
from lmmcli.arrays import is_nested
from lmmcli.errors import DataError, SpecError, listing
from lmmcli.formula.terms import Variable
from lmmcli.models.needs import Need
from lmmcli.models.planned import planned_study
from lmmcli.options import Options, Probability
from lmmcli.tables import Declaration, Tables, records, title_suffix

POWER = Declaration(
    name="power",
    title="Power (Satterthwaite df)",
    keys=("term", "copies"),
    values=("n_obs", "num_df", "den_df", "power", "n_levels", "alpha", "of", "note"),
    in_title={"alpha": title_suffix("alpha: {:g}"), "of": title_suffix("each copy has new levels of {}", unless=None)},
    plots=("power",),
)

_MOST_ROWS = 5_000_000  # of a study that the spec asks for
# The search for a target stops at studies that take about a second.
_MOST_ROWS_SEARCHED = 200_000
_MOST_COLUMNS_SEARCHED = 500  # of X, which grows if `of` is a fixed factor
_NO_EFFECT = 1e-12  # a noncentrality below this is rounding error
_LARGEST_NONCENTRAL_DF = 1e7  # stands in for infinite df in the noncentral distributions


class PowerOptions(Options, frozen=True, kw_only=True):
    """Power for copies of the rows with new levels of `of`: at each of `copies`, or the fewest that reach `target`."""

    of: str | None = None
    copies: tuple[Annotated[int, Meta(ge=1, le=1_000_000)], ...] = ()
    target: Probability | None = None
    alpha: Probability = 0.05

    def __post_init__(self) -> None:
        if self.copies and self.target:
            raise SpecError("`target` finds the number of copies. Give either that or `copies`.", "target")
        if self.target and self.target <= self.alpha:
            raise SpecError(
                "A test has the power `alpha` without any effect. Give a higher target, such as 0.8.", "target"
            )


class Test(NamedTuple):
    """One test in a study of some size."""

    num_df: int | None = None
    den_df: float = math.nan
    noncentrality: float = math.nan
    power: float = math.nan
    note: str | None = None


def columns(options: PowerOptions) -> list[ColumnUse]:
    return [ColumnUse(options.of, ("of",), is_group=True)] if options.of else []


def validate(outline: Outline, options: PowerOptions) -> None:
    formula, pattern, _ = outline.candidate
    if pattern.follows_fit:
        raise SpecError("Power is not defined for a variance that follows the fitted values. Let it follow a column.")
    if max(options.copies, default=1) * outline.frame.n > max(_MOST_ROWS, outline.frame.n):
        raise SpecError(f"That makes more than {_MOST_ROWS:,} rows. Use fewer copies.", "copies")
    if not options.target and max(options.copies, default=1) == 1:
        return
    groups = _grouping_columns(outline)
    if groups and not options.of:
        raise SpecError(f"Say under `of` what the larger study has more of, such as {listing(groups)}.")
    renewed = _renewed(outline, options)
    for term in formula.random:
        if term.relationship and any(variable.names[0] in renewed for variable in term.group):
            raise SpecError(f"New levels of {term.code()} would have no known relationships.", "of")
    is_ordered = bool(pattern.time or pattern.coordinates or pattern.product)
    if (
        is_ordered
        and pattern.correlated
        and not any(variable.label in renewed for variable in outline.candidate.subject)
    ):
        raise SpecError("The copies would repeat the times of one subject. Give `residual.subject` under `of`.", "of")


def _grouping_columns(outline: Outline) -> list[str]:
    random = [variable for term in outline.original.formula.random for variable in term.group]
    variables = [*random, *outline.original.subject]
    return list(dict.fromkeys(variable.names[0] for variable in variables))


def _renewed(outline: Outline, options: PowerOptions) -> list[str]:
    """Return the columns that get new levels in each copy: `of`, and the groupings that are nested in it.

    A layout's treatments may be nested in it too, but they stay.
    """
    if not options.of:
        return []
    frame = outline.frame
    position = frame.variables.data.position
    in_other_roles = [variable for variable, role in roles(outline.original) if role not in ("group", "subject")]
    staying = {position(name) for variable in in_other_roles for name in variable.names}
    outer = frame.factor(Variable.named(options.of))
    renewed = {position(options.of): options.of}
    for name in _grouping_columns(outline):
        inner = frame.variables.factor(name).take(frame.rows)
        is_inside = position(name) not in staying and is_nested(inner.codes, inner.size, outer.codes)
        if is_inside or position(name) == position(options.of):
            renewed[position(name)] = name
    return list(renewed.values())


class Curves:
    """The tests at each number of copies that has been asked for. For `context.shared`, since the plot reads them."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.options: PowerOptions = context.analyses["power"]
        self.renewed = _renewed(context, self.options)
        self.n_levels = context.frame.factor(Variable.named(self.options.of)).size if self.options.of else None
        self.needed: dict[str, int] = {}  # the copies at which each test reaches the target
        self._tests: dict[int, dict[str, Test]] = {}
        self.most = max(1, _MOST_ROWS_SEARCHED // context.frame.n)  # copies that are tried unasked
        self.names = [name for name, _ in _tested(context, context)]

    def at(self, copies: int, name: str) -> Test:
        if copies not in self._tests:
            self._tests[copies] = self._compute(copies)
        return self._tests[copies].get(name, Test(note="the larger study has no such test"))

    def _compute(self, copies: int) -> dict[str, Test]:
        truth = self._context
        if truth.fitted.mixed.n_unidentified:
            return dict.fromkeys(
                self.names, Test(note="the data do not determine the variances; give them under `hold`")
            )
        try:
            fitted = planned_study(truth.fitted, copies, self.renewed)
        except DataError as error:
            self.most = min(self.most, copies)
            return dict.fromkeys(self.names, Test(note=str(error).rstrip(".")))
        if fitted.model.p > max(_MOST_COLUMNS_SEARCHED, truth.design.p):
            self.most = min(self.most, copies)
        planned = Context(fitted.designs, fitted, truth.response, np.tile(truth.observed, copies), truth.map)
        planned.original = truth.original
        return {name: _test(row, self.options.alpha) for name, row in _tested(planned, truth)}

    def search(self, name: str, target: float) -> tuple[int | None, Test]:
        """Return the fewest copies with that power, by doubling and then halving the gap."""
        too_few, enough = 0, 1
        while not (test := self.at(enough, name)).power >= target:
            if test.noncentrality < _NO_EFFECT or test.num_df == 0:
                return None, Test(
                    test.num_df, note=test.note or "it has no effect to find, so no study is large enough"
                )
            if enough >= self.most:
                return None, Test(
                    test.num_df, note=test.note or f"{enough:,} copies give a power of only {test.power:.2f}"
                )
            too_few, enough = enough, min(2 * enough, self.most)
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if self.at(middle, name).power >= target:
                enough = middle
            else:
                too_few = middle
        self.needed[name] = enough
        return enough, self.at(enough, name)


def run(context: Context, options: PowerOptions) -> Tables:
    curves = context.shared(Curves)
    of = ", ".join(curves.renewed) or None
    rows = []
    for name in curves.names:
        found: list[tuple[int | None, Test]]
        if options.target:
            found = [curves.search(name, options.target)]
        else:
            found = [(copies, curves.at(copies, name)) for copies in dict.fromkeys(options.copies or [1])]
        for copies, test in found:
            n_obs = copies and copies * context.frame.n
            n_levels = copies * curves.n_levels if copies and curves.n_levels else None
            rows.append(
                (name, copies, n_obs, test.num_df, test.den_df, test.power, n_levels, options.alpha, of, test.note)
            )
    return {"power": POWER.from_rows(rows)}


def _tested(context: Context, truth: Context) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the rows of the spec's ANOVA, in its highest type, and of its contrasts, each with a name."""
    quiet = Context(context.designs, context.fitted, context.response, context.observed, context.map)
    quiet.original = context.original
    given = truth.analyses.get("anova", anova.AnovaOptions())
    rows = records(anova.run(quiet, anova.AnovaOptions(type=(max(given.type),), at=given.at))["anova"])
    terms = {row["term"] for row in rows}
    if "contrasts" in truth.analyses:
        for row in records(contrasts.run(quiet, truth.analyses["contrasts"])["contrasts"]):
            rows.append(row | {"term": f"{row['name']} (contrast)" if row["name"] in terms else row["name"]})
    counts = Counter(row["term"] for row in rows)
    for row in rows:
        where = ", ".join(filter(None, [row.get("by"), row.get("at")]))
        yield f"{row['term']} ({where})" if counts[row["term"]] > 1 else row["term"], row


def _test(row: dict[str, Any], alpha: float) -> Test:
    """Return the power of the test in this row. With the expected means as the response, h F is the noncentrality."""
    h, df = row["num_df"], row["den_df"]
    if math.isnan(row["f"]):
        return Test(h, note=row["note"])
    noncentrality = h * row["f"]
    finite_df = min(df, _LARGEST_NONCENTRAL_DF)
    alternative = row.get("alternative", "two-sided")
    if alternative == "two-sided":
        critical = special.fdtri(h, finite_df, 1 - alpha)
        missed = special.ncfdtr(h, finite_df, noncentrality, critical)
        is_far_beyond = noncentrality > h * critical
    else:
        shift = row["t"] if alternative == "greater" else -row["t"]
        critical = special.stdtrit(finite_df, 1 - alpha)
        missed = special.nctdtr(finite_df, shift, critical)
        is_far_beyond = shift > critical
        if shift < 0:
            noncentrality = 0
    if math.isnan(missed):  # these functions give up far out in a tail
        missed = 0.0 if is_far_beyond else 1.0
    return Test(h, df, noncentrality, float(1 - missed))


def account(run: Run, options: PowerOptions) -> Account:
    sentence = (
        f"Power at the {100 * options.alpha:g}% level takes the model's effects and variances for the truth, and comes "
        "from the noncentral F or t distribution with Satterthwaite's df, without any adjustment for multiplicity."
    )
    notes = ["A copy is a repeat of all rows of the data. The other tables describe a single copy."]
    if options.target:
        notes.append(f"Each row has the fewest copies that give a power of {options.target:g}.")
    return Account([sentence], [view(run, POWER, *notes)])


ANALYSIS = Analysis(
    options=PowerOptions,
    run=run,
    tables=(POWER,),
    validate=validate,
    columns=columns,
    needs=Need.NORMAL_ERRORS | Need.ONE_FIT,
    part="tests",
    account=account,
)
