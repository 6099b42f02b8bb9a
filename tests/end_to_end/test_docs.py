"""The manual's specs are valid, its commands work, and it lists all that the product has."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from msgspec import structs

from lmmcli.analyses.plots.registry import PLOTS
from lmmcli.analyses.references import REFERENCES
from lmmcli.analyses.registry import ANALYSES
from lmmcli.spec.load import Source
from lmmcli.spec.model import Spec
from lmmcli.spec.tables import TABLES

from helpers import ROOT, read

PAGES = {path.stem: path for path in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md")]}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "spec", [spec for page in sorted(PAGES) for spec in blocks(page, "yaml")], ids=lambda spec: spec[:20]
)
def test_every_spec_in_the_manual_is_valid(spec, tmp_path):
    (tmp_path / "spec.yaml").write_text(spec)
    assert Source(tmp_path / "spec.yaml").spec.data


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        content = (PAGES[page].parent / target).read_bytes() if target else text(page).encode()
        assert not anchor or f"# {anchor.replace('-', ' ')}".encode() in content.lower()


def test_the_manual_lists_each_tables_columns():
    page = (
        text("tables")
        .replace("FTEST", "f, num_df, den_df, p")
        .replace("EST", "estimate, std_error, df, t, p, lower, upper")
    )
    for name, table in TABLES.items():
        lines = [line for line in page.splitlines() if line.startswith(f"| `{name}`")]
        assert lines, f"docs/tables.md has no row for the table `{name}`"
        unlisted = {*table.possible_columns} - {"p_across", *re.findall(r"\w+", lines[0])}
        assert not unlisted, f"docs/tables.md lacks these columns of `{name}`: {sorted(unlisted)}"


def test_the_reference_pages_are_complete():
    keys = {*Spec.__struct_fields__, *ANALYSES}
    keys |= {
        field.name for a in ANALYSES.values() if isinstance(a.options, type) for field in structs.fields(a.options)
    }
    assert not {key for key in keys if not re.search(rf"\b{key}\b", text("spec"))}
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "lmmcli").rglob("*.py"))
    codes = re.findall(r'(?:Notice|warn)\(\s*"(\w+)"', source)
    assert not {name for name in [*TABLES, *PLOTS, *codes] if f"`{name}`" not in text("tables")}
    assert not {path.stem for path in (ROOT / "specs").iterdir() if f"`{path.stem}`" not in text("recipes")}


def test_the_methods_list_every_work_that_a_report_may_cite():
    listed = text("methods").replace("*", "")
    assert not [citation for citation, reference in REFERENCES.items() if reference not in listed]


def shell(script, folder):
    environment = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}", "HOME": str(folder.parent)}
    done = subprocess.run(["sh", "-c", script], cwd=folder, env=environment, capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


def test_the_tutorial(tmp_path):
    first, *rest = blocks("tutorial", "sh")
    assert "3.9e-07" in shell(first, tmp_path)[1]
    (tmp_path / "stools" / "mine.yaml").write_text(blocks("tutorial", "yaml")[0])
    assert shell("set -e\n" + "".join(rest), tmp_path)[::2] == (0, "")
    assert (tmp_path / "stools" / "results" / "report.docx").exists()


def test_the_readme_leads_from_a_spreadsheet_to_a_word_report(tmp_path):
    birds = read("survey")[["site", "habitat", "season", "hours", "birds"]].rename(columns=str.title)
    birds.rename(columns={"Birds": "Birds seen"}).to_excel(tmp_path / "birds.xlsx", index=False)
    _, start, finish = blocks("README", "sh")
    assert shell(start, tmp_path)[0] == 0 and "`Birds seen` ~" in (tmp_path / "birds.yaml").read_text()
    (tmp_path / "birds.yaml").write_text(blocks("README", "yaml")[0] + "output: {plots: false}")
    status, out, _ = shell(f"set -e\n{finish}", tmp_path)
    assert status == 0 and "Birds in three habitats" in out and (tmp_path / "results" / "report.docx").exists()
    assert "Birds seen is lower for field than for wood: the rate ratio is 0.606" in out  # as in its picture


def test_the_shell_loop_the_ci_job_and_the_crontab_line(tmp_path):
    (folder := tmp_path / "panel").joinpath("panels").mkdir(parents=True)
    for name in ("panel.csv", "panels/a b.csv"):
        shutil.copy(ROOT / "data" / "tvbo.csv", folder / name)
    (folder / "nightly.yaml").write_text(blocks("automation", "yaml")[0] + "output: {plots: false}")
    loop, job, _ = blocks("automation", "sh")
    status, out, err = shell(loop, folder)
    assert (status, out) == (0, "") and (folder / "results" / "a b" / "anova.csv").exists()
    assert all(line.startswith("Flagged: ") for line in err.splitlines())
    assert shell(f"lmmcli run nightly.yaml --format json > approved.json\n{job}", folder)[:2] == (0, "")
    nightly = blocks("automation", "crontab")[0].split("* * * ")[1]
    assert shell(nightly, folder) == (0, "", "")
    (folder / "panel.csv").write_text((folder / "panel.csv").read_text().replace("TV3", "TV2"))
    status, out, _ = shell(nightly, folder)
    assert status == 3 and "gone: TVset TV3" in out
