"""The covariance matrices of beta and the methods for the df, by name. The spec offers what is listed here."""

from collections.abc import Callable
from typing import NamedTuple

from lmmcli.inference.estimator import Estimator
from lmmcli.inference.kenward_roger import Adjusted, KenwardRoger, LinearlyAdjusted
from lmmcli.inference.methods import Asymptotic, Covariance, DfMethod, ModelBased, Residual
from lmmcli.inference.sandwich import Cr2, Cr3, Empirical
from lmmcli.inference.satterthwaite import Satterthwaite
from lmmcli.inference.term_df import BetweenWithin, ByTerm, Containment
from lmmcli.inference.units import Units

SANDWICHES = {"empirical": Empirical, "cr2": Cr2, "cr3": Cr3}  # the spec's `standard_errors`, besides `model`
COVARIANCES: dict[str, Callable[[Estimator], Covariance]] = {
    "model": ModelBased,
    "kenward-roger": Adjusted,
    "kenward-roger-linear": LinearlyAdjusted,
    **SANDWICHES,
}


class DfEntry(NamedTuple):
    """One value of the spec's `ddf`."""

    method: type[DfMethod]
    title: str  # in the heading of a report
    covariance: str = "model"  # a key of COVARIANCES
    reml_only: bool = False
    reads_information: bool = False  # the spec's `information`; otherwise W comes from the observed information


DF_METHODS = {
    "satterthwaite": DfEntry(Satterthwaite, "Satterthwaite df"),
    "kenward-roger": DfEntry(
        KenwardRoger,
        "Kenward-Roger df and standard errors",
        covariance="kenward-roger",
        reml_only=True,
        reads_information=True,
    ),
    "kenward-roger-linear": DfEntry(
        KenwardRoger,
        "Kenward-Roger (linear) df and standard errors",
        covariance="kenward-roger-linear",
        reml_only=True,
        reads_information=True,
    ),
    "between-within": DfEntry(BetweenWithin, "between-within df"),
    "containment": DfEntry(Containment, "containment df"),
    "residual": DfEntry(Residual, "residual df"),
    "asymptotic": DfEntry(Asymptotic, "asymptotic tests, without df"),
}


def title_of_tests(ddf: str, standard_errors: str) -> str:
    """Return the name of the method of testing, for the heading of a report."""
    if standard_errors == "model":
        return DF_METHODS[ddf].title
    df = "Bell-McCaffrey df" if ddf == "satterthwaite" else DF_METHODS[ddf].title
    return f"{standard_errors} sandwich errors, {df}"


def require_units(units: Units, ddf: str, standard_errors: str) -> None:
    """Raise, before any fit, the error that the tests would meet if the study's units do not suit them."""
    if standard_errors != "model":
        _ = units.clusters
    method = DF_METHODS[ddf].method
    if issubclass(method, ByTerm):
        method.counted(units)
