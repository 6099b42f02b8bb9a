"""The estimate of beta and what is known of its distribution. No other module of this folder looks inside a `Fit`."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal, cast

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine import Fit
from lmmcli.engine.fit import MixedFit, as_mixed, is_identified
from lmmcli.engine.gaussian.after.clusters import ClusterStack, cluster_stacks
from lmmcli.engine.gaussian.fit import GaussianFit, as_gaussian
from lmmcli.inference.units import Units

Information = Literal["auto", "expected", "observed"]


class Estimator:
    """beta is (p,) and Phi is (p, p), both on the design's orthonormal basis. theta has r parameters.

    For a cohort, each of these has a leading axis.
    """

    def __init__(self, fit: Fit, information: Information, units: Units | None) -> None:
        self._units = units
        self._fit = fit
        self._information = information
        self.n = fit.n_rows
        self.p = fit.model.p
        self.beta = fit.beta
        self.Phi = fit.Phi
        self.identified = is_identified(fit)
        self.endless = fit.endless[:, : self.p] if isinstance(fit, MixedFit) else np.zeros((0, self.p))

    @property
    def _mixed(self) -> MixedFit:
        return as_mixed(self._fit)

    @property
    def units(self) -> Units:
        assert self._units, "this method needs the units of the study"
        return self._units

    def cluster_stacks(self, root: Array, inverse_root: Array) -> Iterator[ClusterStack]:
        """Return each cluster's information and score, on the basis that this root of Phi gives."""
        clusters = self.units.clusters
        return cluster_stacks(as_gaussian(self._fit), clusters.codes, clusters.size, root, inverse_root)

    @property
    def J(self) -> Array:
        """The derivatives of Phi with respect to theta, (r, p, p)."""
        return self._mixed.Phi_slopes

    @property
    def W(self) -> Array:
        """The covariance matrix of theta, (r, r)."""
        return self._mixed.covariance_of_others(self._is_expected)

    @property
    def _is_expected(self) -> bool:
        """Whether the expected information is used.

        `auto` follows pbkrtest where R has one parameter, and SAS and mmrm where it has more.
        """
        one_variance = self._fit.model.residual.n_parameters == 1
        return self._information == "expected" or (self._information == "auto" and one_variance)

    @property
    def takes_a_zero_as_known(self) -> bool:
        """Whether W leaves out a variance that is estimated as zero, of one column or of a combination of several."""
        fit = self._mixed
        is_zero = (fit.theta <= 0) & (fit.space.lower == 0) & ~fit.space.is_held  # as under `positive: true`
        return not self._is_expected and bool(np.any(fit.singular) or fit.zero_variances.any() or is_zero.any())

    def with_expected_information(self) -> "Estimator":
        return Estimator(self._fit, "expected", self._units)

    def kenward_roger_sum(self, second_derivatives: bool) -> Array:
        """Return sum_rs W_rs [(V_r F)' P (V_s F) - F' V_rs F / 4], (p, p), with or without the term in V_rs."""
        fit = cast(GaussianFit, self._fit)  # or a cohort of such fits
        return fit.sensitivity.kenward_roger(self.W, second_derivatives)

    @cached_property
    def drifts(self) -> tuple[Array, Array]:
        """How beta and Phi move along each direction that the data do not identify; see `MixedFit.drifts`."""
        return self._mixed.drifts()
