"""The covariance matrices of beta and the methods for the df, by name. The spec offers what is listed here."""

from collections.abc import Callable
from typing import NamedTuple

from lmmcli.inference.estimator import Estimator
from lmmcli.inference.kenward_roger import Adjusted, KenwardRoger, LinearlyAdjusted
from lmmcli.inference.methods import Asymptotic, Covariance, DfMethod, ModelBased, Residual
from lmmcli.inference.satterthwaite import Satterthwaite

COVARIANCES: dict[str, Callable[[Estimator], Covariance]] = {
    "model": ModelBased,
    "kenward-roger": Adjusted,
    "kenward-roger-linear": LinearlyAdjusted,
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
    "residual": DfEntry(Residual, "residual df"),
    "asymptotic": DfEntry(Asymptotic, "asymptotic tests, without df"),
}
