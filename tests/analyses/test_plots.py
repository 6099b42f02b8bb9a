"""Each plot shows the numbers of its table, and text from the data stays text."""

import csv
import io
import json
import re
import zipfile
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmmcli.analyses.plots import marks
from lmmcli.analyses.plots.registry import PLOTS
from lmmcli.batch.job import PlotRequest
from lmmcli.batch.run import run_study
from lmmcli.parallel.workers import Workers
from lmmcli.report.figures import draw, fonts
from lmmcli.spec.load import Source
from lmmcli.study.study import Study

from helpers import DATA, trial

HOSTILE = ["<b>", "[red]", "$x$", "$\\bad{$", "=1+1", "../x", "\x1b[31m", "-1", "@a"]
STOOLS = "fit", DATA / "ergostool.csv", "effort ~ Type + (1 | Subject)"


@pytest.fixture(scope="module")
def results():
    analyses = {
        "residuals": True,
        "random_effects": True,
        "differences": {"term": "f"},
        "simulate": {"term": "f", "runs": 30, "alpha": 0.1},
    }
    data = trial(1, 20).assign(y=lambda d: d.y + 30 * (d.index == 7))
    spec = Source({"formula": "y ~ arm * f + time + (1 | id)", "analyses": analyses}).spec
    return run_study(Study(spec, Path(), data), Workers(), PlotRequest(None, 1))


def plot(results, name, term=None):
    return next(plot for plot in results.results[0].plots if plot.name == name and term in (None, plot.term))


def series(results, name, kind="points"):
    return next(series for series in plot(results, name).panels[0].series if series.kind == kind)


def test_every_kind_is_made_and_can_be_drawn_the_same_twice(results):
    names = set(PLOTS) - {"residual_autocorrelation", "variogram", "residual_map"}  # see test_dependence_plots.py
    names -= {"quantile_qq", "quantile_fitted"}  # see families/test_answers.py
    names -= {"biplot", "g_correlation", "dropout", "forest", "tipping"}  # see test_breeding.py and test_dropout.py
    names.remove("panel")  # see test_panels.py
    names.remove("power")  # see test_power.py
    assert {plot.name for plot in results.results[0].plots} == names
    for name in names:
        assert draw.render(plot(results, name), "png").startswith(b"\x89PNG")
    for file_format in ("png", "svg", "pdf"):
        assert len({draw.render(plot(results, "residual_qq"), file_format) for _ in range(2)}) == 1


def test_means_and_differences(results):
    means, panel = results.table("lsmeans").query("term == 'arm:f'"), plot(results, "means", "arm:f").panels[0]
    assert panel.categories == ["p", "q", "r"] and [line.label for line in panel.series] == ["A", "B"]
    assert_array_equal(
        np.hstack([[s.y, s.lower, s.upper] for s in panel.series]).T, means[["estimate", "lower", "upper"]]
    )
    table, panel = results.table("differences"), plot(results, "differences").panels[0]
    assert panel.categories == list(table.contrast)
    for s in panel.series:
        assert_array_equal(
            np.transpose([s.y, s.lower, s.upper]), table.loc[s.x, ["estimate", "lower_adjusted", "upper_adjusted"]]
        )
        assert ((table.p_adjusted[s.x] < 0.05) == (s.label == "p < 0.05")).all()


def test_residual_plots(results):
    table = results.table("residuals")
    assert_array_equal(series(results, "residual_index")[1:3], [table.row, table.studentized])
    assert_array_equal(series(results, "residual_fitted")[1:3], [table.fitted, table.studentized])
    assert_array_equal(series(results, "marginal_residuals").y, table.marginal)
    assert_array_equal(series(results, "residual_qq").y, np.sort(table.studentized))
    assert [text for _, _, text in plot(results, "residual_index").panels[0].marks] == ["row 8"]


