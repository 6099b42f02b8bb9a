"""No result depends on the unit of one trait, or on the origin of a covariate: each fit is held against its twin."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import codes, run

UNSTRUCTURED = {"structure": "unstructured", "subject": "plant", "time": "trait"}
MODELS = [
    ("(0 + trait | line)", UNSTRUCTURED),
    ("(trait | line)", UNSTRUCTURED),
    ("diag(0 + trait | line)", {"by": "trait"}),
    ("(1 | gr(line, by = trait))", {"variance": {"levels": "trait"}}),
    ("cs(0 + trait | line)", UNSTRUCTURED | {"structure": "ar1", "heterogeneous": True}),
    ("fa(0 + trait | line)", {"by": "trait"}),
    ("rr(0 + trait | line, d = 1)", UNSTRUCTURED | {"structure": "factor-analytic"}),
    ("(0 + trait | line) + diag(0 + trait | block)", UNSTRUCTURED),
]


def traits(seed):
    rng = np.random.default_rng(seed)
    plant, trait = np.divmod(np.arange(3 * 150), 3)
    line, block = plant // 5, plant % 5
    data = pd.DataFrame({"plant": plant, "line": line, "block": block, "trait": np.array(["t1", "t2", "t3"])[trait]})
    data["x"] = rng.normal(size=150)[plant]
    shared = sum(rng.normal(size=150)[groups] for groups in (line, plant))
    own = sum(rng.normal(size=(150, 3))[groups, trait] for groups in (line, block, plant))
    return data.assign(y=3 + data.x + shared + own).sample(frac=0.9, random_state=seed)


@pytest.mark.parametrize(("seed", "model"), list(enumerate(MODELS)))
def test_no_result_depends_on_the_unit_of_one_trait(seed, model):
    data, (random, residual) = traits(seed), model
    formula = f"y ~ 0 + trait + trait:x + {random}"
    plain = run(data, formula, {"diagnostics": True}, residual=residual)
    for trait, unit in [("t2", 1e4), ("t1", 1e-5), ("t3", 1e6), ("t1", 1e8)]:
        is_rescaled = data.trait == trait
        twin = run(
            data.assign(y=data.y * np.where(is_rescaled, unit, 1)), formula, {"diagnostics": True}, residual=residual
        )
        assert codes(twin) == codes(plain)
        columns = ["t", "df"]
        assert_allclose(twin.table("coefficients")[columns], plain.table("coefficients")[columns], rtol=5e-4)
        jacobian = 2 * (is_rescaled.sum() - 2) * np.log(unit)
        assert_allclose(twin.table("fit").minus2loglik - jacobian, plain.table("fit").minus2loglik, atol=1e-4)


@pytest.mark.parametrize("growth", [0.3, -0.3])
def test_no_result_depends_on_the_origin_of_a_covariate(growth):
    rng = np.random.default_rng(4)
    plot, year = np.divmod(np.arange(200), 10)
    noise = rng.normal(size=200) * np.exp(growth * (year - 5))
    data = pd.DataFrame({"plot": plot, "y": rng.normal(size=(20, 2))[plot] @ [1, 0] + noise})
    data["y"] += rng.normal(0, 0.3, 20)[plot] * year

    def tables(origin):
        analyses = {"predict": {"at": {"year": origin + 7}}, "lsmeans": {"terms": "1", "slope": "year"}}
        formula, residual = "y ~ year + I(year^2) + (year | plot)", {"variance": {"exponential": "year"}}
        return run(data.assign(year=year + origin), formula, analyses, residual=residual).tables

    plain, twin = tables(0), tables(2010)
    compared = {"predictions": ["prediction_lower", "prediction_upper"], "lsmeans": ["t", "df"], "fit": ["icc"]}
    for name, columns in compared.items():
        assert_allclose(twin[name][columns], plain[name][columns], rtol=1e-5, equal_nan=False)
    assert_allclose(*(side["variance"].groupby("group").share.sum() for side in (twin, plain)), atol=1e-6)
    assert twin["variance"].share.dropna().between(0, 1).all()
    assert not (twin["variance"].estimate == 0).any()
