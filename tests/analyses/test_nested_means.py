"""Means of nested fixed factors, against averages of the cell means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import codes, read, run


def nests(unique_labels):
    """Three, two and four lines in three species, with two to four rows each in each of two soils."""
    rng = np.random.default_rng(1)
    rows = []
    for species, n_lines in {"oat": 3, "rye": 2, "wheat": 4}.items():
        for number in range(n_lines):
            line = f"{species}{number}" if unique_labels else f"L{number}"
            for soil in ("clay", "sand"):
                rows += [(species, line, soil, y) for y in rng.normal(number + len(species), 1, rng.integers(2, 5))]
    return pd.DataFrame(rows, columns=["species", "line", "soil", "y"])


@pytest.mark.parametrize(
    ("formula", "unique_labels"),
    [("(species / line) * soil", False), ("(species / line) * soil", True), ("(species + line) * soil", True)],
)
def test_a_nested_factor_is_averaged_within_the_outer_level_first(formula, unique_labels):
    data = nests(unique_labels)
    cells = data.groupby(["species", "line", "soil"]).y.mean()
    results = run(data, f"y ~ {formula}", {"lsmeans": {"terms": ["species", "soil", "species:line", "1"]}})
    means = results.table("lsmeans").groupby("term").estimate
    within = cells.groupby(["species", "soil"]).mean()
    assert_allclose(means.get_group("species"), within.groupby("species").mean())
    assert_allclose(means.get_group("soil"), within.groupby("soil").mean())
    assert_allclose(means.get_group("species:line"), cells.groupby(["species", "line"]).mean())
    assert_allclose(means.get_group("1"), within.mean())
    assert "not_estimable" not in codes(results)
    assert ("missing_cells" in codes(results)) != unique_labels


@pytest.mark.parametrize("unique_labels", [False, True])
def test_proportional_weights_give_back_the_raw_means(unique_labels):
    data = nests(unique_labels)
    request = {"lsmeans": {"terms": ["species", "1"], "weights": "proportional"}}
    means = run(data, "y ~ species / line", request).table("lsmeans").estimate
    assert_allclose(means, [*data.groupby("species").y.mean(), data.y.mean()])


def test_an_inner_level_takes_its_own_outer_level_and_is_compared_within_it():
    data = nests(unique_labels=True)
    request = {"lsmeans": {"terms": "line"}, "differences": {"term": "line", "by": "species", "family": "all"}}
    results = run(data, "y ~ species + line", request)
    assert_allclose(results.table("lsmeans").estimate, data.groupby("line").y.mean())
    pairs = results.table("differences")
    assert list(pairs.by.value_counts(sort=False)) == [3, 1, 6]
    assert_allclose(pairs.p_adjusted, np.minimum(10 * pairs.p, 1))


def test_a_cross_over_with_fixed_subjects_in_unequal_sequences():
    data = read("crossover").query("Patient != 'P01'")
    formula = "Pressure ~ Sequence + Patient + factor(Period) + Treatment"
    found = run(data, formula, {"lsmeans": {"terms": "Treatment"}}).table("lsmeans")
    grid = data[["Sequence", "Patient"]].drop_duplicates()
    for name in ("Period", "Treatment"):
        grid = grid.merge(data[[name]].drop_duplicates(), how="cross")

    def columns(rows):
        return pd.get_dummies(rows[["Patient", "Period", "Treatment"]].astype(str)).to_numpy(float)

    grid["fit"] = columns(grid) @ np.linalg.lstsq(columns(data), data.Pressure, rcond=None)[0]
    assert_allclose(found.estimate, grid.groupby(["Treatment", "Sequence"]).fit.mean().groupby("Treatment").mean())
