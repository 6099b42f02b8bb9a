"""The document: its findings, its labels and sections, and each result once."""

import html
import json
import re
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import lmmcli
from lmmcli.report.compose.document import Paragraph, Section, walk
from lmmcli.report.compose.grid import TextTable
from lmmcli.report.compose.layout import compose
from lmmcli.report.contents import Report

from helpers import DATA, ROOT, read, run, trial

HOSTILE = r"<b>&amp;\input{x} $1_2$ [a](b) =1+1"


def document(results):
    return compose(Report(results, (), []), 1000)


def findings(results):
    return [
        block.text
        for block in walk(document(results).blocks)
        if isinstance(block, Paragraph) and block.kind == "finding"
    ]


def tables(results):
    return [block for block in walk(document(results).blocks) if isinstance(block, TextTable)]


def mmrm(**keys):
    analyses = {
        "lsmeans": {"terms": "THERAPY", "by": "VISIT"},
        "differences": {"term": "THERAPY", "by": "VISIT", "control": "PLACEBO"},
        "contrasts": {"name": "primary", "term": "THERAPY", "levels": {"DRUG": 1, "PLACEBO": -1}, "at": {"VISIT": 7}},
    }
    residual = {"structure": "unstructured", "subject": "PATIENT", "time": "VISIT"}
    formula = "CHANGE ~ BASVAL * VISIT + THERAPY * VISIT"
    return lmmcli.fit(
        DATA / "antidepressant.csv", formula, factors="VISIT", residual=residual, analyses=analyses, **keys
    )


def test_a_trials_primary_result_leads_and_stands_in_one_table():
    """mmrm gives -2.80, with limits -5.01 and -0.60, and p = 0.0131."""
    results = mmrm(ddf="kenward-roger", report={"decimals": 2, "labels": {"change": "HAMD-17"}})
    assert findings(results)[0] == (
        "At VISIT=7, HAMD-17 is lower for DRUG than for PLACEBO: the difference is -2.80 "
        "(95% limits -5.01 to -0.60; p = 0.0131)."
    )
    (table,) = [table for table in tables(results) if any("0.0131" in row for row in table.rows)]
    assert table.title == "THERAPY: DRUG against PLACEBO" and table.rows[-1][-1] == "primary"
    assert "0.052" not in str(results) and "treatment coding" in " ".join(str(results).split())


def test_subgroups_get_a_table_of_the_comparison():
    results = mmrm(by="GENDER", report={"details": False})
    table = tables(results)[0]
    expected = results.table("contrasts").estimate
    assert [row[0] for row in table.rows] == ["GENDER=F", "GENDER=M"]
    assert_allclose([float(row[2]) for row in table.rows], expected, atol=0.006)
    assert [block.title for block in document(results).contents()] == ["Findings", "Overview", "Methods"]


@pytest.mark.parametrize("link", ["log", "inverse"])
def test_the_direction_is_that_of_the_response(link):
    data = trial(1, 40).assign(y=lambda d: np.exp(0.1 * d.y + 0.3 * d.x + (d.arm == "B")))
    text = " ".join(findings(lmmcli.fit(data, "y ~ arm + x", family="gamma", link=link)))
    assert "highest for B" in text and "y rises with x" in text


def test_a_large_p_is_never_no_effect():
    data = trial(1).assign(y=lambda d: np.sin(d.index))
    for analyses in ({}, {"differences": {"term": "arm"}}):
        text = " ".join(findings(lmmcli.fit(data, "y ~ arm * f", analyses=analyses)))
        assert "leave open" in text and not re.search(
            r"\bno (effect|difference)|does not (differ|depend)|the same", text
        )


def test_a_warning_that_bears_on_them_is_among_the_findings():
    assert (
        "Caution: the response varies more"
        in findings(lmmcli.fit(DATA / "grouseticks.csv", "TICKS ~ HEIGHT", family="poisson"))[-1]
    )


def test_the_lead_table_follows_back_transform():
    data = trial(1, 40).assign(y=lambda d: np.exp(d.y / 4))
    means = {"by": "f", "back_transform": True}
    analyses = {"lsmeans": {"terms": "arm", **means}, "differences": {"term": "arm", "control": "A", **means}}
    table = next(
        one for one in tables(lmmcli.fit(data, "log10(y) ~ arm * f", analyses=analyses)) if "against" in one.title
    )
    row = dict(zip(table.header, table.rows[0]))
    geometric = np.exp(np.log(data.y[data.f == "p"]).groupby(data.arm).mean())
    assert_allclose(
        [float(row[name]) for name in ("A mean", "B mean", "Ratio")],
        [*geometric, geometric.B / geometric.A],
        atol=0.006,
    )


def test_sections_come_as_asked():
    results = lmmcli.fit(DATA / "ergostool.csv", "effort ~ Type", report={"sections": ["methods", "means"]})
    assert [block.title for block in document(results).blocks if isinstance(block, Section)] == [
        "Methods",
        "Means and comparisons",
    ]
    with pytest.raises(lmmcli.LmmError, match="no column 'efort'"):
        lmmcli.fit(DATA / "ergostool.csv", "effort ~ Type", report={"labels": {"efort": "x"}})


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta, pyreadstat.write_xport])
def test_labels_are_the_files_own_unless_the_spec_has_others(tmp_path, write):
    write(read("ergostool"), str(tmp_path / "a"), column_labels={"effort": "Effort (Borg)", "Type": "Stool"})
    results = lmmcli.fit(tmp_path / "a", "effort ~ type", report={"labels": {"Type": "Seat"}})
    assert document(results).title == "Analysis of Effort (Borg)" and "differs with Seat" in findings(results)[0]
    assert set(results.table("anova").response) == {"effort"}


