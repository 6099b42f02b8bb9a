"""A design, turned into a fit. The symbols are those of docs/methods.md, and docs/derivations.md has the algebra.

Other folders import the names below, and the tools in `after` and `profile`.
"""

from lmmcli.engine.fit import Fit, MixedFit
from lmmcli.engine.gaussian.fit import GaussianFit
from lmmcli.engine.gaussian.fitting import Optimizer, fit_plan
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.model import Model, Rows
from lmmcli.engine.space import Part

__all__ = ["Fit", "GaussianFit", "MixedFit", "Model", "Optimizer", "Part", "Plan", "Rows", "fit_plan"]
