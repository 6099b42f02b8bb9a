"""The opening of a report on several results: a grid of all, or for a screen of very many, the top rows."""

import re
from itertools import zip_longest
from typing import Any, NamedTuple

from lmmcli.analyses.account import View
from lmmcli.analyses.means.anova import ANOVA, tests_by_chi_square
from lmmcli.analyses.notices.inflation import INFLATED
from lmmcli.batch.effects import d_tilde, term_sizes
from lmmcli.batch.results import Result, Results
from lmmcli.batch.summary import variance_shares
from lmmcli.errors import printable
from lmmcli.report.compose.flags import flags_grids
from lmmcli.report.compose.grid import TextTable, grid
from lmmcli.report.compose.methods import how_adjusted_across
from lmmcli.report.compose.overview.means import means_grids
from lmmcli.report.compose.screens import is_screen
from lmmcli.report.numbers import number
from lmmcli.report.significance import name_of_deciding_p
from lmmcli.spec.tables import SUMMARY, TABLES
from lmmcli.tables import Declaration, is_null, records

Row = dict[str, Any]
_TOP_ROWS = 10  # of each term in a screen
_DETAILED_OF_SCREEN = 10
_STARS = {0.001: "***", 0.01: "**", 0.05: "*"}
_REMOVED = "-"
_RANDOM_INTERCEPT = re.compile(r"^\(1 \| (.*)\)$")  # its group is heading enough
_IN_OVERVIEW = ("scaling",)  # tables with an F for each term, shown side by side as those of `anova` are
_D_TILDE = (
    "The effect size d-tilde (Brockhoff et al. 2016) is the root mean square of the differences between a term's "
    "effects, in residual standard deviations."
)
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


class Overview(NamedTuple):
    grids: list[TextTable]  # the pictures follow the first
    detailed: list[int]  # the positions of the results that get a section
    methods: list[str]
    note: str = ""


class Tests(NamedTuple):
    """The rows of `summary` of one kind, with results down and terms across."""

    terms: list[str]  # those that some model has kept
    gone: list[str]
    cells: list[dict[str, Row]]  # for each result, by term
    p_column: str


def tests_of(results: Results, kind: str) -> Tests:
    return _tests(results, [row for row in records(results.overall[SUMMARY.name]) if row["kind"] == kind])


def name_of_statistic(results: Results) -> str:
    """Return what the tests of fixed terms show."""
    return "Chi-square" if tests_by_chi_square(results.spec, results.spec.chosen_analyses().get("anova")) else "F"


def _tests_in(results: Results, declaration: Declaration) -> Tests:
    rows = []
    for result in results.results:
        for row in records(result.tables.get(declaration.name, {})):
            rows.append(row | {"response": result.response, "by": result.where, "kept": None, "statistic": row["f"]})
    return _tests(results, rows)


def _tests(results: Results, rows: list[Row]) -> Tests:
    by_result: dict[tuple[str, str | None], dict[str, Row]] = {}
    for row in rows:
        by_result.setdefault((row["response"], row["by"]), {})[row["term"]] = row
    remaining = {row["term"] for row in rows if row["kept"] is not False}
    by_order = sorted(dict.fromkeys(row["term"] for row in rows), key=lambda term: term.count(":"))
    return Tests(
        terms=[term for term in by_order if term in remaining],
        gone=[term for term in by_order if term not in remaining],
        cells=[by_result.get((result.response, result.where), {}) for result in results.results],
        p_column="p" if all(is_null(row.get("p_across")) for row in rows) else "p_across",
    )


def overview(results: Results) -> Overview:
    fixed = tests_of(results, "fixed")
    if is_screen(len(results.results)):
        return _screen(results, fixed)
    grids = [
        _with_remarks(_tests_grid(results, f"{name_of_statistic(results)} of each fixed term", fixed), results.results)
    ]
    if len(grids[0].header) == 1:  # it would only list the results
        grids = []
    grids += flags_grids(results)
    for declaration in (TABLES[name] for name in results.table_names() if name in _IN_OVERVIEW):
        tests = _tests_in(results, declaration)
        if tests.terms:
            grids.append(_tests_grid(results, f"{declaration.title.partition(' (')[0]}: F of each term", tests))
    grids += means_grids(results)
    sentences = []
    terms, sizes = effect_sizes(results, fixed)
    if terms:
        texts = [[f"{size[term]:.2f}" if term in size else "" for term in terms] for size in sizes]
        grids.append(_by_result(results, "Effect size d-tilde of each fixed term", terms, texts, [_D_TILDE]))
        sentences.append(_D_TILDE)
    random = tests_of(results, "random")
    if random.terms or random.gone:
        grids.append(_tests_grid(results, "Chi-square of each random term", random))
    return Overview(grids + _shares(results), list(range(len(results.results))), sentences)


