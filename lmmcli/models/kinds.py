"""The kinds of model, by the spec's `family`. A new one is a module with a `Kind`, and one entry here."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from lmmcli.arrays import Array
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs
from lmmcli.models.fitted import Fitted
from lmmcli.models.needs import Need
from lmmcli.registry import Registry


class Kind(NamedTuple):
    # From the designs, the candidate, the response, whether by REML, and a fit to start from. It may raise FitError.
    fit: Callable[[Designs, Candidate, Array, bool, Fitted | None], Fitted]
    provides: Need  # of those needs that depend on the kind of model
    defaults: Mapping[str, str] = {}  # of the spec's keys, where they differ from those of `Settings`


KINDS: Registry[Kind] = Registry("lmmcli.models", {"gaussian": "gaussian:KIND"})


def fit_candidate(
    designs: Designs, candidate: Candidate, observed: Array, reml: bool, near: Fitted | None = None
) -> Fitted:
    """Return the candidate's fit to the response. The search starts from the estimates of `near`, if that is given."""
    return KINDS[designs.settings.family].fit(designs, candidate, observed, reml, near)