def test_titles_and_labels_stay_text_and_advice_stays_on_the_terminal(cli):
    read("ergostool").assign(effort=lambda d: d.effort + 30 * (d.index == 5)).to_csv("a.csv")
    report = {"title": HOSTILE, "author": HOSTILE, "labels": {"effort": HOSTILE, "Type": HOSTILE}}
    spec = {
        "data": "a.csv",
        "formula": "effort ~ Type + (1 | Subject)",
        "report": report,
        "analyses": {"differences": {"term": "Type"}},
    }
    Path("a.yaml").write_text(json.dumps(spec | {"output": {"plots": {"which": ["means"]}}}))
    formats = [word for name in ("html", "docx", "markdown", "latex", "text") for word in ("--format", name)]
    assert cli("run", "a.yaml", "--out", "out", *formats).status == 0
    page, markdown, latex, text = (Path(f"out/report.{ending}").read_text() for ending in ("html", "md", "tex", "txt"))
    assert "<b>&amp;" not in page and html.escape(HOSTILE) in page and "Figure 1." in page
    assert r"\input{x}" not in latex and "[a](b)" not in markdown and not re.search(r"(?<!\\)<b>", markdown)
    word = docx.Document("out/report.docx")
    assert word.paragraphs[0].text == word.core_properties.author == HOSTILE
    cells = " ".join(cell.text for table in word.tables for row in table.rows for cell in row.cells)
    assert "\u2212" in cells and not re.search(r"(^| )-\d", cells)
    assert "--table" in text and not any("--table" in one for one in (page, markdown, cells))


def test_a_heat_map_takes_the_place_of_its_table(cli):
    cli(
        "run",
        ROOT / "specs" / "nightly.yaml",
        "--format",
        "markdown",
        "--format",
        "text",
        "--out",
        "out",
        "--set",
        "report.details=false",
    )
    assert re.findall(r"(\w+) \d+\. F of each fixed term", Path("out/report.md").read_text()) == ["Figure"]
    assert re.findall(r"(\w+) \d+\. F of each fixed term", Path("out/report.txt").read_text()) == ["Table"]


def test_a_report_does_not_repeat_the_anova_as_a_slice_and_names_adjusted_limits():
    text = str(
        run(
            "survey",
            formula="birds ~ habitat + (1 | site)",
            family="poisson",
            analyses={"differences": {"term": "habitat"}},
        )
    )
    assert "Tests that all levels are equal" not in text and "Rate ratio  Adjusted 95% limits" in text


def two_groups(seed=0):
    """y is about twice as high for B. c has more zeros for B, and higher counts otherwise."""
    rng = np.random.default_rng(seed)
    is_b, x = np.arange(300) % 2 == 1, rng.uniform(1, 5, 300)
    counts = rng.poisson(np.where(is_b, 6, 3)) * (rng.random(300) < np.where(is_b, 0.15, 0.9))
    y = np.exp(0.7 * is_b + rng.normal(2, 0.2, 300))
    q = 3 * x - x**2 + rng.normal(size=300)
    return pd.DataFrame({"t": np.where(is_b, "B", "A"), "x": x, "y": y, "c": counts, "q": q, "z": rng.normal(size=300)})


def asking(**options):
    return {"analyses": {"differences": {"term": "t", **options}}}


@pytest.mark.parametrize(
    ("formula", "keys", "start"),
    [
        ("I(1/y) ~ t", asking(), "I(1/y) is higher for A than for B"),
        ("I(1/y) ~ t", asking(scale="response"), "y is lower for A than for B: the difference is -"),
        ("log(y) ~ t", asking(back_transform=True), "y is lower for A than for B: the ratio is 0.4"),
        ("y ~ t", asking() | {"family": "gamma", "link": "inverse"}, "y is lower for A than for B: the difference on"),
        (
            "c ~ t",
            asking() | {"family": "poisson", "zeros": {"model": "inflated", "formula": "~ t"}},
            "c (apart from its extra zeros) is lower for A",
        ),
        (
            "c ~ t",
            asking(scale="population") | {"family": "poisson", "zeros": {"model": "inflated", "formula": "~ t"}},
            "c is higher for A",
        ),
        ("q ~ x + I(x^2)", {}, "q differs with I(x^2)"),
    ],
)
def test_a_finding_names_what_its_direction_is_of(formula, keys, start):
    sentences = findings(lmmcli.fit(two_groups(), formula, **keys))
    assert sentences[0].startswith(start) and not any("rises" in sentence for sentence in sentences)


def test_a_term_that_is_tested_at_zero_says_so():
    assert any("t (p = " in one and ", where x is 0)" in one for one in findings(lmmcli.fit(two_groups(), "z ~ t * x")))


def test_limits_of_90_percent_do_not_loosen_a_test_of_equivalence():
    data = two_groups()
    row = lmmcli.fit(data, "z ~ t", **asking()).table("differences").iloc[0]
    margin = float(abs(row.estimate) + 1.45 * row.std_error)  # a one-sided p of about 0.07
    results = lmmcli.fit(data, "z ~ t", confidence=0.9, **asking(equivalence=[-margin, margin]))
    assert findings(results)[0].startswith("The data do not show equivalence in z, at the 5% level")


def test_the_findings_of_groups_count_the_differences_that_they_do_not_word():
    data = read("antidepressant")
    asked = {
        "differences": {"term": "THERAPY", "by": "VISIT"},
        "contrasts": {"name": "last", "term": "THERAPY", "levels": {"DRUG": 1, "PLACEBO": -1}, "at": {"VISIT": 7}},
    }
    results = lmmcli.fit(data, "CHANGE ~ THERAPY * VISIT + (1 | PATIENT)", factors="VISIT", by="GENDER", analyses=asked)
    assert any(sentence.startswith("Of the 6 other differences") for sentence in findings(results))
