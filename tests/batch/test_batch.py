"""Many responses, workers and checks."""

import itertools
import json
import os
import re
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmcli
from lmmcli.analyses.registry import ANALYSES
from lmmcli.design.fixed import matrix as fixed
from lmmcli.parallel import progress, workers
from lmmcli.spec.tables import TABLES
from lmmcli.study.study import Study

from helpers import DATA, ROOT, read, run, trial

PANEL = f"data: {DATA / 'tvbo.csv'}\nformula: ~ TVset + (1 | Assessor)\nresponses: [Noise..Contrast]\n"
STORED = ROOT / "tests" / "stored"


def test_responses_by_name_glob_and_range_skip_what_the_model_uses():
    results = run(
        "tvbo", "log1p(.) ~ Depth + (1 | Assessor)", responses=["cutting", "Flicker*", "Noise..Sharpness", "Noise"]
    )
    expected = ["cutting", "Flickeringstationary", "Flickeringmovement", "Noise", "Sharpness"]
    assert list(results.table("status").response) == [f"log1p({name})" for name in expected]
    with pytest.raises(lmmcli.LmmError, match="write a dot"):
        run("tvbo", "log(Noise) ~ TVset", responses=["Depth"])


def test_each_response_and_group_is_its_own_analysis():
    data, formula = read("carrots"), "~ sens2 + (1 | Consumer)"
    table = run(data, formula, responses=["Preference", "Crisp"], by=["Gender"]).table("anova")
    alone = [
        run(data[data.Gender == level], name + formula).table("anova").f[0]
        for name in ("Preference", "Crisp")
        for level in (1, 2)
    ]
    assert list(table.by_Gender) == ["1", "2", "1", "2"]
    assert_allclose(table.f, alone, rtol=1e-12)


def test_responses_with_the_same_rows_share_a_design(monkeypatch):
    built, real = [], fixed.FixedDesign.__init__
    monkeypatch.setattr(fixed.FixedDesign, "__init__", lambda *arguments: built.append(real(*arguments)))
    assert len(run("tvbo", "~ TVset + (1 | Assessor)", responses="Noise..Contrast").table("fit")) == 5
    assert len(built) == 1


def test_across_summary_and_correlations():
    data = read("carrots")
    names = ["Preference", "Sweetness", "Bitter", "Crisp"]
    results = run(
        data,
        "~ sens1 + (1 | Consumer)",
        {"response_correlations": True, "ranova": True},
        responses=names,
        across={"adjust": "fdr"},
    )
    anova, summary = results.table("anova"), results.table("summary")
    assert_allclose(anova.p_across, stats.false_discovery_control(anova.p))
    assert list(summary.term[:2]) == ["sens1", "(1 | Consumer)"]
    assert_allclose(summary.query("kind == 'fixed'")[["statistic", "p"]], anova[["f", "p"]])
    assert_allclose(
        results.table("response_correlations").correlation, data[names].corr().to_numpy()[np.triu_indices(4, 1)]
    )


def test_across_counts_the_tests_that_step_removed():
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(20, 40))).add_prefix("y").assign(g=["a", "b"] * 10)
    plain, stepped = (run(data, "~ g", {"step": on}, responses="y*", across={"adjust": "holm"}) for on in (False, True))
    kept = stepped.table("anova").set_index("response").p_across
    assert 0 < len(kept) < 40
    assert_allclose(kept, plain.table("anova").set_index("response").p_across[kept.index])


def test_a_rule_compares_a_numeric_level_with_a_number():
    rule = {"table": "fit", "where": "by_time > 2", "expect": "n_obs > 0"}
    assert run(trial(1), "y ~ x", by="time", checks=rule).table("checks").n_rows[0] == 2


def test_a_rule_can_forbid_a_warning_and_must_be_a_condition():
    rule = {"table": "warnings", "expect": 'code != "singular_fit"'}
    assert run("ergostool", "effort ~ (1 | Type)", checks=rule).table("checks").passed[0]
    assert not run("dyestuff2", "Yield ~ (1 | Batch)", checks=rule).table("checks").passed[0]
    for expect, words in (("n_obs", "not a condition"), ('singular == "no"', "true or false")):
        with pytest.raises(lmmcli.LmmError, match=words):
            run("ergostool", "effort ~ Type", checks={"table": "fit", "expect": expect})


@pytest.mark.parametrize(
    ("rule", "outcome"),
    [
        ({"expect": "converged"}, [False, 2, 1]),
        ({"expect": "converged and not singular"}, [False, 2, 1]),
        ({"expect": "converged", "where": 'response == "y"'}, [True, 1, 0]),
        ({"expect": "n_obs > 10", "where": "converged"}, [True, 1, 0]),
        ({"expect": 'response == "flat"', "where": "not converged"}, [True, 1, 0]),
        ({"expect": "singular", "where": "converged"}, [False, 1, 1]),
        ({"expect": "n_obs > 10"}, [True, 1, 0]),
    ],
)
def test_a_rule_that_names_converged_sees_the_failed_results(rule, outcome):
    results = run(trial(1).assign(flat=1), "~ x + (1 | id)", responses=["y", "flat"], checks={"table": "fit", **rule})
    assert list(results.table("checks").loc[0, ["passed", "n_rows", "n_failed"]]) == outcome
    assert list(results.table("fit").response) == ["y"]


def test_a_failure_breaks_the_rule_converged_even_where_failures_are_allowed(cli):
    trial(1).assign(flat=1).to_csv("d.csv")
    rule = 'checks={table: fit, expect: converged and method == "reml" and n_obs > 3}'
    status, _, err = cli("fit", "d.csv", "flat ~ x", "--set", "allow_failed=1", "--set", rule)
    assert status == 3 and re.search(r"flat +no", err)


