"""--keep-going, --combine, `diff` over folders, and rules that count."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import lmmcli

from helpers import DATA, read


@pytest.fixture
def specs(cli):
    for name in "abc":
        shutil.copy(DATA / "ergostool.csv", f"{name}.csv")
        Path(f"{name}.yaml").write_text(
            f"data: {name}.csv\nformula: effort ~ Type + (1 | Subject)\noutput: {{plots: false}}"
        )
    return "a.yaml", "b.yaml", "c.yaml"


def test_a_bad_spec_costs_only_its_own_results(cli, specs):
    assert cli("run", *specs, "--out", "out", "--format", "json").status == 0
    earlier = Path("out/b/results.json").read_bytes()
    read("ergostool").rename(columns={"Type": "kind"}).to_csv("b.csv")
    assert cli("run", *specs, "--out", "new").status == 2 and not Path("new").exists()

    status, _, err = cli(
        "run", *specs, "--out", "out", "--keep-going", "--set", "checks={table: fit, expect: n_obs < 0}"
    )
    assert status == 2 and "b.yaml" in err and "no column 'Type'" in err and "from an earlier run" in err
    assert Path("out/a/report.txt").exists() and Path("out/c/report.txt").exists()
    assert Path("out/b/results.json").read_bytes() == earlier and not Path("out/a/results.json").exists()

    shutil.copy("a.csv", "b.csv")
    assert cli("run", *specs, "--out", "out", "--keep-going").status == 0 and not Path("out/b/results.json").exists()


def test_diff_takes_the_folders_and_a_table(cli, specs):
    cli("run", *specs, "--out", "old", "--format", "json")
    assert cli("diff", "old", "old")[:2] == (0, "")
    read("ergostool").assign(effort=lambda d: np.sin(d.index)).to_csv("b.csv")
    cli("run", *specs[:2], "--out", "new", "--format", "json")
    status, out, _ = cli("diff", "old", "new", "--table", "anova")
    assert status == 3 and "coefficients" not in out
    assert [line.split(":")[0] for line in out.splitlines()] == ["b", "c"] and "c: this spec is gone" in out
    assert cli("diff", "old", "new", "--table", "anvoa").status == cli("diff", "old", "new/a").status == 2


def test_combine_writes_one_document_and_each_specs_tables(cli, specs):
    formats = [word for name in ("html", "docx", "markdown", "latex", "text", "csv") for word in ("--format", name)]
    assert cli("run", *specs, "--combine", "--out", "out", *formats, "--set", "report.title=Stools").status == 0
    assert Path("out/c/anova.csv").exists() and not list(Path("out").glob("*/report.*"))
    page = Path("out/report.html").read_text()
    numbers = re.findall(r"Table (\d+)\.", page)
    anchors = re.findall(r' id="([^"]+)"', page)
    assert page.count("<h1>Stools</h1>") == 1 and numbers == [str(i + 1) for i in range(len(numbers))]
    assert page.count("Type III ANOVA") == 3 and len(set(anchors)) == len(anchors)
    assert cli("run", *specs, "--combine", "--format", "html").out.count("<html") == 1
    assert cli("run", *specs, "--combine", "--format", "json", "--out", "other").status == 2


@pytest.mark.parametrize(
    ("rule", "passed"),
    [
        ({"expect": "estimate > 10", "at_least": 2}, True),
        ({"expect": "estimate > 10", "at_least": 3}, False),
        ({"expect": "estimate > 10", "at_most": 1}, False),
        ({"where": "estimate > 99", "at_most": 0}, True),
        ({"at_least": 4, "at_most": 4}, True),
    ],
)
def test_a_rule_counts_rows(rule, passed):
    results = lmmcli.fit(DATA / "ergostool.csv", "effort ~ Type", checks=[{"table": "lsmeans", **rule}])
    assert list(results.table("checks").passed) == [passed]


def test_the_nightly_example_runs_on_a_folder_that_gains_a_file(cli):
    cli("example", "nightly")
    Path("nights/2026-03-04.csv").rename("later.csv")
    assert cli("run", "nightly.yaml", "--out", "old", "--format", "json").status == 0
    Path("later.csv").rename("nights/2026-03-04.csv")
    assert cli("run", "nightly.yaml", "--out", "new", "--format", "json").status == 0
    assert "n_obs moved from 120 to 160" in cli("diff", "old", "new", "--table", "fit", "--tolerance", "0.3").out
    shutil.copy("nights/2026-03-04.csv", "nights/2026-03-05.csv")
    status, _, err = cli("run", "nightly.yaml")
    assert status == 3 and "repeat those" in err
