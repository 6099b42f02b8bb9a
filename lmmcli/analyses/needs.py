"""Hold what each analysis needs against what a spec and its fit can give.

An analysis that a spec asks for in vain is refused before any fit. One that runs by default is left out.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any, NamedTuple

from msgspec import NODEFAULT, structs

from lmmcli.analyses.context import Context
from lmmcli.analyses.registry import ANALYSES, BY_DEFAULT
from lmmcli.errors import SpecError
from lmmcli.models.candidate import Settings
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import KINDS
from lmmcli.models.needs import Need
from lmmcli.models.notices import splits_variance_arbitrarily
from lmmcli.options import Options


class Lack(NamedTuple):
    """Something that a spec's fits cannot give."""

    needs: Need
    reason: str  # with {name} for the analysis
    key: str | None = None  # the key to change, if it is not the analysis's own


def _lacks(settings: Settings) -> Iterator[Lack]:
    lacking = ~KINDS[settings.family].provides
    has_no = f"`{{name}}` needs %s, which `family: {settings.family}` does not have. Remove it."
    yield Lack(lacking & Need.VARIANCES, has_no % "a model of the variances")
    yield Lack(lacking & Need.NORMAL_ERRORS, has_no % "normal residuals")
    if settings.weights and settings.family != "gaussian":
        reason = (
            "`{name}` draws new responses, but a row with a weight stands for several, which one draw cannot. "
            "Give each its own row, or count events with `trials`, and remove `weights`."
        )
        yield Lack(Need.DRAWS, reason)
    if settings.optimizer == "mivque":
        reason = "`{name}` needs the maximum of the likelihood, and MIVQUE does not seek it. Use newton."
        yield Lack(Need.MAXIMUM, reason, "optimizer")
    if settings.pool:
        reason = (
            "Rubin's rules pool estimates and their tests, and not `{name}`. To get it for each copy, "
            f"write `by: {settings.pool}` in place of `pool`."
        )
        yield Lack(Need.ONE_DATA_SET, reason)


def can_be_met(needs: Need, settings: Settings) -> bool:
    return not any(needs & lack.needs for lack in _lacks(settings))


def require_met(name: str, needs: Need, settings: Settings, option: str | None = None) -> None:
    """Raise SpecError if the spec's fits cannot give the analysis of this name what it needs."""
    for lack in _lacks(settings):
        if needs & lack.needs:
            key = (lack.key,) if lack.key else ("analyses", name)
            raise SpecError(lack.reason.replace("{name}", f"{name}.{option}" if option else name), *key)


def require_possible(name: str, options: Any, settings: Settings) -> None:
    """Do that for an analysis with these options. If it would do without one of them, the error names that key."""
    analysis = ANALYSES[name]
    needs = analysis.needs_with(options)
    if can_be_met(needs, settings):
        return
    requests = options if isinstance(options, tuple) else (options,)
    if all(isinstance(request, Options) for request in requests):
        for field in structs.fields(requests[0]):
            if field.default is not NODEFAULT:
                without = tuple(_with_default(request, field) for request in requests)
                if can_be_met(analysis.needs_with(without if isinstance(options, tuple) else without[0]), settings):
                    require_met(name, needs, settings, field.name)
    require_met(name, needs, settings)


def _with_default(request: Options, field: structs.FieldInfo) -> Options:
    """Return a copy in which this key has its default, whether or not that suits the others."""
    changed = copy(request)
    structs.force_setattr(changed, field.name, field.default)
    return changed


def with_need(analyses: Mapping[str, Any], need: Need) -> list[str]:
    """Return the names of the analyses that have any of these needs, given the options of each."""
    return [name for name, options in analyses.items() if ANALYSES[name].needs_with(options) & need]


def lacking_in(fitted: Fitted) -> Need:
    """Return what this fit cannot give, because of its data."""
    if fitted.is_layout:
        return Need.MAXIMUM | Need.G_AND_R_APART
    return Need.G_AND_R_APART if splits_variance_arbitrarily(fitted) else Need.NOTHING


def determined(context: Context, analyses: Mapping[str, Any]) -> list[str]:
    """Return the names of the analyses whose results the data determine. A warning names the others."""
    lacking = lacking_in(context.fitted)
    left_out = with_need(analyses, lacking) if lacking else []
    if context.fitted.is_layout:
        if asked := [name for name in left_out if name not in BY_DEFAULT]:
            context.warn("option_ignored", f"Left out, since expected means have no residuals: {', '.join(asked)}.")
    elif left_out:
        context.warn("not_identifiable", f"Left out, since they depend on those parameters: {', '.join(left_out)}.")
    return [name for name in analyses if name not in left_out]
