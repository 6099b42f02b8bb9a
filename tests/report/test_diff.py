"""`lmmcli diff`, within one release and between two. The stored file is one of release 1.0.0."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import DATA, ROOT, read

STORED = ROOT / "tests" / "stored"


def edited(change):
    document = json.loads((STORED / "results.json").read_text())
    change(document["results"][0], document["results"][0]["tables"])
    Path("new.json").write_text(json.dumps(document))
    return "new.json"


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda _, t: t["anova"][0].update(p=0.9, f=1), [], None),
        (lambda _, t: t["anova"][0].update(p_across=0.02), [], None),
        (lambda _, t: t["anova"][0].update(p_across=0.02), ["--alpha", 0.025], "anova type 3 TVset: p_across"),
        (lambda _, t: t["anova"][0].update(p_across=0.2), [], "no longer significant"),
        (lambda _, t: t["coefficients"][0].update(estimate=-1), [], "other direction"),
        (lambda _, t: t["step_random"][0].update(kept=not t["step_random"][0]["kept"]), [], "kept"),
        (lambda _, t: t["diagnostics"][0].update(flagged=not t["diagnostics"][0]["flagged"]), [], "flagged"),
        (lambda _, t: t["lsmeans"].pop(0), [], "lsmeans: gone: TVset TV1"),
        (lambda r, _: r.update(status="failed", tables={}), [], "status ok -> failed"),
        (lambda r, _: r.update(response="Other"), [], "Other: this result is new"),
        (lambda _, t: t["anova"][0].update(f=t["anova"][0]["f"] * 1.05), ["--tolerance", 0.1], None),
        (lambda _, t: t["anova"][0].update(f=t["anova"][0]["f"] * 1.05), ["--tolerance", 0.01], "f moved"),
    ],
)
def test_diff_speaks_only_when_a_conclusion_changed(cli, change, options, words):
    status, out, _ = cli("diff", STORED / "results.json", edited(change), *options)
    assert (status == 3 and words in out) if words else (status, out) == (0, "")


def test_diff_refuses_other_files(cli):
    Path("future.json").write_text('{"schema_version": 2}')
    assert "Upgrade lmmcli" in cli("diff", STORED / "results.json", "future.json").err
    assert cli("diff", STORED / "results.json", STORED / "spec.yaml").status == 2


def test_a_warning_that_came_or_went_is_a_change_only_on_request(cli):
    data = read("dyestuff2")
    data.to_csv("singular.csv")
    data.assign(Yield=data.Yield + 9 * (data.Batch == "A")).to_csv("sound.csv")
    for name in ("sound", "singular"):
        options = "--format", "json", "--table", "variance", "--out", name
        cli("fit", f"{name}.csv", "Yield ~ (1 | Batch)", *options)
    assert cli("diff", "sound", "singular") == (0, "", "")
    status, out, _ = cli("diff", "sound", "singular", "--warnings")
    assert status == 3 and out.startswith("Yield: warning new: singular_fit: The variance of (1 | Batch)")
    assert cli("diff", "singular", "sound", "--warnings").out == out.replace("warning new", "warning gone")

    reworded = Path("singular/results.json").read_text().replace("The variance of", "That of")
    Path("reworded.json").write_text(reworded)
    assert cli("diff", "singular", "reworded.json", "--warnings") == (0, "", "")


@pytest.fixture
def later(cli):
    """The stored spec's results, as if from a release with another table, more columns and another key."""
    document = json.loads(cli("run", STORED / "spec.yaml", "--format", "json", "--quiet").out)
    document["provenance"]["layouts"]["novel"] = {"keys": ["name"]}
    document["provenance"]["layouts"]["coefficients"]["keys"].append("part")
    for result in document["results"]:
        result["tables"]["novel"] = [{"name": "a", "p": 0.001}]
        for row in result["tables"]["coefficients"]:
            row.update(part="mean", flagged=True, p_adjusted=1.0)
        for row in result["tables"]["variance"]:
            row.update(p=0.001, p_across=0.002)
    Path("later.json").write_text(json.dumps(document))
    return document


def test_what_the_other_release_did_not_write_is_no_change(cli, later):
    assert cli("diff", STORED, "later.json") == (0, "", "")
    assert cli("diff", "later.json", STORED) == (0, "", "")

    tables = later["results"][0]["tables"]
    tables["novel"][0]["p"] = 0.5
    del tables["ranova"]
    Path("changed.json").write_text(json.dumps(later))
    assert "novel a: p" in cli("diff", "later.json", "changed.json").out
    assert cli("diff", "changed.json", STORED).out.startswith("Noise: ranova: new: Assessor")


def test_a_column_that_an_option_added_counts(cli):
    options = "--format", "json", "--response", "Noise..Contrast", "--table", "anova"
    command = "fit", DATA / "tvbo.csv", "~ Repeat + (1 | Assessor)", *options
    cli(*command, "--out", "old")
    cli(*command, "--out", "new", "--set", "across.adjust=bonferroni")
    assert "p_across" in cli("diff", "old", "new", "--alpha", 0.9).out


@pytest.mark.parametrize("rows", [3, [3], [{"term": ["a"]}]])
def test_a_damaged_table_is_refused(cli, rows):
    status, _, err = cli("diff", STORED, edited(lambda _, tables: tables.update(anova=rows)))
    assert status == 2 and "not a results file" in err


def test_a_quiet_diff_loads_no_analysis():
    command = [sys.executable, "-X", "importtime", "-m", "lmmcli", "diff", STORED, STORED]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "lmmcli.report.storage.diff" in imports and "scipy" not in imports


def test_a_diagnostic_check_counts_only_by_its_flag(cli):
    def move(_, tables):
        row = next(row for row in tables["diagnostics"] if row["p"] > 0.05)
        row["p"] = 0.03

    assert cli("diff", STORED / "results.json", edited(move))[:2] == (0, "")


def test_a_lost_equivalence_is_a_change(cli):
    Path(edited(lambda _, tables: tables["anova"][0].update(p_equivalence=0.01))).rename("old.json")
    status, out, _ = cli("diff", "old.json", edited(lambda _, tables: tables["anova"][0].update(p_equivalence=0.2)))
    assert status == 3
    assert "no longer equivalent" in out


@pytest.mark.parametrize("change", ["factors={Sex: {reference: Male}}", "coding=sum"])
def test_redefined_coefficients_are_no_changed_conclusions(cli, change):
    data = read("orthodont").assign(noise=lambda data: (7 * data.index) % 11)
    data.to_csv("one.csv", index=False)
    data.assign(noise=data.noise + 2 * data.distance).to_csv("other.csv", index=False)
    fit = ["distance ~ Sex * age + noise + (1 | Subject)", "--format", "json", "--set", "analyses={anova: false}"]
    cli("fit", "one.csv", *fit, "--out", "old")
    cli("fit", "one.csv", *fit, "--out", "new", "--set", change)
    status, out, err = cli("diff", "old", "new")
    assert (status, out) == (0, "")
    assert "Sex" in err
    cli("fit", "other.csv", *fit, "--out", "new", "--set", change)
    assert "coefficients noise" in cli("diff", "old", "new").out