@pytest.mark.parametrize(("allowed", "status"), [(0, 1), (0.7, 1), (0.75, 0)])
def test_a_failed_response_never_stops_the_others(cli, allowed, status):
    trial(1).assign(flat=1, none=None, typo=lambda d: d.y.astype(object).mask(d.index == 2, "1.o")).to_csv("d.csv")
    outcome = cli(
        "fit",
        "d.csv",
        "~ x + (1 | id)",
        "--set",
        "responses=[flat, y, none, typo]",
        "--set",
        f"allow_failed={allowed}",
        "--format",
        "json",
    )
    results = json.loads(outcome.out)["results"]
    assert outcome.status == status and "'1.o' on line 4" in outcome.err
    assert [result["error"] and result["error"]["code"] for result in results] == [
        "constant_response",
        None,
        "no_rows",
        "bad_data",
    ]


def test_a_fault_in_one_group_fails_it_alone_and_one_in_all_is_bad_data():
    data = trial(1).assign(
        x=lambda d: d.x.astype(object).mask(d.index == d.arm.eq("B").idxmax(), "?"), z=lambda d: -d.y
    )
    assert list(run(data, "y ~ x", by="arm").table("status").status) == ["ok", "failed"]
    with pytest.raises(lmmcli.LmmError, match="among numbers"):
        run(data, "~ x", responses=["y", "z"])


def test_a_failed_check_prints_its_rule_and_rows(cli):
    rules = """checks:
    - {table: anova, where: response != "Noise", expect: p < 1e-30}
    - {table: fit, expect: converged and not singular}
    - {table: anova, where: term == "TV", expect: p < 1}"""
    Path("spec.yaml").write_text(PANEL + rules)
    status, out, err = cli("run", "spec.yaml", "--format", "json")
    assert status == 3 and 'response != "Noise": p < 1e-30' in err and "No row matches" in err
    document = json.loads(out)
    broken = [r["response"] for r in document["results"][1:] if r["tables"]["anova"][0]["p"] >= 1e-30]
    assert [(row["passed"], row["n_rows"], row["n_failed"]) for row in document["tables"]["checks"]] == [
        (False, 4, len(broken)),
        (True, 5, 0),
        (False, 0, 0),
    ]
    assert broken and all(name in err for name in broken)


def test_a_worker_that_dies_costs_only_its_own_job(cli, monkeypatch):
    real = Study.sample

    def fatal(study, response, group):
        if response.label == "Depth":
            os.kill(os.getpid(), signal.SIGKILL)
        return real(study, response, group)

    monkeypatch.setattr(Study, "sample", fatal)
    Path("spec.yaml").write_text(PANEL.replace("Noise..Contrast", "Coloursaturation..Elasticeffect"))
    status, out, err = cli("run", "spec.yaml", "--jobs", 2, "--format", "json")
    assert status == 1 and "Depth: The process working on this result died" in err
    assert [result["response"] for result in json.loads(out)["results"] if result["error"]] == ["Depth"]


def test_small_jobs_start_no_workers_and_progress_needs_a_terminal(cli, monkeypatch):
    monkeypatch.delattr(workers, "in_processes")
    monkeypatch.setattr(progress, "monotonic", itertools.count().__next__)
    Path("spec.yaml").write_text(PANEL)
    assert cli("run", "spec.yaml", "--set", "analyses.diagnostics=false")[::2] == (0, "")


def test_the_progress_bar_counts_and_gives_the_cursor_back(monkeypatch, capfd):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "monotonic", itertools.count().__next__)
    with pytest.raises(ZeroDivisionError):
        workers.Workers(1, show_progress=True)(lambda index: 1 / (3 - index), 4, 1, "[b]fitting")
    out, err = capfd.readouterr()
    assert out == "" and "[b]fitting" in err and "2/4" in err
    assert err.rindex("\x1b[?25h") > err.rindex("\x1b[?25l")


def test_every_table_has_the_columns_on_record():
    results = lmmcli.run(STORED / "spec.yaml")
    for name in results.table_names():
        table = TABLES[name]
        found = {re.sub("^cell_.*", "cell", column) for column in results.table(name)}
        assert {*table.columns} <= found <= {*table.possible_columns, "response", "p_across"}, name


def test_a_table_that_the_registry_does_not_list_is_a_bug(cli, monkeypatch):
    monkeypatch.setattr(
        "lmmcli.analyses.means.anova.ANALYSIS", ANALYSES["anova"]._replace(run=lambda *_: {"extra": {"x": [1]}})
    )
    status, _, err = cli("fit", DATA / "ergostool.csv", "effort ~ Type")
    assert status == 70 and "does not list the table extra of the analysis anova" in err


def test_the_stored_spec_and_results_of_format_1_still_open(cli):
    """These two files are never rewritten: every later release must read them, and keep each of their columns."""
    assert cli("run", STORED / "spec.yaml", "--format", "json", "--out", "new").status == 0
    assert cli("diff", STORED / "results.json", "new/results.json") == (0, "", "")
    old, new = (json.loads(path.read_text()) for path in (STORED / "results.json", Path("new/results.json")))
    for before, after in zip([old, *old["results"]], [new, *new["results"]], strict=True):
        assert before.keys() <= after.keys()
        assert all(rows[0].keys() <= after["tables"][name][0].keys() for name, rows in before["tables"].items() if rows)
    Path("resolved.yaml").write_text(json.dumps(old["provenance"]["spec"]))
    assert cli("check", "resolved.yaml", "--data", DATA / "tvbo.csv").status == 0
