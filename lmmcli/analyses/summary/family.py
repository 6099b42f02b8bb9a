"""The rows of the table `family_parameters`: dispersion, zeros, degrees of freedom and thresholds."""

import itertools

import numpy as np
from scipy import special

from lmmcli.analyses.context import Context
from lmmcli.arrays import diagonal
from lmmcli.engine.laplace.fit import LaplaceFit, as_laplace
from lmmcli.engine.laplace.observations import Predictor, threshold_basis
from lmmcli.families.taylor import Taylor
from lmmcli.inference.functions import Rows, moves_along, variances_of
from lmmcli.inference.joint import JointTester
from lmmcli.inference.tests import Estimates
from lmmcli.models.generalised import side_columns
from lmmcli.tables import Table

_INTERCEPT = "(Intercept)"
_NO_END = "the data put no limit on it"


def family_parameters(context: Context) -> list[Table]:
    fit = as_laplace(context.fitted.fit)
    if fit.data.family.response == "categories":
        return [_thresholds(context, fit)]
    return [_of_side(context, fit, predictor) for predictor in fit.data.predictors]


def _thresholds(context: Context, fit: LaplaceFit) -> Table:
    """Return them without an intercept: the engine's add up to 0, and its eta has one."""
    categories = context.designs.outcomes.categories
    of_phi = threshold_basis(len(categories) - 1).T
    of_beta = np.tile(-context.design.coefficients[0], (len(of_phi), 1))
    L = np.hstack([of_beta, np.zeros((len(of_phi), fit.space.size)), of_phi])
    estimates = JointTester(context.fitted.own_tester, fit).of_term(()).estimates(L)
    nothing = np.full(len(L), np.nan)
    return {
        "part": ["threshold"] * len(L),
        "term": [f"{below}|{above}" for below, above in itertools.pairwise(categories)],
        **estimates.columns(context.settings.confidence),
        **dict.fromkeys(("back_estimate", "back_lower", "back_upper"), nothing),
        "note": np.where(np.isnan(estimates.estimate), _NO_END, np.array(None)),
    }


def _of_side(context: Context, fit: LaplaceFit, predictor: Predictor) -> Table:
    side = predictor.side
    where = slice(fit.space.size + predictor.where.start, fit.space.size + predictor.where.stop)
    own, covariance = fit.others[..., where], fit.covariance_of_others()[..., where, where]
    if predictor.design is None:
        names, L = [_INTERCEPT], np.eye(1)
        estimate = side.predictor(own)
        std_error = np.sqrt(diagonal(covariance)) / np.abs(side.value(Taylor.of_eta(estimate, 1)).derivative(1))
    else:
        design = context.designs.fixed(context.candidate.distribution.effects_of(side.name))
        names, L = design.names, side_columns(design, design.coefficients)
        estimate, std_error = own @ L.T, np.sqrt(variances_of(Rows(L), covariance))
    is_endless = moves_along(Rows(L), fit.endless[:, fit.model.p :][:, where])
    is_simpler = np.isinf(estimate)
    estimates = Estimates(estimate, std_error, np.full(estimate.shape, np.inf)).only(~(is_endless | is_simpler))
    columns = estimates.columns(context.settings.confidence)
    is_share = np.array([side.scale == "logit" and name == _INTERCEPT for name in names])
    back = {
        f"back_{name}": np.where(is_share, special.expit(columns[name]), np.exp(columns[name]))
        for name in ("estimate", "lower", "upper")
    }
    if side.name == "df":  # its log would be taken for the df themselves
        columns |= {name.removeprefix("back_"): values for name, values in back.items()}
        columns |= {
            "std_error": columns["estimate"] * estimates.std_error,
            "t": np.nan * estimate,
            "p": np.nan * estimate,
        }
        back = dict.fromkeys(back, np.nan * estimate)
    notes = np.select(
        [is_simpler, is_endless],
        [np.array(f"at its limit: {side.at_zero}", object), np.array(_NO_END, object)],
        np.array(None),
    )
    return {"part": [side.name] * len(names), "term": names, **columns, **back, "note": notes}
