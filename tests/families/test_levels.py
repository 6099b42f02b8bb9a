"""Seeded simulations of the level of tests and checks. Each data set is one of a spec's responses."""

import numpy as np
import pandas as pd
import pytest

from family_oracle import draw, keys_of, survey
from helpers import run


def many(count, *model, **sizes):
    """Data sets with one design. The arms do not differ."""
    first = survey(0, *model, **sizes)
    rng = np.random.default_rng(1)
    family, link, zeros = model
    level = 0.0 if link in ("logit", "identity") else 1.0
    columns = {}
    for i in range(count):
        eta = level + 0.4 * first.x + sizes.get("sd", 0.6) * rng.normal(size=first.id.max() + 1)[first.id]
        columns[f"r{i}"] = draw(rng, family, link, zeros, eta.to_numpy(), first.n.to_numpy())
    return first.join(pd.DataFrame(columns))


@pytest.mark.parametrize("model", [("binomial", "logit", None), ("poisson", "log", None)], ids=str)
def test_reml_with_satterthwaite_holds_its_level_with_ten_groups(model):
    count = 1000
    data = many(count, *model, groups=10, size=6, sd=0.8)

    def rate(**keys):
        table = run(data, "~ arm + x + (1 | id)", responses="r[0-9]*", **keys_of(model[0], **keys)).table("anova")
        return (table.p[table.term == "arm"] < 0.05).mean()

    assert abs(rate(method="reml", ddf="satterthwaite") - 0.05) < 2.5 * np.sqrt(0.05 * 0.95 / count)
    assert rate() > 0.09  # which is what `few_groups` warns of


@pytest.mark.parametrize(
    ("model", "count", "sizes"),
    [
        (("poisson", "log", None), 400, {"groups": 20, "size": 5}),
        (("poisson", "log", None), 40, {"groups": 1500, "size": 1, "sd": 1.0}),
        (("binomial", "logit", None), 400, {"groups": 30, "size": 3}),
        (("negative-binomial", "log", "inflated"), 100, {"groups": 20, "size": 5}),
        (("gamma", "log", None), 200, {"groups": 20, "size": 4}),
        (("ordinal", "logit", None), 20, {"groups": 20, "size": 6}),
    ],
    ids=str,
)
def test_no_check_flags_sound_models_more_often_than_its_level(model, count, sizes):
    keys = keys_of(model[0], **({"zeros": model[2]} if model[2] else {}))
    analyses = {"diagnostics": {"alpha": 0.05}}
    results = run(many(count, *model, **sizes), "~ x + (1 | id)", analyses, responses="r[0-9]*", **keys)
    rates = results.table("diagnostics").groupby("check").flagged.mean()
    assert (rates < 0.05 + 2 * np.sqrt(0.05 * 0.95 / count)).all(), rates
    assert "overdispersed" not in set(results.table("warnings").code)


@pytest.mark.parametrize(
    ("truth", "check"), [(("negative-binomial", "log", None), "dispersion"), (("poisson", "log", "inflated"), "zeros")]
)
def test_the_checks_find_what_a_poisson_model_lacks(truth, check):
    data = many(20, *truth, groups=30, size=10)
    table = run(data, "~ x + (1 | id)", {"diagnostics": True}, responses="r[0-9]*", family="poisson").table(
        "diagnostics"
    )
    assert table.flagged[table.check == check].mean() > 0.9
