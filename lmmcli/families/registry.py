"""The families by name. A new one is a module with a `Family`, and one entry here."""

from typing import TYPE_CHECKING

from lmmcli.registry import Registry

if TYPE_CHECKING:
    from lmmcli.families.family import Family

FAMILIES: "Registry[type[Family]]" = Registry(
    "lmmcli.families",
    {
        "binomial": "binomial:Binomial",
        "beta-binomial": "beta_binomial:BetaBinomial",
        "poisson": "poisson:Poisson",
        "negative-binomial": "negative_binomial:NegativeBinomial",
        "negative-binomial-linear": "negative_binomial:NegativeBinomialLinear",
        "gamma": "gamma:Gamma",
        "beta": "beta:Beta",
        "student": "student:Student",
        "ordinal": "ordinal:Ordinal",
    },
)