def test_subject_and_random_effect_plots(results):
    rows, subjects, effects = (results.table(name) for name in ("residuals", "subjects", "random_effects"))
    for panel in plot(results, "subjects").panels:
        of_subject = rows[rows.subject == panel.title]
        assert_array_equal(panel.series[2].y, of_subject.observed)
        assert_allclose(np.sort(panel.series[1].y), np.sort(of_subject.fitted))
    misfit = subjects.set_index("level").covariance_misfit
    assert_array_equal(
        series(results, "covariance_misfit").y, misfit[plot(results, "covariance_misfit").panels[0].categories]
    )
    ordered, caterpillar = effects.sort_values("estimate", ascending=False), series(results, "caterpillar", "intervals")
    assert plot(results, "caterpillar").panels[0].categories == list(ordered.level)
    assert_allclose(np.transpose(caterpillar[2:5]), ordered[["estimate", "lower", "upper"]])
    assert_array_equal(series(results, "random_effect_index").y, effects.estimate)
    spread = np.sqrt(results.table("variance").estimate[0] - effects.std_error**2)
    assert_allclose(series(results, "random_effect_qq").y, np.sort(effects.estimate / spread))


def test_the_simulation_plot(results):
    lines = [s for s in plot(results, "simulation").panels[0].series if s.kind == "line"]
    assert_allclose([np.interp(0.1, s.x, s.y) for s in lines], results.table("simulation").rejection_rate)


def test_many_points_are_thinned_but_keep_their_extremes():
    x, y = np.random.default_rng(0).normal(size=(2, 300_000))
    kept, qq = marks.points(x, y), marks.normal_quantiles(None, y, str).series[-1]
    assert len(kept.x) < 26_000 and len(qq.x) <= 1500
    assert_allclose([kept.y.min(), kept.y.max(), qq.y[0], qq.y[-1]], [y.min(), y.max()] * 2, atol=0.1)


