"""The principal components of a term's LS-means, over all responses."""

from collections.abc import Iterator, Sequence

import numpy as np

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis, Finished
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.family import estimate_means
from lmmcli.analyses.means.rescaled import rescaled, validate_scale
from lmmcli.analyses.means.scales import Scale, from_link, needs_of_scale
from lmmcli.analyses.means.slices import MeansOptions, Slice, slices
from lmmcli.analyses.requests import find_factors, unless_dropped
from lmmcli.arrays import Array
from lmmcli.errors import Notice, SpecError, listing, located
from lmmcli.models.needs import Need
from lmmcli.options import Options
from lmmcli.tables import Declaration, Tables, is_null, records

PROFILE = Declaration(
    name="profile",
    title="The LS-means on the map",
    keys=("level",),
    values=("estimate", "std_error", "lower", "upper"),
    on_request=("back_estimate",),
)
MAP = Declaration(name="map", title="Principal components", keys=("by", "kind", "name", "axis"), values=("value",))

_NO_SPREAD = 1e-10  # of the largest singular value, or of the largest mean


class MapOptions(Options, frozen=True, kw_only=True):
    """A map of the levels of `term` over the responses. `standardize` gives each response the same weight."""

    term: str
    standardize: bool = False
    scale: Scale = "link"


def needs(options: MapOptions) -> Need:
    return needs_of_scale(options.scale)


def validate(outline: Outline, options: MapOptions) -> None:
    if options.scale != "link" and outline.candidate.distribution.response == "categories":
        raise SpecError("On that scale a level has a mean for each category, and a map needs one. Remove it.", "scale")
    validate_scale(outline, _slices(outline, options), MeansOptions(scale=options.scale))


def _slices(outline: Outline, options: MapOptions) -> list[Slice]:
    with unless_dropped(outline, "map"), located("term"):
        term = find_factors(outline, options.term)
        if not term:
            raise SpecError("A map needs the levels of a factor. Name one.")
        return slices(outline, term, MeansOptions(scale=options.scale))
    return []


def run(context: Context, options: MapOptions) -> Tables:
    table = PROFILE.from_rows([])
    for part in rescaled(context, _slices(context, options), MeansOptions(scale=options.scale)):
        found = estimate_means(context, part).columns(context.settings.confidence)
        table = {"level": part.levels} | {name: found[name] for name in PROFILE.values}
        distribution = context.candidate.distribution
        if options.scale == "link" and distribution.link != "identity" and distribution.response != "categories":
            table["back_estimate"] = from_link(
                context, np.array([found[name] for name in ("estimate", "lower", "upper")])
            )[0]
    return {PROFILE.name: table}


def across_results(results: Sequence[Finished], options: MapOptions) -> Tables:
    groups: dict[str | None, list[Finished]] = {}
    for result in results:
        groups.setdefault(result.where, []).append(result)
    rows = [(where, *row) for where, of_group in groups.items() for row in _of_group(of_group, options)]
    return {MAP.name: MAP.from_rows(rows)}


def _of_group(results: list[Finished], options: MapOptions) -> Iterator[tuple[str, str | None, int, float]]:
    """Yield the rows of one `by` group. Each response that is left out gets a warning."""
    means = [{row["level"]: row["estimate"] for row in records(one.tables.get(PROFILE.name, {}))} for one in results]
    levels = list(dict.fromkeys(level for of_result in sorted(means, key=len, reverse=True) for level in of_result))
    kept = {}
    for result, of_result in zip(results, means):
        if reason := _reason_to_leave_out(result, of_result, levels, options):
            result.warnings.append(Notice("left_off_map", f"The map leaves out {result.response}, since {reason}."))
        else:
            kept[result.response] = [of_result[level] for level in levels]
    if min(len(kept), len(levels)) < 2:
        message = f"There is no map: it needs two responses with means of the same levels of {options.term}."
        results[0].warnings.append(Notice("left_off_map", message))
        return
    scores, loadings, explained = principal_components(np.transpose(list(kept.values())), options.standardize)
    for kind, names, values in (("score", levels, scores), ("loading", list(kept), loadings)):
        for axis, of_axis in enumerate(values.T.tolist(), start=1):
            yield from ((kind, name, axis, value) for name, value in zip(names, of_axis))
    yield from (("explained", None, axis, share) for axis, share in enumerate(explained.tolist(), start=1))


def _reason_to_leave_out(
    result: Finished, means: dict[str, float], levels: list[str], options: MapOptions
) -> str | None:
    if result.error:
        return "its fit failed"
    if not means:
        return f"its model has lost {options.term}"
    if lacking := [level for level in levels if is_null(means.get(level))]:
        return f"it has no mean for {listing(lacking)}"
    values = np.array(list(means.values()))
    if options.standardize and np.ptp(values) <= _NO_SPREAD * np.abs(values).max():
        return "its means are all the same, and cannot be standardised"
    return None


def principal_components(means: Array, standardize: bool) -> tuple[Array, Array, Array]:
    """Return the scores, the loadings and the share explained, from the (levels, responses) means.

    The loadings of an axis have length 1, and the largest is positive.
    """
    centred = means - means.mean(axis=0)
    if standardize:
        centred /= centred.std(axis=0, ddof=1)
    _, sizes, turn = np.linalg.svd(centred, full_matrices=False)
    is_real = sizes > _NO_SPREAD * max(sizes[0], 0 if standardize else np.abs(means).max())
    loadings = turn[is_real].T
    loadings *= np.sign(np.take_along_axis(loadings, np.abs(loadings).argmax(axis=0)[None], axis=0))
    return centred @ loadings, loadings, sizes[is_real] ** 2 / (sizes @ sizes)


def account(run: Run, options: MapOptions) -> Account:
    link = run.settings.distribution.link
    scale = f" on the {link} scale" if options.scale == "link" and link != "identity" else ""
    how = "centred and standardised" if options.standardize else "centred but not standardised"
    sentence = f"The map has the principal components of the LS-means of {options.term}{scale}, {how}."
    return Account([sentence], [view(run, PROFILE)._replace(table={})])  # the overview draws them


ANALYSIS = Analysis(
    options=MapOptions,
    run=run,
    tables=(PROFILE, MAP),
    validate=validate,
    needs=needs,
    part="means",
    account=account,
    across_results=across_results,
)
