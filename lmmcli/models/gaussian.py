"""The Gaussian kind of model."""

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.after.planned import planned_fit
from lmmcli.engine.gaussian.fitting import fit_plan
from lmmcli.errors import FitError
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import Kind
from lmmcli.models.needs import Need
from lmmcli.models.starts import carried_over


def _fit(designs: Designs, candidate: Candidate, observed: Array, reml: bool, near: Fitted | None) -> Fitted:
    y = observed - designs.offset(candidate.formula)
    designs = designs.suiting(candidate, y)
    plan = designs.plan(candidate)
    optimizer = designs.settings.optimizer
    if near and optimizer != "mivque":  # a good start needs no global search
        optimizer = "newton"
    start = carried_over(near.mixed, plan.model) if near else None
    try:
        fit = fit_plan(plan, y, reml, start, optimizer, designs.settings.seed)
    except FitError as error:
        if error.code != "perfect_fit" or not plan.model.space.is_held.all():
            raise
        fit = planned_fit(plan, y, plan.model.space.start(1.0), reml)
        return Fitted(designs, candidate, y, fit, near, is_layout=True)
    return Fitted(designs, candidate, y, fit, near)


KIND = Kind(_fit, provides=Need.VARIANCES | Need.NORMAL_ERRORS)
