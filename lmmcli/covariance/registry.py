"""The patterns that a spec can name. A new one is a subclass of Pattern, and an entry here."""

from lmmcli.covariance import factor_analytic, linear, serial, spatial
from lmmcli.covariance.pattern import Pattern

_PATTERNS: list[type[Pattern]] = [
    linear.Independent,
    linear.CompoundSymmetry,
    serial.AutoRegressive,
    serial.AutoRegressiveInTime,
    linear.Toeplitz,
    linear.Banded,
    linear.Unstructured,
    serial.AnteDependence,
    serial.Arma,
    factor_analytic.FactorAnalytic,
    spatial.Exponential,
    spatial.Gaussian,
    spatial.Spherical,
    spatial.Linear,
    spatial.RationalQuadratic,
]
STRUCTURES = {pattern.name: pattern for pattern in _PATTERNS}

# What SAS, nlme and mmrm call them, in lower case and without spaces, and what to write instead.
_SPELLINGS = {
    "independent": "vc simple id",
    "cs": "corcompsymm",
    "cs, heterogeneous: true": "csh",
    "ar1": "ar(1) corar1",
    "ar1, heterogeneous: true": "arh(1) arh1 ar1h",
    "ar-time": "sp(pow) corcar1 car1",
    "toeplitz": "toep",
    "toeplitz, heterogeneous: true": "toeph",
    "unstructured": "un unr us corsymm",
    "independent, heterogeneous: true": "un(1) varident",
    "antedependence": "ante(1) ante1 ante adh",
    "antedependence, heterogeneous: false": "ad",
    "arma, order: [1, 1]": "arma(1,1) corarma",
    "factor-analytic, rank: 1": "fa fa(1) fa1",
    "factor-analytic, rank: 2": "fa(2) fa2",
    "exponential": "sp(exp) sp_exp corexp",
    "gaussian": "sp(gau) sp_gau corgaus",
    "spherical": "sp(sph) corspher",
    "linear": "sp(lin) corlin",
    "rational-quadratic": "corratio",
}
OTHER_SPELLINGS = {name: f"structure: {ours}" for ours, names in _SPELLINGS.items() for name in names.split()}
OTHER_SPELLINGS |= {
    f"un@{theirs}": f"product: [{{structure: unstructured, time: ...}}, {{structure: {ours}, time: ...}}]"
    for theirs, ours in (("ar(1)", "ar1"), ("cs", "cs"), ("un", "unstructured"))
}
