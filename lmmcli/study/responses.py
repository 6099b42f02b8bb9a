"""The responses that a spec stands for, and the roles that one column cannot have at once."""

from collections.abc import Iterable, Sequence

from lmmcli.dataset.table import Dataset
from lmmcli.errors import SpecError, located
from lmmcli.formula.expressions import column_names
from lmmcli.formula.functions import resolve_pi
from lmmcli.formula.terms import Response, parse_formula
from lmmcli.spec.model import Spec
from lmmcli.study.loading import matches_of_ranges


def find_responses(spec: Spec, data: Dataset, needed: Sequence[str]) -> tuple[list[Response], list[str]]:
    """Return the formula's left side, or that with each of `responses` in it, and what each range stands for.

    `needed` names the models' columns.
    """
    left = parse_formula(spec.formula)[0]
    if left:
        left = resolve_pi(left, data.names)
    on_left: list[str] = []
    if left and (left.kind != "name" or not spec.responses):  # `responses` replaces a plain name
        on_left = column_names(left)
    with located("formula"):
        for name in on_left:
            data.position(name)
    if not spec.responses:
        return [Response.of(left)], []
    with located("responses"):
        may_be_levels = spec.distribution.response in ("events", "categories")
        taken = [*needed, *spec.splitting_columns, *([] if may_be_levels else spec.factor_options), *on_left]
        taken += filter(None, [spec.data_options.files_to])
        responses = [Response.of(left, name) for name in data.select(spec.responses, taken)]
        return responses, list(matches_of_ranges(data, spec.responses, taken))


def require_distinct_roles(spec: Spec, data: Dataset, needed: Sequence[str], responses: Sequence[Response]) -> None:
    def positions(names: Iterable[str]) -> set[int]:
        return {data.position(name) for name in names}

    if spec.pool and data.position(spec.pool) in positions(needed):
        raise SpecError(f"'{spec.pool}' numbers the imputed copies, so it cannot be in the model too.", "pool")
    conflicts = {
        "is also used by the model": positions(needed),
        "is listed under `factors`, but must be numbers": positions(spec.factor_options),
        "is listed under `data.impute`, but responses are never imputed": positions(spec.data_options.impute),
    }
    if spec.distribution.response in ("events", "categories"):
        del conflicts["is listed under `factors`, but must be numbers"]
    key = "responses" if spec.responses else "formula"
    for response in responses:
        columns = _all_positions(data, column_names(response.node))
        for conflict, taken in conflicts.items():
            if columns <= taken:
                raise SpecError(f"The response {response.label} {conflict}. Remove it there.", key)


def _all_positions(data: Dataset, names: Iterable[str]) -> set[int]:
    """Return the positions of all columns with these names.

    A name that the header repeats is no error here, since it should fail its own result alone.
    """
    return {j for name in names for j in data.positions.get(name) or data.folded[name.casefold()]}
