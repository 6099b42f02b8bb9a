"""The tests of very many results: in how many each term is significant, and in which most of all."""

from lmmcli.analyses.account import View
from lmmcli.analyses.means.anova import ANOVA
from lmmcli.analyses.notices.inflation import INFLATED
from lmmcli.batch.effects import term_sizes
from lmmcli.batch.results import Result, Results
from lmmcli.report.compose.grid import TextTable, grid
from lmmcli.report.compose.methods import how_adjusted_across
from lmmcli.report.compose.overview.tests import Row, name_of_statistic, tests_of
from lmmcli.report.compose.style import Style
from lmmcli.tables import Declaration, is_null

_TOP_ROWS = 10  # of each term
_COUNTS = Declaration(
    name="counts",
    title="Significant results for each term",
    keys=("term",),
    values=("tested", "n_below", "n_below_across", "n_inflated"),
)
_TOP = Declaration(
    name="top",
    title="The results with the smallest p for each term",
    keys=("response", "term"),
    values=("effect", "f", "p", "p_across", "note"),
    rounding="value",
)


def screen_tables(results: Results, style: Style) -> tuple[list[TextTable], list[list[int]]]:
    """Return both tables, and for each term the positions of its leading results."""
    fixed = tests_of(results, "fixed")
    confidence = results.spec.confidence
    alpha = 1 - confidence
    counts = []
    top_rows = []
    rankings = []
    measures = []
    for term in fixed.terms:
        tested = {
            i: cells[term] for i, cells in enumerate(fixed.cells) if term in cells and not is_null(cells[term]["p"])
        }
        n_across = _n_below(list(tested.values()), "p_across", alpha) if fixed.p_column == "p_across" else None
        inflated = {i: row for i, row in tested.items() if _has_inflated_df(results.results[i], term)}
        n_inflated = _n_below(list(inflated.values()), fixed.p_column, alpha) if inflated else None
        counts.append((term, len(tested), _n_below(list(tested.values()), "p", alpha), n_across, n_inflated))
        ranking = [i for _, i in sorted((row["p"], i) for i, row in tested.items())][:_TOP_ROWS]
        rankings.append(ranking)
        sizes = [term_sizes(results.results[i]).get(term) for i in ranking]
        measure = next((size.measure for size in sizes if size), None)
        if measure:
            measures.append(f"Effect of {term}: {measure}.")
        for i, size in zip(ranking, sizes):
            effect = size.value if size and size.measure == measure else None  # they differ if a level is absent
            test = tested[i]
            note = INFLATED if i in inflated else None
            title = results.results[i].title
            top_rows.append((title, term, effect, test["statistic"], test["p"], test.get("p_across"), note))

    notes = how_adjusted_across(results)
    if fixed.p_column == "p":
        notes.append(
            f"Without any effect, {100 * alpha:.4g}% would be significant. `across` adjusts p for their number."
        )
    headings = {"n_below": f"p < {alpha:.4g}", "n_below_across": f"p across results < {alpha:.4g}"}
    headings["n_inflated"] = "Of those, with inflated df"
    if any(count[-1] for count in counts):
        notes.append("A test whose df a zero variance has inflated can be significant for that reason alone.")
    grids = [
        grid(View(_COUNTS, _COUNTS.from_rows(counts), notes, headings=headings), style),
        grid(
            View(_TOP, _TOP.from_rows(top_rows), measures, headings={"f": name_of_statistic(results)}),
            style,
            confidence,
        ),
    ]
    return [shown for shown in grids if shown.rows], rankings


def _has_inflated_df(result: Result, term: str) -> bool:
    anova = result.tables.get(ANOVA.name, {})
    return (term, INFLATED) in zip(anova.get("term", ()), anova.get("note", ()))


def _n_below(rows: list[Row], column: str, alpha: float) -> int:
    return sum(1 for row in rows if not is_null(row[column]) and row[column] < alpha)
