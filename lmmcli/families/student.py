"""Numbers with outliers: Student's t with a scale, and 1 / alpha degrees of freedom. At alpha = 0 they are normal."""

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.families.family import Family, Side, Sides, Values
from lmmcli.families.functions import LOG_ROOT_2PI, exp, log1p_ratio, log_rising
from lmmcli.families.taylor import Taylor

_LEAST_ALPHA = 1e-10  # stands for 0 in scipy's and numpy's functions of the df
_FIRST_ALPHA = 0.125


class Student(Family):
    name = "student"
    title = "Student's t"
    links = ("identity",)
    response = "numbers"
    sides = (
        Side("dispersion", "plain", "the scale"),
        Side("df", "minus log", "the degrees of freedom", "normal errors"),
    )

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        """Return -(df + 1) / 2 log(1 + z^2 / df)."""
        alpha = sides["df"]
        z = (eta - y) * exp(-sides["dispersion"])
        square = z * z
        return (alpha + 1.0) * -0.5 * square * log1p_ratio(alpha * square)

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        return log_rising(sides["df"] * 2.0, 0.5) - sides["dispersion"] - LOG_ROOT_2PI

    def rough_eta(self, y: Array, trials: Array) -> Array:
        """Return y with its outliers pulled in."""
        low, high = np.quantile(y, [0.05, 0.95], axis=-1, keepdims=True)
        return np.where(low < high, np.clip(y, low, high), y)

    def starts(self, y: Array, trials: Array, eta: Array) -> dict[str, Array | float]:
        sizes = np.abs(y - eta)
        typical = np.quantile(sizes, 0.68, axis=-1)  # one SD of a normal distribution
        return {"dispersion": np.log(np.where(typical > 0, typical, sizes.mean(axis=-1))), "df": _FIRST_ALPHA}

    def variance(self, trials: Array, eta: Array, values: Values) -> Array:
        """Return NaN at 2 df or fewer, where there is none."""
        alpha = values["df"]
        return np.exp(2 * values["dispersion"]) / np.where(alpha < 0.5, 1 - 2 * alpha, np.nan)

    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        return special.stdtr(1 / np.maximum(values["df"], _LEAST_ALPHA), (y - eta) / np.exp(values["dispersion"]))

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array:
        df = 1 / np.maximum(values["df"], _LEAST_ALPHA)
        return eta + np.exp(values["dispersion"]) * rng.standard_t(df, eta.shape)
