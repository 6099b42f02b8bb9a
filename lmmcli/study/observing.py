"""Read a response on its rows, as its family takes it."""

import itertools

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.design.frame import Frame
from lmmcli.errors import DataError, FitError, listing, plural
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.syntax import Node
from lmmcli.formula.terms import Response
from lmmcli.models.candidate import Settings
from lmmcli.models.outcomes import Outcomes, is_whole, refuse_rows, require_in_range, require_trials
from lmmcli.options import as_yaml
from lmmcli.study.samples import Sample

_NEARLY_WHOLE = 0.25  # events: a rounded share of a few dozen trials is this near to a count


def observe(response: Response, sample: Sample, frame: Frame, settings: Settings) -> tuple[Array, Outcomes]:
    """Return the response on the sample's rows after any transform, and what its numbers stand for."""
    distribution = settings.distribution
    outcomes = Outcomes(response.label)
    if distribution.response == "events":
        observed, outcomes = _events(response, sample, frame, settings)
        require_trials(distribution, outcomes)
    elif distribution.response == "categories":
        observed, outcomes = _categories(response, sample, frame)
    else:
        observed = _numbers(response.node, sample, frame)
        require_in_range(frame, distribution, observed, response.label)
        observed = observed.round() if distribution.response == "counts" else observed
        if observed.min() == observed.max():
            raise _constant(response, f"{observed[0]:g}", frame)
        if distribution.zeros and distribution.response == "counts" and observed.max() == 1:
            raise DataError(
                f"{response.label} is never above 1, so its zeros are all that it tells. Use `family: binomial`.",
                "bad_response",
            )
    return observed, outcomes


def _constant(response: Response, value: str, frame: Frame) -> FitError:
    message = f"{response.label} is {value} in all {plural(frame.n, 'row')}"
    return FitError(f"{message}, so there is nothing to explain.", "constant_response")


def _numbers(node: Node, sample: Sample, frame: Frame) -> Array:
    is_column = node.kind == "name" and len(sample.columns) == 1
    return sample.columns[0].numbers(sample.rows) if is_column else frame.evaluate(node)


def _as_factor(response: Response, sample: Sample, frame: Frame) -> Factor | None:
    """Return the response on all rows of the file, if it is a column of levels."""
    if response.node.kind != "name":
        return None
    column, variables = sample.columns[0], frame.variables
    declared = variables.declared.get(variables.data.position(column.name))
    return column.factor(declared) if declared is not None or column.holds_levels() else None


def _sides_of(node: Node) -> list[Node]:
    """Return the two arguments of cbind(), without any names that they are given."""
    return [child.children[0] if child.kind == "keyword" else child for child in node.children]


def trials_of(response: Response, frame: Frame, settings: Settings) -> Array | None:
    """Return each row's number of trials, if the spec gives any."""
    if response.node.is_call("cbind"):
        counts = [(side.label(), frame.evaluate(side)) for side in _sides_of(response.node)]
    elif isinstance(settings.trials, str):
        counts = [(settings.trials, frame.numbers(settings.trials))]
    else:
        return None if settings.trials is None else np.full(frame.n, settings.trials)
    for label, values in counts:
        refuse_rows(
            frame, (values < 0) | ~is_whole(values), label, values, "it counts trials, so it must be 0, 1, 2 ..."
        )
    return np.sum([values for _, values in counts], axis=0).round()


def _events(response: Response, sample: Sample, frame: Frame, settings: Settings) -> tuple[Array, Outcomes]:
    trials = trials_of(response, frame, settings)
    if trials is None:
        return _two_levels(response, sample, frame, settings)
    label = response.label
    events = _numbers(_sides_of(response.node)[0] if response.node.is_call("cbind") else response.node, sample, frame)
    refuse_rows(
        frame,
        events < 0,
        label,
        events,
        "events cannot be negative. If that marks a gap, list it under `data.missing`.",
    )
    of_trials = (
        f"`trials: {settings.trials:g}`" if isinstance(settings.trials, float) else f"its trials, {settings.trials}"
    )
    if events.max() <= 1 and not is_whole(events).all():
        is_off = np.abs(events * trials - (events * trials).round()) > _NEARLY_WHOLE
        refuse_rows(
            frame, is_off, label, events, f"no whole number of events gives that share of {of_trials}. Give the events."
        )
        events = (events * trials).round()
    refuse_rows(
        frame,
        ~is_whole(events),
        label,
        events,
        "events are whole numbers. Give their count, or their share from 0 to 1.",
    )
    too_many = events.round() > trials
    most = f"{trials[too_many.argmax()]:g}"
    refuse_rows(
        frame, too_many, label, events, f"there cannot be more events than {of_trials}, here {most}. Check both."
    )
    if not events.any() or (events == trials).all():
        raise _constant(response, "all of its trials" if events.any() else "0", frame)
    return events.round(), Outcomes(label, trials)


