"""The engine trusts a structure that says it is `confined` or `markov`. These hold each to its word."""

from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmmcli.covariance.pattern import Gaps, Layout
from lmmcli.covariance.registry import STRUCTURES
from lmmcli.covariance.spatial import Linear
from lmmcli.covariance.whole import whole

TIMES = np.array([0, 1, 2, 3, 5, 6, 7, 10])
PLACES = np.array(np.divmod(np.arange(64), 8), float)  # a grid: some kernels are valid only along a line
DRAWS = 25
STEPS = 150
SPAN = 6.0  # stands for the width of a range that has no end
ROUNDING = 1e-9  # of the largest eigenvalue, or in a correlation


def structures(kind):
    """As a residual pattern and as a G, with one variance and with several."""
    positions = PLACES if kind.needs_coordinates else TIMES
    if kind is Linear:  # in a plane, some ranges give no covariance matrix, and only V as a whole is kept regular
        positions = TIMES[None]
    labels = [str(i) for i in range(positions.shape[-1])]
    for heterogeneous, may_be_singular in product([False, True], repeat=2):
        gaps = Gaps(1.0, 1.0, 10.0)
        yield kind.covariance(Layout(labels, positions, heterogeneous, gaps=gaps, may_be_singular=may_be_singular))


def matrices(structure):
    """At random parameters within the bounds, often near their ends. A lone parameter sweeps its whole range."""
    rng = np.random.default_rng(0)
    lower = np.array([parameter.bounds.lower for parameter in structure.parameters])
    upper = np.array([parameter.bounds.upper for parameter in structure.parameters])
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, SPAN / 2) - SPAN)
    upper = np.where(np.isfinite(upper), upper, lower + SPAN)
    draws = np.linspace(0, 1, STEPS)[:, None] if len(lower) == 1 else rng.beta(0.5, 0.5, (DRAWS, len(lower)))
    for shares in draws.clip(0.001, 0.999):
        try:
            yield whole(structure).matrix(lower + shares * (upper - lower))
        except np.linalg.LinAlgError:  # a structure may say so itself
            continue


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_confined_structure_has_no_negative_eigenvalue(name):
    for structure in structures(STRUCTURES[name]):
        claims = [leaf for leaf, _ in structure.leaves() if leaf.confined]
        for matrix in (matrix for leaf in claims for matrix in matrices(leaf)):
            values = np.linalg.eigvalsh(matrix)
            assert values[0] >= -ROUNDING * values[-1], f"{name} needs `confined = False`"


@pytest.mark.parametrize("name", [name for name, kind in STRUCTURES.items() if kind.markov])
def test_the_correlations_of_a_markov_structure_multiply(name):
    for structure in structures(STRUCTURES[name]):
        a, b, c = np.transpose(list(combinations(range(structure.size), 3)))
        for matrix in matrices(structure):
            sd = np.sqrt(matrix.diagonal())
            R = matrix / np.outer(sd, sd)
            assert_allclose(R[a, c], R[a, b] * R[b, c], atol=ROUNDING, err_msg=f"{name} is not `markov`")