def test_a_plot_that_cannot_be_drawn_costs_no_table(cli, monkeypatch):
    monkeypatch.setattr(draw, "figure", lambda plot: 1 / 0)
    status, _, err = cli(
        *STOOLS, "--set", "output.plots={which: [means, marginal_residuals]}", "--out", "o", "--format", "json"
    )
    result = json.loads(Path("o/results.json").read_text())["results"][0]
    assert status == 0 and "could not be drawn" in err and "nothing for it to show" in err
    assert [warning["code"] for warning in result["warnings"]] == ["plot_failed"] * 2 and result["tables"]["anova"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_text_from_the_data_stays_text(cli):
    data = trial(2, 30).assign(g=lambda d: np.resize(HOSTILE, len(d)), y=lambda d: -d.y)
    data.assign(**{"../<i>": data.y, "=cmd": data.y + data.x}).to_csv("d.csv")
    formats = [word for name in ("text", "csv", "json", "html") for word in ("--format", name)]
    outcome = cli(
        "fit",
        "d.csv",
        "~ g + (1 | id)",
        "--response",
        "../<i>",
        "--response",
        "=cmd",
        "--set",
        "output.plots={format: svg, which: means}",
        "--out",
        "a/out",
        "--jobs",
        1,
        *formats,
    )
    status, out, err = outcome
    assert (status, out, err.partition("Flagged")[0]) == (0, "", "")
    assert sorted(str(p) for p in Path().rglob("*.svg")) == [
        "a/out/plots/=cmd/means_g.svg",
        "a/out/plots/___i_/means_g.svg",
    ]
    assert all(f"<!-- {level} -->" in Path("a/out/plots/=cmd/means_g.svg").read_text() for level in ("$x$", "$\\bad{$"))
    text = Path("a/out/report.txt").read_text()
    assert "\x1b" not in text and "\\x1b[31m" in text and "[red]" in text
    page = Page(html := Path("a/out/report.html").read_text())
    assert (
        {"<b>", "../<i>"} <= set(page.texts)
        and not page.tags & {"i", "script", "link"}
        and not re.search(r"url\(|@import", html)
    )
    assert all(address.startswith(("#", "data:image/png")) for address in page.addresses) and "img" in page.tags
    assert html.index("F of each fixed term") < html.index("Coefficients")
    rows = list(csv.DictReader(io.StringIO(Path("a/out/lsmeans.csv").read_text())))
    assert {"'=1+1", "'@a", "-1", "<b>"} <= {row["level"] for row in rows} and rows[-1]["response"] == "'=cmd"
    means = json.loads(Path("a/out/results.json").read_text())["results"][0]["tables"]["lsmeans"]
    assert {row["level"] for row in means} == set(HOSTILE) and float(rows[0]["estimate"]) == means[0]["estimate"] < 0


def described(data, formula, **analyses):
    spec = Source({"formula": formula, "analyses": analyses}).spec
    return run_study(Study(spec, Path(), data), Workers(), PlotRequest(list(analyses.keys() & PLOTS) or ["means"], 1))


def test_values_of_a_covariate_lie_on_a_numeric_axis_and_many_become_a_band():
    results = described(trial(1), "y ~ f + x + (1 | id)", lsmeans={"at": {"x": [5, 0, 1]}})
    panel = plot(results, "means").panels[0]
    assert panel.categories is None and [line.label for line in panel.series] == ["p", "q", "r"]
    slope = results.table("coefficients").estimate.iloc[-1]
    for line in draw.figure(plot(results, "means")).axes[0].lines:
        assert_array_equal(line.get_xdata(), [0, 1, 5])
        assert_allclose(np.diff(line.get_ydata()), [slope, 4 * slope])
    results = described(trial(1), "y ~ arm + x", lsmeans={"at": {"x": {"from": 0, "to": 3, "points": 30}}})
    assert [series.kind for series in plot(results, "means").panels[0].series] == ["band", "line"] * 2
    assert_array_equal(series(results, "means", "band").upper, results.table("lsmeans").query("level == 'A'").upper)


def test_a_large_set_of_differences_names_its_clearest_pairs():
    results = described(trial(1, 16), "y ~ factor(id)", differences={"term": "factor(id)", "adjust": "holm"})
    table = results.table("differences")
    assert set(plot(results, "differences").panels[0].categories) == set(table.nsmallest(50, "p").contrast)
    assert f"of 120; {(table.p_adjusted < 0.05).sum()} are significant" in plot(results, "differences").caption


def test_labels_use_an_installed_font_or_warn(cli, monkeypatch):
    """STIX comes with matplotlib, and has the circled letters that its usual font lacks. Neither has kanji."""
    monkeypatch.setattr(fonts, "_installed", lambda: ["DejaVu Sans", "STIXGeneral"])
    assert fonts.fonts_for(["é Ⓐ"]) == (["DejaVu Sans", "STIXGeneral"], "")
    for level, warns in (("Ⓐ", False), ("東", True)):
        trial(1).replace({"arm": {"A": level}}).to_csv("d.csv")
        _, _, err = cli("fit", "d.csv", "y ~ arm", "--set", "output.plots={which: means}", "--out", "o")
        assert ("No installed font has some characters of the labels, such as 東" in err) == warns


def test_the_caption_of_differences_names_an_adjustment_only_if_there_was_one(results):
    assert "adjusted by Tukey" in plot(results, "differences").caption
    analyses = {"differences": {"term": "arm", "by": "f", "control": "A"}}
    spec = Source({"formula": "y ~ arm * f + (1 | id)", "analyses": analyses}).spec
    single = run_study(Study(spec, Path(), trial(1, 20)), Workers(), PlotRequest(None, 1))
    assert plot(single, "differences").caption.endswith("p values, unadjusted.")


def test_a_level_with_a_code_that_xml_forbids_gives_valid_files(cli):
    data = trial(0).assign(arm=lambda data: data.arm.replace({"A": "A\ufffe\uffff"}))
    data.to_csv("data.csv", index=False)
    options = ["--set", "output.plots={format: svg, which: means}", "--format", "docx", "--format", "xlsx"]
    assert cli("fit", "data.csv", "y ~ arm", "--out", "out", *options).status == 0
    assert ElementTree.parse(next(Path("out").rglob("means*.svg"))).getroot().tag.endswith("svg")
    for name, part in [("report.docx", "word/document.xml"), ("results.xlsx", "xl/sharedStrings.xml")]:
        assert "A" in "".join(ElementTree.fromstring(zipfile.ZipFile(f"out/{name}").read(part)).itertext())
