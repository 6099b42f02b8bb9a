"""The parameters that the search moves: theta, then the family's own phi, and then beta, unless REML integrates it."""

from typing import Any

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet
from lmmcli.covariance.parameter import NOT_NEGATIVE, Bounds, Parameter
from lmmcli.covariance.structure import Structure
from lmmcli.engine.laplace.observations import Observations
from lmmcli.engine.model import Model
from lmmcli.engine.space import Held, Space

_PROBABILITY = Bounds(0.0, 1.0, reaches_lower=True)


class _Loose(Structure):
    """Parameters that belong to no matrix."""

    size = 0
    linear = True

    def __init__(self, parameters: list[Parameter]) -> None:
        self.parameters = parameters

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        raise AssertionError("these parameters have no matrix")


class JointSpace(Space):
    """`theta`, `phi` and `beta` say where each lies in the whole, which the search calls theta."""

    def __init__(self, model: Model, data: Observations, p: int, yardstick: float, held_phi: Held = ()) -> None:
        """`yardstick` is about the variance of the response on the link scale."""
        of_phi = [Parameter("coefficient")] * data.n_parameters
        for side, where, design, _ in data.predictors:
            if design is None and side.scale != "plain":
                bounds = _PROBABILITY if side.scale == "logit" else NOT_NEGATIVE
                of_phi[where.start] = Parameter("coefficient", bounds=bounds)
        loose = _Loose(of_phi + [Parameter("coefficient", units=(0,))] * p)
        held = (*model.held, *((model.size + position, value) for position, value in held_phi))
        super().__init__(
            tuple(effect.structure for effect in model.effects), (loose,) if loose.parameters else (), held, ()
        )
        self.yardstick = yardstick
        self.theta = slice(0, model.size)
        self.phi = slice(model.size, model.size + len(of_phi))
        self.beta = slice(self.phi.stop, self.size)
        self._others = np.zeros(self.size)

    def residual_variance(self, theta: Array) -> Any:
        return self.yardstick

    def start_others_at(self, values: Array) -> None:
        """Let `start` take phi and beta from these values of the whole."""
        self._others = values

    def start(self, variance: float | Array) -> Array:
        return np.where(self.in_G, super().start(variance), self._others)
