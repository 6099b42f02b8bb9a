"""Fit the spec's model, with each of its fallback residual patterns in turn until one serves."""

from collections.abc import Sequence

from lmmcli.arrays import Array
from lmmcli.engine.fit import is_identified
from lmmcli.errors import DataError, FitError, LmmError, Notice
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import fit_candidate


def fit_with_fallback(designs: Designs, attempts: Sequence[Candidate], observed: Array) -> tuple[Fitted, list[Notice]]:
    """The first attempt that converges with its pattern identified. Failing that, the first that converges."""
    reml = designs.settings.method == "reml"
    failures: list[LmmError] = []
    unidentified: list[Fitted] = []
    for candidate in attempts:
        try:
            fitted = fit_candidate(designs, candidate, observed, reml, None)
        except FitError as error:
            failures.append(error)
            continue
        except DataError as error:
            if error.code != "too_large" or len(attempts) == 1:  # no other pattern would mend it
                raise
            failures.append(error)
            continue
        if _pattern_is_identified(fitted):
            return fitted, _notices(fitted.candidate, attempts, failures)
        unidentified.append(fitted)
        failures.append(FitError("The data cannot determine all of its parameters."))
    if unidentified:
        return unidentified[0], _notices(unidentified[0].candidate, attempts, failures)
    message = str(failures[0])
    if len(attempts) > 1:
        message += " Every fallback failed too."
    raise FitError(message, failures[0].code)


def _pattern_is_identified(fitted: Fitted) -> bool:
    return is_identified(fitted.fit) or not fitted.mixed.flat_directions[:, ~fitted.model.space.in_G].any()


def _notices(used: Candidate, attempts: Sequence[Candidate], failures: Sequence[LmmError]) -> list[Notice]:
    passed_over = attempts[: attempts.index(used)]
    if not passed_over:
        return []
    tried = " and ".join(candidate.residual.name for candidate in passed_over)
    reason = str(failures[0])
    if failures[0].code != "perfect_fit":  # the other messages go on to advise a fallback
        reason = reason.partition(". ")[0]
    message = f"The residual pattern is {used.residual.describe()}, because {tried} failed. {reason.rstrip('.')}."
    return [Notice("fallback_used", message)]
