"""A fitted Gaussian model: the optimum, with the plan and the residuals that it came from."""

from functools import cached_property

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.fit import Fit, MixedFit
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.likelihood.sensitivity import Sensitivity
from lmmcli.engine.gaussian.optimum.identify import resolution, without_noise
from lmmcli.engine.search.newton import Minimum
from lmmcli.engine.space import uninformed
from lmmcli.linalg import eigen


class GaussianFit(MixedFit):
    def __init__(
        self,
        minimum: Minimum[Derivatives],
        least_squares_beta: Array,
        residuals: Array,
        flat: Array,
        optimal: bool = True,
    ) -> None:
        """The engine worked on `residuals`, which is y less its least-squares fit."""
        point = minimum.point
        super().__init__(point.plan.model, point.theta, point.value, point.reml, minimum.iterations, flat)
        self.point = point
        self.plan = point.plan
        self.optimal = optimal
        self.beta = least_squares_beta + point.beta
        self.residuals = residuals
        self._wall_stiffness = minimum.wall_stiffness
        self._resolution = resolution(self.model, self.n_unidentified)

    @property
    def Phi(self) -> Array:
        return self.point.factor.of_P.Phi

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.point)

    @property
    def Phi_slopes(self) -> Array:
        return self.sensitivity.J

    def drifts(self) -> tuple[Array, Array]:
        _, of_Phi = super().drifts()
        return (self.flat_directions @ self.sensitivity.beta_slopes()).T, of_Phi

    @property
    def gradient(self) -> Array:
        return self.point.gradient

    @property
    def hessian(self) -> Array:
        """Away from the optimum, the information stands for it."""
        return self.point.hessian if self.optimal else self.point.expected

    @property
    def information(self) -> Array:
        return self.point.expected

    def _flat_at_optimum(self) -> Array:
        """Unless V is linear in theta, these directions turn as theta moves, so those of the start will not do."""
        flat = self._flat
        if self.space.linear:
            return flat
        by_reml = self.point if self.reml else Derivatives(self.plan, self.point.data, self.theta, reml=True)
        informed = ~uninformed(flat) & ~self.space.is_held
        information = by_reml.expected * np.outer(informed, informed) + np.diag(
            self.space.is_held | (self.dormant & informed)
        )
        scale = 1 / np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
        _, vectors = eigen(information * scale * scale[:, None])
        return without_noise(vectors[:, : len(flat)].T) * scale / self._units


def as_gaussian(fit: Fit) -> GaussianFit:
    """Return the fit of one Gaussian response. Whatever calls this has declared that need."""
    assert isinstance(fit, GaussianFit)
    return fit
