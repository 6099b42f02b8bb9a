"""The words for each column. A column that is not listed gets its own name, with spaces and a capital."""

_HEADINGS = {
    "aic": "AIC",
    "aic_sas": "AIC (SAS)",
    "aicc": "AICc",
    "adjust": "Adjustment",
    "back_estimate": "Back-transformed",
    "bic": "BIC",
    "bic_nlme": "BIC (nlme)",
    "bic_sas": "BIC (SAS)",
    "by": "Within",
    "chi_sq": "Chi-square",
    "cond_sd": "Conditional SD",
    "cooks_d": "Cook's D",
    "cv": "CV",
    "d": "d",
    "ddf": "df method",
    "den_df": "Den. df",
    "df": "df",
    "f": "F",
    "fitted_marginal": "Marginal fit",
    "icc": "ICC",
    "lag_correlation": "Correlation at lag",
    "lag_estimate": "At lag",
    "lsd": "LSD",
    "max": "Max.",
    "mean_sq": "Mean square",
    "min": "Min.",
    "minus2loglik": "-2 log likelihood",
    "n": "n",
    "n_covariance_parameters": "Covariance parameters",
    "n_obs": "Rows",
    "num_df": "Num. df",
    "p": "p",
    "p_across": "p across results",
    "p_adjusted": "Adjusted p",
    "p_bootstrap": "Bootstrap p",
    "p_equivalence": "Equivalence p",
    "p_f": "p of F",
    "p_mixture": "Mixture p",
    "q1": "Lower quartile",
    "q3": "Upper quartile",
    "r2_conditional": "R2 conditional",
    "r2_marginal": "R2 marginal",
    "response2": "With",
    "rhs": "Tested against",
    "sd": "SD",
    "slope": "Slope in",
    "std_error": "Std. error",
    "sum_sq": "Sum of squares",
    "t": "t",
    "term2": "With",
    "weight": "Akaike weight",
}
# By the column of the lower limit. Any other, such as sd_lower, is of the column that its name starts with.
_LIMITS = {
    "lower": "{}",
    "lower_adjusted": "Adjusted {}",
    "ratio_lower": "{}",
    "prediction_lower": "{} of prediction",
    "back_lower": "{}, back-transformed",
    "back_prediction_lower": "{} of prediction, back-transformed",
    "lag_lower": "{} at lag",
}


def heading(column: str) -> str:
    if column in _HEADINGS:
        return _HEADINGS[column]
    if column.startswith(("by_", "cell_")):  # the rest is the user's name
        return column.partition("_")[2]
    return column.removeprefix("n_").replace("_", " ").capitalize()


def heading_of_limits(lower: str, limits: str) -> str:
    """Return the heading of the limits whose lower column has this name. `limits` is text such as '95% limits'."""
    if lower in _LIMITS:
        text = _LIMITS[lower].format(limits)
    else:
        owner = lower.removesuffix("_lower")
        text = f"{limits} of {_HEADINGS.get(owner, owner.replace('_', ' '))}"
    return text[0].upper() + text[1:]
