"""A larger study, in which a fitted or held model is the truth."""

from collections.abc import Collection

import numpy as np

from lmmcli.design.repeated import RepeatedFrame
from lmmcli.engine import Plan
from lmmcli.engine.gaussian.after.planned import planned_fit
from lmmcli.inference.tests import Tester
from lmmcli.models.fitted import Fitted


def planned_study(truth: Fitted, copies: int, renewed: Collection[str]) -> Fitted:
    """Return the fit to be expected of so many copies of the truth's rows, with every parameter yet to be estimated."""
    sds = None if truth.designs.sds is None else np.tile(truth.designs.sds, copies)
    designs = truth.designs.on(RepeatedFrame(truth.designs.frame, copies, renewed), sds)
    model = designs.model(truth.candidate)
    # With the truth's own columns of Z, its theta keeps its meaning.
    pairs = zip(model.effects, truth.model.effects, strict=True)
    effects = [new._replace(z=np.tile(old.z, copies), basis=old.basis) for new, old in pairs]
    y = np.tile(truth.model.predict(truth.fit.beta), copies)
    fit = planned_fit(Plan(model.with_effects(effects).holding({})), y, truth.mixed.theta, truth.fit.reml)
    planned = Fitted(designs, truth.candidate, y, fit, truth)
    planned.own_tester = Tester(fit, "satterthwaite")  # whatever the spec's own tests are
    return planned
