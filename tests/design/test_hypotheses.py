"""Type II and III hypotheses against their definitions, worked out densely on a column for every cell."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmcli.design.hypotheses.types import hypotheses

from helpers import codes, prepared, run

FACTORS = {"a": 3, "b": 2, "c": 4, "d": 2}


def span(*matrices):
    """An orthonormal basis of their columns."""
    vectors, sizes, _ = np.linalg.svd(np.hstack(matrices), full_matrices=False)
    return vectors[:, sizes > 1e-9]


def outside(basis, other):
    return span(basis - other @ (other.T @ basis))


def cells(data, term):
    columns = np.ones((len(data), 1))
    for name in term:
        values = data[name].to_numpy()[:, None]
        part = values == np.unique(values) if name in FACTORS else values
        columns = (columns[:, :, None] * part[:, None, :]).reshape(len(data), -1)
    return columns


def by_definition(data, terms):
    """For each term, the vectors v whose v'y estimate its hypothesis. The function itself is v'X."""
    columns = {term: cells(data, term) for term in terms}
    X = np.hstack(list(columns.values()))
    none = np.zeros((len(data), 0))
    type2, type3 = {}, {}
    for term in reversed(terms):
        containing = [other for other in terms if set(term) < set(other) <= {*term, *FACTORS}]
        others = span(none, *(columns[other] for other in terms if other != term and other not in containing))
        type2[term] = outside(columns[term], others)
        functions = span(X.T @ outside(span(X), others))
        above = span(X.T @ np.hstack([none, *(type3[other] for other in containing)]))
        type3[term] = span(np.linalg.pinv(X.T, 1e-11) @ outside(functions, above))
    return {2: type2, 3: type3}


def assert_as_defined(data, formula, kinds):
    designs, candidate, _ = prepared(data, formula)
    design = designs.fixed(candidate.formula.fixed)
    expected = by_definition(data, [tuple(v.label for v in block.term) for block in design.standard.blocks])
    for kind in kinds:
        for term, L in hypotheses(design, kind).items():
            vectors = expected[kind][tuple(v.label for v in term)]
            assert len(L) == vectors.shape[1], (kind, term)
            found = span((L @ design(slice(None))).T)
            assert_allclose(found @ found.T, vectors @ vectors.T, atol=1e-6)


def sparse_factorial(seed, n, extra_levels=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.normal(size=n) for name in "xzy"})
    for name, size in FACTORS.items():
        data[name] = [f"{name}{code}" for code in rng.integers(size + extra_levels, size=n)]
    return data


@pytest.mark.parametrize("n", [14, 25, 90])
@pytest.mark.parametrize(
    "terms", ["a * b * d", "a * z + b * d * c", "0 + a * c + x", "a / c + b * x", "a * b * x", "d / x / z + c / z"]
)
def test_types_2_and_3_with_empty_cells_and_aliased_slopes(terms, n):
    for seed in range(3):
        assert_as_defined(sparse_factorial(seed, n), f"y ~ {terms}", [2, 3])


@pytest.mark.parametrize("terms", ["a:x + b:x", "a:b + a:c + z", "z:b:a + b * x * c", "d:c + a * z + z * c * b"])
def test_type_3_where_a_margin_is_missing(terms):
    for seed in range(4):
        assert_as_defined(sparse_factorial(seed, 25), f"y ~ {terms}", [3])


def test_type_3_of_terms_with_many_columns():
    assert_as_defined(sparse_factorial(1, 300, extra_levels=7), "y ~ a * c + b * x", [3])


def test_a_factorial_with_far_more_terms_than_rows_is_answered():
    """Each of 30 runs of a 2^9 design is made twice, so the error is that between the repeats."""
    rng = np.random.default_rng(2)
    cells = rng.choice(2**9, size=30, replace=False).repeat(2)
    data = pd.DataFrame({f"f{bit}": np.where(cells & 2**bit, "high", "low") for bit in range(9)})
    y = rng.normal(size=60)
    results = run(data.assign(y=y), "y ~ " + " * ".join(data), {"lsmeans": True, "anova": {"type": [1, 3]}})
    assert_allclose(results.table("variance").estimate, y.reshape(30, 2).var(axis=1, ddof=1).mean())
    sequential = results.table("anova").query("type == 1")
    assert_allclose(sequential.sum_sq.sum(), 2 * 30 * y.reshape(30, 2).mean(axis=1).var())
    assert "too_large" in codes(results)


def panel():
    """Six assessors score four products twice. `dose` and `level` are both functions of the product."""
    rng = np.random.default_rng(3)
    assessor, product, _ = np.indices((6, 4, 2)).reshape(3, -1)
    y = rng.normal(size=6)[assessor] + product + rng.normal(size=48)
    data = pd.DataFrame({"assessor": [f"A{i}" for i in assessor], "product": [f"P{i}" for i in product], "y": y})
    return data.assign(dose=2.0**product, level=data.groupby("product").y.transform("mean").round(4) - 1)


@pytest.mark.parametrize("terms", ["product + assessor:level", "level + product", "product + assessor * level"])
def test_a_factor_has_no_hypothesis_beside_a_covariate_that_is_its_own_means(terms):
    results = run(panel(), f"y ~ {terms} + (1 | assessor:product)", {"anova": {"type": [2, 3]}})
    rows = results.table("anova").query("term == 'product'")
    assert list(rows.num_df) == [0, 0]
    assert rows.p.isna().all()


def test_step_does_not_drop_a_factor_for_a_test_that_it_cannot_fail():
    results = run(panel(), "y ~ product + assessor:level", {"step": {"keep": ["assessor:level"]}})
    assert "product" in list(results.table("anova").term)


def test_a_factor_keeps_its_test_of_lack_of_fit_beside_a_dose():
    data = panel()
    line = np.polyval(np.polyfit(data.dose, data.y, 1), data.dose)
    row = run(data, "y ~ dose + product").table("anova").iloc[1]
    assert row.num_df == 2
    assert_allclose(row.sum_sq, ((data.groupby("product").y.transform("mean") - line) ** 2).sum())