def _two_levels(response: Response, sample: Sample, frame: Frame, settings: Settings) -> tuple[Array, Outcomes]:
    """Return 1 for the event and 0 for the other level. The levels are those of all rows, so all groups agree."""
    label, event = response.label, settings.event
    factor = _as_factor(response, sample, frame)
    if factor:
        levels, codes = list(factor.levels), factor.codes[sample.rows]
    else:
        values = _numbers(response.node, sample, frame)
        cure = "Give each row's number of `trials`; or, for shares that are not counted, use `family: beta`."
        refuse_rows(
            frame, ~is_whole(values), label, values, f"a share alone does not say of how many trials it is. {cure}"
        )
        distinct, codes = np.unique(values, return_inverse=True)
        levels = [f"{value:g}" for value in distinct.tolist()]
        if is_condition(response.node):
            levels = ["TRUE" if value else "FALSE" for value in distinct.tolist()]
    counts = np.bincount(codes, minlength=len(levels))
    present = list(itertools.compress(levels, counts))
    if len(present) > 2:
        rarest = int(np.where(counts > 0, counts, frame.n).argmin())
        cure = "`recode` them to two under `factors`" if factor else "give the `trials` that they are counted from"
        raise DataError(
            f"{label} has {len(present):,} different values ({listing(present, 6)}), "
            f"such as '{levels[rarest]}' on {frame.place(int((codes == rarest).argmax()))}, but an event has two. "
            f"Correct the cells, {cure}, or use `family: ordinal`.",
            "bad_response",
        )
    if len(present) == 1:
        raise _constant(response, levels[codes[0]], frame)
    if len(levels) > 2 and settings.by and event is None:
        raise DataError(
            f"{label} has the levels {listing(levels, 6)} in the file, so the groups of `by` might differ in which "
            "is the event. Name it under `event`.",
            "bad_response",
        )
    chosen = present[-1] if event is None else _find_level(event, present, label)
    return 1.0 * (codes == levels.index(chosen)), Outcomes(label, event=chosen)


def _find_level(event: str, levels: list[str], label: str) -> str:
    for level in levels:
        if level == event or (level.casefold() == event.casefold() and event not in levels):
            return level
    raise DataError(
        f"{label} has no level '{event}' to be the `event`. Its levels are: {listing(levels)}.", "bad_response"
    )


def _categories(response: Response, sample: Sample, frame: Frame) -> tuple[Array, Outcomes]:
    label = response.label
    factor = _as_factor(response, sample, frame)
    if factor:
        column = sample.columns[0]
        given = frame.variables.declared.get(frame.variables.data.position(column.name))
        has_order = (given and given.levels) or column.source.categories
        if not has_order and np.isnan(column.values_of(factor.levels)).any():
            raise DataError(
                f"{label} holds words, which have no order of their own. List its levels from the lowest to the "
                f"highest, as in this line with the order put right:\n"
                f"    factors: {as_yaml({column.name: {'levels': list(factor.levels[: limits.CATEGORIES])}})}",
                "bad_response",
            )
        codes, levels, _ = factor.take(sample.rows)
    else:
        values = _numbers(response.node, sample, frame)
        cure = "For the steps of a scale, list it under `factors`. Otherwise, use `family: gaussian`."
        refuse_rows(frame, ~is_whole(values), label, values, f"categories are whole numbers or levels. {cure}")
        distinct, codes = np.unique(values.round(), return_inverse=True)
        levels = [f"{value:g}" for value in distinct.tolist()]
    if len(levels) == 1:
        raise _constant(response, levels[0], frame)
    if len(levels) > limits.CATEGORIES:
        raise DataError(
            f"{label} has {len(levels):,} categories; the limit is {limits.CATEGORIES}. Merge some, or use "
            "`family: gaussian`, which suits so fine a scale.",
            "too_large",
        )
    return 1.0 * codes, Outcomes(label, categories=tuple(levels))
