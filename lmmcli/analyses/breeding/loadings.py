"""The loadings and scores of a factor-analytic term, with the ranking of its levels."""

from lmmcli.analyses.account import Account, Run, View, joined, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.breeding.axes import Axes, axes_of
from lmmcli.analyses.breeding.ranking import RANKING, SITE_PREDICTIONS, rank, site_factor
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.pivots import Cell, pivoted
from lmmcli.analyses.requests import Dropped, find_grouping, unless_dropped
from lmmcli.errors import SpecError, located
from lmmcli.formula.terms import RandomTerm
from lmmcli.models.needs import Need
from lmmcli.options import Options
from lmmcli.tables import Declaration, Tables, is_null

LOADINGS = Declaration(
    name="loadings",
    title="Loadings on the principal axes",
    keys=("group", "term", "axis"),
    values=("loading", "explained"),
    plots=("biplot", "g_correlation"),
)
SCORES = Declaration(name="scores", title="Scores on those axes", keys=("group", "level", "axis"), values=("score",))

_LEADERS = 3  # that the findings name


class LoadingsOptions(Options, frozen=True, kw_only=True):
    """The common factors of an `fa` or `rr` term, such as that of genotypes at sites, and a ranking of its levels."""

    group: str


def found_axes(context: Context) -> list[Axes]:
    """Start the shared list that `run` fills, and the biplot reads."""
    return []


def validate(outline: Outline, options: LoadingsOptions) -> None:
    _terms(outline, options)


def _terms(outline: Outline, options: LoadingsOptions) -> list[RandomTerm]:
    with located("group"):
        terms = [term for term in find_grouping(outline, options.group) if term.shape.name in ("fa", "rr")]
        if not terms:
            example = f"fa(0 + site | {options.group}, d = 2)"
            raise SpecError(f"No term of {options.group} has loadings. Write one with `fa` or `rr`, as in {example}.")
        if len({term.group_label for term in terms}) < len(terms):
            raise SpecError(f"Several terms of {options.group} have loadings, whose axes would be mixed up. Keep one.")
    return terms


def run(context: Context, options: LoadingsOptions) -> Tables:
    ranked: Tables = {}
    found = context.shared(found_axes)
    with unless_dropped(context, "loadings"):
        terms = _terms(context, options)
        for term in terms:
            if term not in context.candidate.formula.random:
                raise Dropped(term.code())
            found += axes_of(context, term)
        site = site_factor(context, terms[0])
        if site and context.settings.standard_errors == "model":  # a prediction has no sandwich error
            ranked = rank(context, terms[0], site)
    loadings = [
        (axes.of, term, axis + 1, float(axes.loadings[i, axis]), float(axes.explained[i, axis]))
        for axes in found
        for axis in range(axes.loadings.shape[1])
        for i, term in enumerate(axes.terms)
    ]
    scores = [
        (axes.of, level, axis, score)
        for axes in found
        for axis, of_axis in enumerate(axes.scores.T.tolist(), start=1)
        for level, score in zip(axes.levels, of_axis)
    ]
    return {LOADINGS.name: LOADINGS.from_rows(loadings), SCORES.name: SCORES.from_rows(scores), **ranked}


def account(run: Run, options: LoadingsOptions) -> Account:
    sentences = [
        f"The loadings of {options.group} were turned to their principal axes. Scores are the predicted factors there."
    ]
    views = [*_ranking_views(run, options.group), _loadings_view(run), _scores_view(run, options.group)]
    if RANKING.name in run.tables:
        sentences.append(
            f"Levels of {options.group} are ranked by their mean prediction over all sites (Henderson 1975)."
        )
    leaders = run.rows(RANKING)[:_LEADERS]
    places = [f"{row['level']} (ranks {row['best_rank']} to {row['worst_rank']} at single sites)" for row in leaders]
    return Account(
        sentences, views, [f"The highest overall predictions are those of {joined(places)}."] if places else []
    )


def _ranking_views(run: Run, group: str) -> list[View]:
    notes = [
        "Stability: the SD, over the sites, of its prediction less the site's mean. Small is stable.",
        "The best and worst ranks are those at single sites.",
    ]
    if not run.settings.distribution.is_gaussian:
        notes.append(f"Predictions are on the {run.settings.distribution.link} scale.")
    ranking = view(run, RANKING, *notes)._replace(headings={"level": group, "estimate": "Overall prediction"})
    cells = [Cell(row["level"], row["site"], row["estimate"]) for row in run.rows(SITE_PREDICTIONS)]
    grid = pivoted(SITE_PREDICTIONS.title, group, cells, ["In the order of the ranking."], of=SITE_PREDICTIONS)
    return [shown._replace(part="means", leads=True) for shown in (ranking, grid)]


def _loadings_view(run: Run) -> View:
    rows = run.rows(LOADINGS)
    has_several = len({row["group"] for row in rows}) > 1
    loadings, shares, totals = [], [], dict[str, float]()
    for row in rows:
        name = f"{row['group']}: {row['term']}" if has_several else row["term"]
        loadings.append(Cell(name, f"Loading {row['axis']}", row["loading"]))
        if not is_null(row["explained"]):
            shares.append(Cell(name, f"Explained by {row['axis']}", f"{row['explained']:.0%}"))
            totals[name] = totals.get(name, 0) + row["explained"]
    if any(row["axis"] > 1 for row in rows):
        shares += [Cell(name, "Explained by all", f"{total:.0%}") for name, total in totals.items()]
    note = "Explained: the share of the term's variance. Where it is low, the other terms say little about this one."
    return pivoted(LOADINGS.title, "Term", loadings + shares, [note], of=LOADINGS)


def _scores_view(run: Run, group: str) -> View:
    rows = run.rows(SCORES)
    has_several = len({row["group"] for row in rows}) > 1
    names = [f"{row['group']}: {row['level']}" if has_several else row["level"] for row in rows]
    cells = [Cell(name, f"Axis {row['axis']}", row["score"]) for name, row in zip(names, rows)]
    return pivoted(f"Scores of {group} on the principal axes", group, cells, of=SCORES)._replace(
        part="details", decimals=2
    )


ANALYSIS = Analysis(
    options=LoadingsOptions,
    run=run,
    tables=(LOADINGS, SCORES, RANKING, SITE_PREDICTIONS),
    validate=validate,
    needs=Need.VARIANCES | Need.G_AND_R_APART | Need.ONE_FIT,
    part="variances",
    account=account,
)