def _shares(results: Results) -> list[TextTable]:
    """Return the table of each result's shares of the variance, or no table if there are no random terms."""
    shares = [variance_shares(result.tables) for result in results.results]
    terms = list(dict.fromkeys(term for share in shares for term in share))
    terms.sort(key=lambda term: (term == "Residual", term.count(":")))
    if len(terms) < 2:
        return []
    texts = [[f"{share[term]:.1%}" if term in share else "" for term in terms] for share in shares]
    return [_by_result(results, "Shares of the variance", terms, texts, [])]


def effect_sizes(results: Results, fixed: Tests) -> tuple[list[str], list[dict[str, float]]]:
    """Return the terms that have a d-tilde, and each result's values.

    It is the custom for a sensory panel: several attributes, with a random effect of who scores them.
    """
    has_several_responses = len({result.response for result in results.results}) > 1
    if not has_several_responses or results.spec.weights or not results.spec.attempts()[0].formula.random:
        return [], []
    sizes = [d_tilde(result) for result in results.results]
    return [term for term in fixed.terms if any(term in size for size in sizes)], sizes


def _by_result(results: Results, title: str, terms: list[str], texts: list[list[str]], notes: list[str]) -> TextTable:
    rows = [(printable(result.title), *cells) for result, cells in zip(results.results, texts)]
    header = ["Response", *(printable(_RANDOM_INTERCEPT.sub(r"\1", term)) for term in terms)]
    return TextTable(title, header, rows, [False] + [True] * len(terms), [printable(note) for note in notes])


def _tests_grid(results: Results, title: str, tests: Tests) -> TextTable:
    texts = [[cell_text(cells.get(term), tests.p_column) for term in tests.terms] for cells in tests.cells]
    notes = [meaning_of_stars(tests.p_column)] if tests.terms else []
    if tests.p_column == "p_across":
        notes += how_adjusted_across(results)
    if any(_REMOVED in cells for cells in texts):
        notes.append("A dash marks a term that was removed from the model.")
    if tests.gone:
        notes.append(f"Removed from every model: {', '.join(tests.gone)}.")
    aligned = [[_with_room_for_stars(text) for text in cells] for cells in texts]
    return _by_result(results, title if tests.terms else "Results", tests.terms, aligned, notes)


def meaning_of_stars(p_column: str) -> str:
    levels = ", ".join(f"{stars} below {level}" for level, stars in reversed(_STARS.items()))
    return f"Stars give the {name_of_deciding_p([p_column])}: {levels}."


def cell_text(row: Row | None, p_column: str) -> str:
    if row and row["kept"] is False:
        return _REMOVED
    if not row or is_null(row["statistic"]):
        return ""
    p = row[p_column]
    stars = "" if is_null(p) else next((stars for level, stars in _STARS.items() if p < level), "")
    statistic = row["statistic"]
    return (f"{statistic:z.2f}" if statistic < 1000 else number(statistic)) + stars


def _with_room_for_stars(text: str) -> str:
    return text + " " * (3 - text.count("*")) if text else ""


def _with_remarks(shown: TextTable, results: list[Result]) -> TextTable:
    """Add a column that says which results failed or have warnings, if any do."""
    remarks = [_remark(result) for result in results]
    if not any(remarks):
        return shown
    rows = [(*row, remark) for row, remark in zip(shown.rows, remarks)]
    return shown._replace(header=[*shown.header, "Notes"], rows=rows, numeric=[*shown.numeric, False])


def _remark(result: Result) -> str:
    if result.error:
        return "failed"
    return ", ".join(dict.fromkeys(warning.code.replace("_", " ") for warning in result.warnings))


def _screen(results: Results, fixed: Tests) -> Overview:
    """Return an overview of how many results each term is significant in, and in which most of all."""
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
        grid(View(_COUNTS, _COUNTS.from_rows(counts), notes, headings=headings)),
        grid(
            View(_TOP, _TOP.from_rows(top_rows), measures, headings={"f": name_of_statistic(results)}),
            confidence=confidence,
        ),
    ]
    grids = [shown for shown in grids if shown.rows] + flags_grids(results)
    in_turn = [i for rank in zip_longest(*rankings) for i in rank if i is not None]
    detailed = list(dict.fromkeys(in_turn or range(len(results.results))))[:_DETAILED_OF_SCREEN]
    which = f"the {len(detailed)} leading" if in_turn else f"the first {len(detailed)}"
    note = (
        f"Details follow for {which} of {len(results.results):,} results. For any one with its plots, use --response; "
        f"for all, --table {ANOVA.name} or the CSV, JSON and Excel formats."
    )
    return Overview(grids, detailed, [], note)


def _has_inflated_df(result: Result, term: str) -> bool:
    anova = result.tables.get(ANOVA.name, {})
    return (term, INFLATED) in zip(anova.get("term", ()), anova.get("note", ()))


def _n_below(rows: list[Row], column: str, alpha: float) -> int:
    return sum(1 for row in rows if not is_null(row[column]) and row[column] < alpha)
