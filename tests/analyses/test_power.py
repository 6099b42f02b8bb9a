"""The power of planned studies, against the noncentral t and F of classical designs, and against simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import lmmcli
from lmmcli.design.hypotheses.types import hypotheses
from lmmcli.models.kinds import fit_candidate

from helpers import ROOT, codes, prepared, read, run, trial

SCHOOLS = pd.DataFrame({"school": np.repeat(["a", "b"], 20), "arm": np.repeat(["C", "T"], 20), "pupil": range(40)})
SCHOOLS["y"] = 0.4 * (SCHOOLS.arm == "T")
HELD = [{"group": "school", "value": 0.1}, {"group": "Residual", "value": 0.9}]
CLUSTERED = "y ~ arm + (1 | school)"


def f_power(h, df, noncentrality, alpha=0.05):
    return stats.ncf.sf(stats.f.isf(alpha, h, df), h, df, noncentrality)


def power(data, formula, options, analyses=None, **keys):
    return run(data, formula, {"power": options, **(analyses or {})}, **keys).table("power")


def test_a_cluster_trial_is_a_t_test_of_the_clusters_means():
    contrasts = [
        {"name": side, "term": "arm", "levels": {"T": 1, "C": -1}, "alternative": side, "rhs": -0.1}
        for side in ("greater", "less")
    ]
    analyses = {
        "power": {"of": "school", "copies": [1, 5, 12], "alpha": 0.1},
        "contrasts": contrasts,
        "diagnostics": True,
    }
    results = run(SCHOOLS, CLUSTERED, analyses, hold=HELD)
    table = results.table("power").set_index(["term", "copies"])
    copies = np.array([5, 12])
    df, error = 2 * copies - 2, np.sqrt(2 * (0.1 + 0.9 / 20) / copies)
    assert_allclose(table.power["arm"], [np.nan, *f_power(1, df, (0.4 / error) ** 2, 0.1)])
    for side, shift in ("greater", 0.5), ("less", -0.5):
        assert_allclose(table.power[side][copies], stats.nct.sf(stats.t.isf(0.1, df), df, shift / error), atol=1e-9)
    assert not codes(results)


def test_a_target_finds_the_fewest_copies():
    """R's power.t.test(delta = 0.5, power = 0.9) gives n = 85.03."""
    layout = pd.DataFrame({"arm": ["C", "T"] * 2, "sex": ["F", "F", "M", "M"], "y": [0, 0.5] * 2})
    hold = {"group": "Residual", "value": 1}
    assert power(layout[:2], "y ~ arm", {"target": 0.9}, hold=hold).copies[0] == 86
    table = power(layout, "y ~ arm + sex", {"target": 0.9}, hold=hold)
    assert table.n_obs[0] == 172 and np.isnan(table.copies[1]) and "no effect" in table.note[1]


def test_more_pupils_cannot_make_up_for_few_schools():
    layout = pd.concat([SCHOOLS, SCHOOLS.assign(school=SCHOOLS.school + "2")]).assign(pupil=range(80))
    assert_allclose(
        power(layout, CLUSTERED, {"of": "pupil", "copies": 3}, hold=HELD).power, f_power(1, 2, 0.16 / 0.115)
    )
    assert "only 0.12" in power(layout, CLUSTERED, {"of": "pupil", "target": 0.8}, hold=HELD).note[0]


