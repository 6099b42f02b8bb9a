"""The distribution of the missed visits under each assumption, after Carpenter, Roger and Kenward (2013).

Arrays have the subjects first, and then one or two axes for the times.
"""

from typing import Literal, NamedTuple

import numpy as np

from lmmcli.arrays import Array, apply

Assumption = Literal["mar", "jump-to-reference", "copy-reference", "copy-increments"]


class Normal(NamedTuple):
    mean: Array
    covariance: Array


def under(assumption: Assumption, own: Normal, reference: Normal, has_left: Array) -> Normal:
    """Return the joint distribution of each subject's visits.

    `has_left` marks the visits after dropout, for the subjects to whom the assumption applies.
    """
    if assumption == "mar":
        return own
    is_affected = np.asarray(has_left.any(axis=1, keepdims=True))
    if assumption == "copy-reference":
        mean = np.where(is_affected, reference.mean, own.mean)
        return Normal(mean, np.where(is_affected[:, :, None], reference.covariance, own.covariance))

    after = reference.mean
    if assumption == "copy-increments":
        is_last_value = ~has_left & np.pad(has_left[:, 1:], ((0, 0), (0, 1)))
        after = after + ((own.mean - reference.mean) * is_last_value).sum(axis=1, keepdims=True)
    # The visits before dropout keep their covariance. The later ones depend on them as in the reference arm.
    B = _regression(reference.covariance, ~has_left)
    covariance = reference.covariance + B @ (own.covariance - reference.covariance) @ B.mT
    return Normal(np.where(has_left, after, own.mean), covariance)


def completed(joint: Normal, y: Array, is_observed: Array, deviates: Array | None = None) -> Array:
    """Return y with each missing value at its conditional mean, or drawn by means of standard normal `deviates`.

    A draw from the joint distribution, corrected by its miss at the observed visits, is a conditional draw.
    """
    start = joint.mean if deviates is None else joint.mean + apply(np.linalg.cholesky(joint.covariance), deviates)
    correction = apply(_regression(joint.covariance, is_observed), np.where(is_observed, y - start, 0))
    return np.where(is_observed, y, start + correction)


def _regression(covariance: Array, is_given: Array) -> Array:
    """Return the coefficients of each visit on the given ones, with columns of zeros for the others."""
    among_given = np.where(is_given[:, :, None] & is_given[:, None], covariance, np.eye(is_given.shape[1]))
    return np.linalg.solve(among_given, covariance * is_given[:, :, None]).mT
