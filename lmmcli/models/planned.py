"""A larger study, in which a fitted or held model is the truth."""

from collections.abc import Collection

import numpy as np

from lmmcli.design.repeated import RepeatedFrame
from lmmcli.engine import Plan
from lmmcli.engine.gaussian.after.planned import planned_fit
from lmmcli.inference.tests import Tester
from lmmcli.models.fitted import Fitted


class Planned(Fitted):
    """`copies` of the truth's rows. Its tests are Satterthwaite's, with every parameter yet to be estimated."""

    def __init__(self, truth: Fitted, copies: int, renewed: Collection[str]) -> None:
        vars(self).update(vars(truth))
        sds = None if truth.designs.sds is None else np.tile(truth.designs.sds, copies)
        self.designs = truth.designs.on(RepeatedFrame(truth.designs.frame, copies, renewed), sds)
        self.design = self.designs.fixed(truth.candidate.formula.fixed)
        model = self.designs.model(truth.candidate)
        # With the truth's own columns of Z, its theta keeps its meaning.
        pairs = zip(model.effects, truth.model.effects, strict=True)
        effects = [new._replace(z=np.tile(old.z, copies), basis=old.basis) for new, old in pairs]
        self.model = model.with_effects(effects).holding({})
        self.y = np.tile(truth.model.predict(truth.fit.beta), copies)
        self.fit = planned_fit(Plan(self.model), self.y, truth.fit.theta, truth.fit.reml)
        self.tester = Tester(self.fit, "satterthwaite")
