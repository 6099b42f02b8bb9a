"""The rules between `family` and the other keys of a spec."""

from lmmcli.design.residual.patterns import ResidualOptions, group_term
from lmmcli.errors import SpecError
from lmmcli.formula.syntax import Node, backticked
from lmmcli.formula.terms import term_code
from lmmcli.inference.registry import DF_METHODS
from lmmcli.models.candidate import Candidate, Settings
from lmmcli.models.kinds import KINDS
from lmmcli.models.needs import Need

_AS_RANDOM_TERMS = {"ar1": "ar1", "toeplitz": "toep", "unstructured": "us"}


def check_family(settings: Settings, left: Node | None, residual: ResidualOptions) -> None:
    """Raise SpecError for a key that does not suit the family."""
    distribution = settings.distribution
    _check_trials(settings, left, distribution.response == "events")
    if distribution.is_gaussian:
        return
    family = f"`family: {settings.family}`"
    if residual != ResidualOptions():
        raise SpecError(f"{family} has no residuals for a pattern to describe. {_in_place_of(residual)}", "residual")
    method = DF_METHODS[settings.ddf]
    if method.covariance != "model":
        cure = "For small samples, use `method: reml` with `ddf: satterthwaite`."
        raise SpecError(f"Kenward-Roger is defined for normal errors, and not for {family}. {cure}", "ddf")
    if settings.standard_errors != "model":
        cure = "Let the family allow for the extra variation, or add a random term with a level for each row."
        raise SpecError(f"Sandwich errors are not offered for {family}. {cure}", "standard_errors")
    if settings.optimizer != "newton":
        raise SpecError(f"{family} is fitted by newton alone. Remove this key.", "optimizer")
    if settings.quadrature > 1 and settings.method == "reml":
        raise SpecError(
            "REML integrates over the fixed effects too, which quadrature cannot. Use `method: ml` for many small "
            "groups, or remove `quadrature` for a few large ones.",
            "quadrature",
        )
    if Need.VARIANCES not in KINDS[settings.family].provides:
        for key, is_set in (
            ("ddf", method.method.reads_W),
            ("hold", settings.hold),
            ("method", settings.method == "reml"),
        ):
            if is_set:
                raise SpecError(f"{family} has no covariance parameters, which this needs. Remove the key.", key)


def _check_trials(settings: Settings, left: Node | None, takes_events: bool) -> None:
    has_cbind = left is not None and left.is_call("cbind")
    if not takes_events:
        cure = "goes with `family: binomial` or `beta-binomial`."
        if has_cbind:
            raise SpecError(
                f"cbind(events, others) {cure} For several responses, list them under `responses`.", "formula"
            )
        for key in ("trials", "event"):
            if getattr(settings, key) is not None:
                raise SpecError(f"`{key}` {cure} Set one of those, or remove it.", key)
        return
    has_trials = has_cbind or settings.trials is not None
    if has_cbind and settings.trials is not None:
        raise SpecError("cbind() gives the trials already, as the sum of its two columns. Remove `trials`.", "trials")
    if isinstance(settings.trials, float) and not settings.trials.is_integer():
        raise SpecError("`trials` is a whole number, or the name of a column.", "trials")
    if has_trials and settings.event is not None:
        raise SpecError("`event` names one of two levels, and this response counts events already. Remove it.", "event")
    if settings.family == "beta-binomial" and not has_trials:
        raise SpecError("`beta-binomial` needs several trials in a row. Give `trials`, or use `binomial`.", "family")


def _in_place_of(residual: ResidualOptions) -> str:
    """Return a sentence with what does the pattern's job."""
    if not residual.correlated:
        return "To let the spread differ, use `dispersion: ~ ...` with a family that has one."
    subject = term_code(group_term(residual.subject)) or "subject"
    if residual.structure == "cs":
        return f"Add the random term (1 | {subject}) instead."
    shape = _AS_RANDOM_TERMS.get(residual.structure or "", "ar1")
    return f"Add a random term such as {shape}(0 + factor({backticked(residual.time or 'time')}) | {subject}) instead."


def require_intercept(candidate: Candidate) -> None:
    if candidate.distribution.response == "categories" and not candidate.formula.fixed.intercept:
        message = "The thresholds of an ordinal model take the place of its intercept. Remove the 0 + or - 1."
        raise SpecError(message, "formula")