@pytest.mark.parametrize("block", ["(1 | block)", "block"])
def test_one_block_is_a_layout(block):
    layout = pd.DataFrame({"block": 1, "kind": ["a", "b", "c"], "y": [0.0, 1, 2]})
    layout = pd.concat([layout, layout.assign(block=2)]) if block == "block" else layout
    hold = [{"group": "Residual", "value": 2}]
    if block != "block":
        hold.append({"group": "block", "value": 3})
    row = power(layout, f"y ~ kind + {block}", {"of": "block", "copies": 18 // len(layout)}, hold=hold).iloc[0]
    assert_allclose([row.den_df, row.power], [10, f_power(2, 10, 6)])


def test_groups_nested_in_the_copies_get_new_levels_and_crossed_ones_do_not():
    """A pilot with three times the subjects has a third of the variance that is not the raters'."""
    data = trial(5, subjects=12, missing=0).assign(rater=lambda data: data.time)
    formula = "y ~ 1 + (1 | site) + (1 | id) + (1 | rater)"
    contrast = {"name": "mean", "coefficients": {"(Intercept)": 1}, "rhs": 4}
    results = run(data, formula, {"power": {"of": "site", "copies": 3}, "contrasts": contrast})
    site, subject, rater, error = results.table("variance").estimate
    squares = np.array([12 * site + 4 * subject + error, 36 * rater + error, -error])
    df = squares.sum() ** 2 / (squares**2 / [11, 3, 105]).sum()
    row = results.table("power").iloc[0]
    assert row.of == "site, id"
    assert_allclose([row.den_df, row.power], [df, f_power(1, df, (data.y.mean() - 4) ** 2 * 144 / squares.sum())])


@pytest.mark.parametrize("keys", [{}, {"ddf": "kenward-roger", "weights": "w"}])
def test_a_pilots_power_is_that_of_its_own_f(keys):
    results = run(trial(2, subjects=20), "y ~ arm + poly(x, 2) + (x | id)", {"power": True}, **keys)
    model_based = run(trial(2, subjects=20), "y ~ arm + poly(x, 2) + (x | id)", **keys | {"ddf": "residual"})
    table = results.table("power")
    assert_allclose(table.power, f_power(table.num_df, table.den_df, table.num_df * model_based.table("anova").f))


def test_power_follows_step_for_each_response():
    analyses = {"step": True, "power": {"of": "Assessor", "copies": 2}}
    responses = ["Flickeringstationary", "Noise"]
    results = run(read("tvbo"), "~ TVset * factor(Picture) + (1 | Assessor/TVset)", analyses, responses=responses)
    assert results.table("power").term.tolist() == results.table("anova").term.tolist()
    assert results.table("power").power.notna().all()


def test_power_with_dropout_agrees_with_simulation():
    subject, visit = np.divmod(np.arange(18), 3)
    layout = pd.DataFrame({"id": subject, "visit": visit, "arm": np.where(subject % 2, "T", "C")})
    layout = layout.assign(y=0.7 * layout.visit * (layout.arm == "T")).drop([2, 4, 5])
    formula = "y ~ arm * factor(visit) + (1 | id)"
    hold = [{"group": "id", "value": 0.36}, {"group": "Residual", "value": 1}]
    expected = power(layout, formula, {"of": "id", "copies": 5}, hold=hold).power

    study = pd.concat([layout.assign(id=layout.id + 6 * copy) for copy in range(5)])
    designs, candidate, means = prepared(study, formula)
    rng = np.random.default_rng(1)
    runs = 500
    rejected = np.zeros(3)
    for _ in range(runs):
        y = means + 0.6 * rng.normal(size=30)[study.id] + rng.normal(size=len(study))
        model = fit_candidate(designs, candidate, y, True, None)
        rejected += [model.tester.f_test(L).p < 0.05 for L in hypotheses(model.design, 3).values()]
    assert (np.abs(rejected / runs - expected) < 2.5 * np.sqrt(expected * (1 - expected) / runs)).all()


@pytest.mark.parametrize(
    ("options", "keys", "message"),
    [
        ({"copies": 2}, {}, "under `of` what the larger study has more of, such as school"),
        ({"of": "school", "copies": 2, "target": 0.8}, {}, "either that or `copies`"),
        ({"of": "school", "target": 0.01}, {}, "higher target"),
        ({"of": "school", "copies": 500_000}, {}, "Use fewer copies"),
        (
            {"of": "pupil", "copies": 2},
            {"residual": {"structure": "ar1", "subject": "school", "time": "pupil"}},
            "repeat the times",
        ),
        ({"of": "school", "copies": 2}, {"hold": HELD[:1]}, "give every variance under `hold`"),
    ],
)
def test_refusals(options, keys, message):
    with pytest.raises(lmmcli.LmmError, match=message):
        power(SCHOOLS, CLUSTERED, options, **{"hold": HELD} | keys)


def test_a_pattern_with_dropout_has_the_power_of_its_gls_variance(cli, tmp_path):
    """The example's contrast. Each copy adds the same information, here from the textbook formula."""
    visits = [4, 4, 4, 3, 2]
    information = sum(np.pad(np.linalg.inv(25 * linalg.toeplitz(0.7 ** np.arange(k))), (0, 4 - k)) for k in visits)
    variance = 2 * np.linalg.inv(information)[3, 3]
    assert (
        cli(
            "run",
            ROOT / "specs" / "sample_size.yaml",
            "--out",
            tmp_path,
            "--format",
            "csv",
            "--set",
            "output.plots=svg",
        ).status
        == 0
    )
    row = pd.read_csv(tmp_path / "power.csv").set_index("term").loc["primary"]
    assert_allclose(row.power, f_power(1, row.den_df, 9 * row.copies / variance))
    assert f_power(1, row.den_df, 9 * (row.copies - 1) / variance) < 0.9 <= row.power
    assert row.n_levels == 10 * row.copies
    assert [path.name for path in tmp_path.rglob("*.svg")] == ["power.svg"]
