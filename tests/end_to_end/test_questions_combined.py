"""Slopes, contrasts, predictions and the like, together with `responses`, `step`, Kenward-Roger and a pattern."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import ROOT, run, trial

FROM_R = ROOT / "tests" / "from_r"
CURVED = "y ~ arm * visit + arm * x + I(x^2)"
IN_EMMEANS = {
    "slopes": (CURVED, "lsmeans", {"terms": "arm", "slope": "x", "at": {"x": 1}}),
    "consecutive": (CURVED, "differences", {"term": "visit", "by": "arm", "scheme": "consecutive", "adjust": "none"}),
    "interaction": (
        CURVED,
        "differences",
        {"term": "visit:arm", "interaction": True, "scheme": ["consecutive", "mean"], "adjust": "none"},
    ),
    "predictions": (CURVED, "predict", {"at": {"x": 3}}),
    "nested": ("y ~ centre / site + visit", "lsmeans", {"terms": "centre"}),
}


@pytest.mark.parametrize("name", IN_EMMEANS)
def test_with_kenward_roger_and_a_pattern_as_emmeans_gives_it_for_mmrm(name):
    """from_r/patterned.R gave the answers. Each program has its own order of rows."""
    formula, analysis, request = IN_EMMEANS[name]
    residual = {"structure": "ar1", "subject": "id", "time": "visit"}
    results = run(
        FROM_R / "unbalanced.csv", formula, {analysis: request}, residual=residual, ddf="kenward-roger-linear"
    )
    found = results.table("predictions" if analysis == "predict" else analysis).sort_values("estimate")
    expected = pd.DataFrame(json.loads((FROM_R / "patterned.json").read_text())[name]).sort_values("estimate")
    assert_allclose(found[expected.columns], expected, rtol=1e-4)


QUESTIONS = {
    "anova": {"effect_size": True},
    "lsmeans": [{"terms": "arm", "slope": "x", "letters": True}, {"terms": "rater", "sed": True}],
    "differences": [
        {"name": "slopes", "term": "arm", "slope": "x"},
        {"name": "trend", "term": "time", "scheme": "polynomial", "adjust": "holm"},
        {"name": "sizes", "term": "arm", "effect_size": True, "equivalence": [-2, 2]},
    ],
    "contrasts": {"name": "slope", "term": "arm", "levels": {"A": 1}, "slope": "x", "alternative": "greater"},
    "predict": [{"name": "grid", "at": {"x": [0, 2]}}, {"name": "raters", "at": {"x": 1}, "random": True}],
    "derived": {"total": "var(rater) + var(Residual)", "icc": "var(rater) / (var(rater) + var(Residual))"},
    "heritability": {"group": "rater"},
    "scaling": {"assessor": "rater"},
}
TABLES = [*sorted(QUESTIONS.keys() - {"predict"}), "predictions", "slices", "sed", "scaling_slopes"]


@pytest.mark.parametrize(
    "residual",
    [{"structure": "ar1", "time": "time"}, {"structure": "exponential", "coordinates": ["day"], "nugget": True}],
    ids=["ar1", "exponential"],
)
def test_after_step_each_response_gets_the_answers_of_its_own_final_model(residual):
    data = trial(5, subjects=30).assign(day=lambda d: d.time, batch=lambda d: d.index % 6)
    data["y"] += (data.arm == "A") * 3 * data.x + data.time + 2 * data.rater
    data["other"] = (data.y + 3 * (data.f == "p")).mask(data.index % 9 == 0)
    keys = {"factors": ["time"], "residual": residual | {"subject": "id"}, "ddf": "kenward-roger"}
    full = "~ arm * x + arm * time + f + (1 | rater) + (1 | batch)"
    together = run(
        data,
        full,
        QUESTIONS | {"step": {"alpha_fixed": 0.001, "alpha_random": 0.001}},
        responses=["y", "other"],
        **keys,
    )
    for response, terms in [("y", "arm + x + time + arm:x"), ("other", "arm + x + time + f + arm:x")]:
        alone = run(data, f"{response} ~ {terms} + (1 | rater)", QUESTIONS, **keys)
        assert together.table("fit").set_index("response").formula[response] == alone.table("fit").formula[0]
        for name in TABLES:
            expected = alone.table(name).select_dtypes("number").dropna(axis=1, how="all")
            found = together.table(name).query("response == @response")[expected.columns]
            assert expected.size, name
            assert_allclose(found, expected, rtol=1e-4, atol=1e-8, err_msg=name)
