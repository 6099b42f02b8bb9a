"""The report reads from the top, and says truly how each table was made."""

import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import lmmcli
from lmmcli.analyses.account import View
from lmmcli.analyses.references import REFERENCES
from lmmcli.analyses.registry import ANALYSES
from lmmcli.batch.effects import d_tilde
from lmmcli.plots import Plot
from lmmcli.report.compose.document import Figures, Paragraph, Section, walk
from lmmcli.report.compose.grid import TextTable, grid
from lmmcli.report.compose.layout import compose
from lmmcli.report.compose.overview.contents import overview_plots
from lmmcli.report.contents import Report
from lmmcli.report.figures.pictures import Picture
from lmmcli.report.numbers import column_texts, printed_p
from lmmcli.report.writers.text import report_lines
from lmmcli.tables import Declaration

from helpers import DATA, ROOT, TVBO, read, trial


def blocks(results):
    return list(walk(compose(Report(results, (), []), 1000).blocks))


def table(results, title):
    found = next(block for block in blocks(results) if isinstance(block, TextTable) and block.title.startswith(title))
    return found, pd.DataFrame(found.rows, columns=found.header)


def methods(results):
    section = next(block for block in blocks(results) if isinstance(block, Section) and block.title == "Methods")
    return [paragraph.text for paragraph in section.blocks]


@pytest.fixture(scope="module")
def mmrm():
    return lmmcli.run(ROOT / "specs" / "mmrm.yaml")


def test_the_order_of_the_report_and_its_filter():
    text = str(lmmcli.fit(DATA / "fev.csv", "FEV1 ~ ARMCD + (1 | USUBJID)", filter='SEX == "Male"'))
    landmarks = ["fev.csv", 'Filter:    SEX == "Male"', "Rows:", "Model:", "Dropped", "ANOVA", "LS-means"]
    landmarks += ["Diagnostics", "Methods", "Coefficients (", "Variables"]
    places = [text.index(landmark) for landmark in landmarks]
    assert places == sorted(places)


def test_significant_rows_stand_out_by_the_adjusted_p():
    results = lmmcli.fit(
        DATA / "ergostool.csv",
        "effort ~ Type + (1 | Subject)",
        analyses={"differences": {"term": "Type"}},
        confidence=0.99,
    )
    rows = results.table("differences")
    assert list(rows.p < 0.01) != list(rows.p_adjusted < 0.01)
    assert table(results, "Differences")[0].marked == set(rows.index[rows.p_adjusted < 0.01])
    assert not table(results, "LS-means")[0].marked


def test_a_trial_has_one_table_of_its_visits(mmrm):
    _, shown = table(mmrm, "ARMCD: TRT against PBO")
    counts = read("fev").dropna(subset="FEV1").groupby(["ARMCD", "AVISIT"]).size()
    means = mmrm.table("lsmeans")
    for arm in ("TRT", "PBO"):
        assert list(shown[f"{arm} n"].astype(int)) == list(counts[arm])
        assert list(shown[f"{arm} LS-mean"]) == [f"{mean:.3f}" for mean in means.estimate[means.level == arm]]
    last = mmrm.table("differences").iloc[-1]
    assert shown["Adjusted 95% limits"].iloc[-1] == f"{last.lower_adjusted:.3f} to {last.upper_adjusted:.3f}"


@pytest.mark.parametrize(("weights", "has_table"), [("equal", True), ("proportional", False)])
def test_means_stand_beside_a_difference_only_if_it_is_theirs(weights, has_table):
    differences = {"term": "ARMCD", "by": "AVISIT", "control": "PBO", "weights": weights}
    results = lmmcli.fit(DATA / "fev.csv", "FEV1 ~ ARMCD * (AVISIT + RACE)", analyses={"differences": differences})
    assert ("TRT against PBO" in str(results)) == has_table


def test_an_unstructured_covariance_is_a_matrix():
    """With complete rows and a mean for each time, REML gives the sample covariance."""
    data = trial(3, 30, missing=0)
    residual = {"structure": "unstructured", "subject": "id", "time": "time"}
    _, shown = table(lmmcli.fit(data, "y ~ time", factors="time", residual=residual), "Covariance matrix")
    wide = data.pivot(index="id", columns="time", values="y")
    expected = np.triu(wide.cov()) + np.tril(wide.corr(), -1)
    np.testing.assert_allclose(shown.iloc[:, 1:].astype(float), expected, rtol=1e-3)  # four digits are shown


def test_notes_give_the_weights_the_covariates_and_the_rule_of_the_letters():
    data = trial(1, 20)
    options = {"terms": "f", "weights": "proportional", "letters": "holm", "confidence": 0.9, "at": {"time": 1}}
    results = lmmcli.fit(data, "y ~ f + arm + x + time + (1 | id)", analyses={"lsmeans": options})
    found, shown = table(results, "LS-means")
    notes = " ".join(found.notes)
    assert "in proportion to their counts" in notes and f"x = {data.x.mean():.5g}." in notes and "time =" not in notes
    assert "at the 10% level, adjusted by Holm" in notes and "90% limits" in found.header
    assert list(shown.f) == list(results.table("lsmeans").sort_values("estimate", ascending=False).level)


def test_rows_are_named_by_the_users_columns():
    data = trial(1, 20).assign(arm=lambda d: d.arm.map(dict(zip(d.arm.unique(), ["a=1, b", "c"]))))
    means = {"terms": "f", "by": "arm", "at": {"x": [0, 1]}}
    results = lmmcli.fit(data, "y ~ f * arm + x + (1 | id)", analyses={"lsmeans": means})
    _, shown = table(results, "LS-means")
    rows = results.table("lsmeans")
    assert list(shown.columns[:3]) == ["f", "arm", "x"]
    assert list(zip(shown.f, shown.arm, shown.x.astype(float))) == list(zip(rows.level, rows.cell_arm, rows.cell_x))


def test_the_methods_claim_nothing_that_had_no_effect():
    results = lmmcli.fit(
        DATA / "fev.csv", "FEV1 ~ ARMCD", analyses={"differences": {"term": "ARMCD", "control": "PBO"}}
    )
    (paragraph,) = methods(results)  # without any reference
    assert "by least squares" in paragraph and "with PBO; p values were not adjusted" in paragraph


def test_plots_of_residuals_stand_among_the_checks():
    plots = [Plot(name, None, "", "", "", [], "") for name in ("means", "curves", "variogram", "residual_map")]
    results = lmmcli.fit(DATA / "ergostool.csv", "effort ~ Type + (1 | Subject)")
    document = compose(Report(results, (), [Picture(0, plot, plot.name, b"") for plot in plots]), 100)
    places = {
        picture.path: section.anchor
        for section in document.contents()
        for block in section.blocks
        if isinstance(block, Figures)
        for picture in block.pictures
    }
    assert places == {"means": "means", "curves": "means", "variogram": "checks", "residual_map": "checks"}


def test_the_methods_cite_what_was_run_and_nothing_else(mmrm):
    paragraph, *references = methods(mmrm)
    assert "537 rows, from 197 levels of USUBJID" in paragraph and "compared with PBO at each AVISIT" in paragraph
    assert references == [
        REFERENCES[key] for key in ("Holm 1979", "Kenward and Roger 1997", "Patterson and Thompson 1971")
    ]
    assert "Satterthwaite" not in paragraph and "falling back" not in paragraph


def test_every_citation_in_the_source_has_its_reference():
    paths = [*(ROOT / "lmmcli" / "analyses").rglob("*.py"), *(ROOT / "lmmcli" / "report").rglob("*.py")]
    texts = [path.read_text(encoding="utf-8") for path in paths if path.name != "references.py"]
    source = "".join(re.sub(r'""".*?"""|#[^\n]*', "", text, flags=re.DOTALL) for text in texts)  # what reports say
    cited = set(re.findall(r"[A-Z]\w+(?: and [A-Z]\w+| et al\.)? (?:19|20)\d\d(?=[);])", source))
    assert cited and cited <= set(REFERENCES)


def test_the_methods_tell_of_a_fallback_and_of_a_step():
    residual = {"structure": "unstructured", "subject": "id", "time": "time", "fallback": ["cs"]}
    results = lmmcli.fit(trial(1, 3, times=6, missing=0), "y ~ x", residual=residual)
    assert "falling back on cs. It could not be estimated, and the covariance used was cs " in methods(results)[0]
    step = {"alpha_fixed": 0.01, "reduce_random": False}
    results = lmmcli.fit(trial(1), "y ~ x + f + (1 | id)", analyses={"step": step})
    paragraph = methods(results)[0]
    assert "fixed terms while a Type III test had p > 0.01" in paragraph and "random terms while" not in paragraph
    assert "The final model was y ~ x + (1 | id)." in paragraph


def test_a_table_that_nothing_knows_comes_out_well():
    declaration = Declaration(
        name="new", title="New ({limits})", keys=("item",), values=("gain_lower", "gain_upper", "p")
    )
    rows = declaration.from_rows([("a", 1.0, 2.0, 0.01), ("b", 3.0, None, 0.5)])
    shown = grid(View(declaration, rows), confidence=0.9)
    assert shown.header == ["Item", "90% limits of gain", "p"] and shown.marked == {0}
    assert [row[1] for row in shown.rows] == ["1.00 to 2.000", "from 3.00"]


def test_a_small_number_beside_a_large_one_is_not_shown_as_zero():
    assert column_texts({"sum_sq": [230.0, 0.102]}, "column") == [["230.00", "0.10"]]
    assert column_texts({"sum_sq": [230.0, 1e-25]}, "column") == [["230", "0"]]  # that is rounding error


def test_d_tilde_in_a_balanced_panel_follows_from_the_mean_squares():
    """Its square is 2 SS / (n (K - 1) sigma^2), for K cells of n rows each and the term's sum of squares SS."""
    data = read("tvbo")
    results = lmmcli.fit(data, "~" + TVBO.split("~")[1], responses=["Noise", "Depth"], factors="Picture")
    sigma = results.table("variance").query("response == 'Noise' and group == 'Residual'").sd.item()
    y = data.Noise - data.Noise.mean()
    effects = {name: y.groupby(data[name]).transform("mean") for name in ("TVset", "Picture")}
    effects["TVset:Picture"] = y.groupby([data.TVset, data.Picture]).transform("mean") - sum(effects.values())
    for (term, effect), cells in zip(effects.items(), (3, 4, 12)):
        expected = np.sqrt(2 * (effect**2).sum() / (192 / cells * (cells - 1))) / sigma
        assert d_tilde(results.results[0])[term] == pytest.approx(expected, rel=1e-8)
    f_map, d_map = overview_plots(results)
    f = results.table("anova").f
    assert [text.rstrip("*") for _, _, text in f_map.panels[0].marks] == [f"{value:.2f}" for value in f]
    assert d_map.panels[0].categories == ["Noise", "Depth"] and "SensMixed" in methods(results)[0]


@pytest.mark.parametrize(("reference", "other"), ["ab", "ba"])
def test_a_screen_opens_with_its_top_rows_and_a_volcano(reference, other):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 120))).add_prefix("y").assign(g=["a", "b"] * 6)
    data.loc[data.g == "b", "y77"] -= 9
    keys = {"across": {}, "analyses": {"diagnostics": False}, "factors": {"g": {"reference": reference}}}
    results = lmmcli.fit(data, "~ g", responses="y*", **keys)
    means = data.groupby("g").y77.mean()
    effect = means[other] - means[reference]
    assert table(results, "Significant results")[1].iloc[0].tolist()[:2] == ["g", "120"]
    found, top = table(results, "The results with the smallest p")
    assert (top.Response[0], top.Effect[0]) == ("y77", f"{effect:.3f}") and f"{other} - {reference}" in found.notes[0]
    anchored = [block.title for block in blocks(results) if isinstance(block, Section) and block.anchor]
    assert anchored[:4] == ["Findings", "Overview", "Methods", "y77"] and len(anchored) == 13
    (volcano,) = overview_plots(results)
    x, _, name = volcano.panels[0].marks[0]
    assert name == "y77" and x == pytest.approx(effect) and f"{other} - {reference}" in volcano.x_label


def test_a_failed_result_is_named_at_the_top():
    results = lmmcli.fit(trial(1).assign(flat=1.0), "~ x + (1 | id)", responses=["y", "flat"])
    failures = [block.text for block in blocks(results) if isinstance(block, Paragraph) and block.kind == "failure"]
    assert failures[0].startswith("Failed: flat:") and "The fit failed for 1 of the 2 results." in methods(results)[0]


@pytest.mark.parametrize("width", [60, 80])
def test_a_narrow_terminal_loses_no_number(mmrm, width):
    report = Report(mmrm, (), [])
    fitted = [line.text for line in report_lines(report, width)]
    assert max(map(len, fitted)) <= width
    numbers = re.compile(r"\d+\.\d+")
    assert sorted(numbers.findall(" ".join(fitted))) == sorted(numbers.findall(str(mmrm)))


def on_a_terminal(*arguments, **environment):
    pty = pytest.importorskip("pty")
    reader, writer = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "lmmcli",
        "fit",
        DATA / "ergostool.csv",
        "effort ~ Type + (1 | Subject)",
        *arguments,
    ]
    inherited = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    environment = inherited | {"TERM": "xterm", "COLUMNS": "70"} | environment
    output = b""
    with subprocess.Popen(command, stdout=writer, stderr=writer, env=environment), open(reader, "rb", 0) as screen:
        os.close(writer)
        try:
            while piece := screen.read(4096):
                output += piece
        except OSError:  # so Linux ends it
            pass
    return output.decode()


def test_a_terminal_gets_styles_unless_no_color_is_set():
    styled = on_a_terminal()
    plain = on_a_terminal(NO_COLOR="1")
    assert "\x1b[1m" in styled and "\x1b" not in plain
    assert re.sub(r"\x1b\[[\d;]*m", "", styled) == plain and max(map(len, plain.splitlines())) <= 70
    assert "Add --out DIR to get report.docx" in on_a_terminal("--format", "docx")


def test_the_python_interface():
    results = lmmcli.fit(read("ergostool"), "effort ~ Type + (1 | Subject)", ddf="kenward-roger")
    assert isinstance(results, lmmcli.Results) and results.table("fit").ddf.item() == "kenward-roger"
    assert "anova" in results.tables and "ranova" not in results.tables
    pd.testing.assert_frame_equal(dict(results.tables)["anova"], results.table("anova"))
    assert "effort ~ Type" in repr(results) and "lsmeans" in repr(results)
    assert "<table>" in results._repr_html_() and "<html" not in results._repr_html_()
    with pytest.raises(lmmcli.LmmError, match="Did you mean 'ddf'"):
        lmmcli.fit(DATA / "ergostool.csv", "effort ~ Type", dff="residual")


def test_each_analysis_has_its_place_in_the_report():
    assert all(analysis.account for analysis in ANALYSES.values())


def test_the_methods_tell_each_adjustment_that_was_made_and_no_other():
    contrast = {"name": "x", "coefficients": {"x": 1}, "adjust": "holm"}
    analyses = {"differences": {"term": "arm", "by": "f", "control": "A"}, "contrasts": [contrast]}
    results = lmmcli.fit(trial(1, 24), "y ~ x + arm * f + (1 | id)", analyses=analyses)
    text = methods(results)[0]
    assert "at each f; p values were not adjusted" in text and "Dunnett" not in text and "Holm" not in text
    assert "F test of arm at each f" not in text  # with two arms it would repeat the differences
    results = lmmcli.fit(
        trial(1, 24), "y ~ x + arm * f + (1 | id)", analyses={"differences": {"term": "f", "by": "arm"}}
    )
    assert "F test of f at each arm, with p both unadjusted and adjusted by Bonferroni" in methods(results)[0]
    slices, _ = table(results, "Tests that all levels")
    assert "Adjusted p" in slices.header and slices.mark_means == "adjusted p < 0.05"


def test_the_model_is_told_as_it_was_fitted():
    data = trial(1, 24).assign(z=lambda d: d.y + d.w)
    by_arm = lmmcli.fit(data, "y ~ x * arm + (1 | id)", by="arm")
    assert "linear mixed model y ~ x + (1 | id)." in methods(by_arm)[0] and "x * arm" not in str(by_arm)
    assert "linear model y ~ x." in methods(lmmcli.fit(data, "y ~ x + (1 | arm)", by="arm"))[0]
    assert "mixed model ~ x + (1 | id)." in methods(lmmcli.fit(data, "y ~ x + (1 | id)", responses=["y", "z"]))[0]


def test_names_have_no_backticks_in_a_report():
    data = trial(1, 24).rename(columns={"y": "the y", "arm": "the arm", "f": "the f", "x": "the x"})
    analyses = {"differences": {"term": "`the arm`", "by": "`the f`"}, "ranova": True}
    formula = "`the y` ~ `the arm` * `the f` + (1 | id)"
    text = str(lmmcli.fit(data, formula, analyses=analyses, filter="`the x` > -9"))
    assert "the y ~ the arm * the f + (1 | id)" in " ".join(text.split()) and "`the" not in text


def test_p_has_no_exponent_in_print():
    results = lmmcli.fit(DATA / "ergostool.csv", "effort ~ Type + (1 | Subject)")
    document = compose(Report(results, (), []), 1000, for_print=True)
    anova = next(block for block in walk(document.blocks) if isinstance(block, TextTable))
    assert anova.rows[0][-1] == "<0.0001"  # lmerTest has 3.9e-07
    assert [printed_p(p) for p in (0.02634, 0.00099, 0.0001, 0.00009)] == ["0.0263", "0.0010", "0.0001", "<0.0001"]


def test_a_panel_opens_with_its_means_and_one_warning_of_dropped_rows():
    data = read("tvbo")
    attributes = ["Coloursaturation", "Colourbalance", "Noise"]
    means = data.groupby("TVset")[attributes].mean()  # the design is balanced, so these are the LS-means
    formula = "~ TVset * Picture + (1 | Assessor)"
    results = lmmcli.fit(data, formula, responses=attributes, analyses={"lsmeans": {"terms": "TVset", "letters": True}})
    _, shown = table(results, "LS-means of TVset")
    cells = shown.set_index("Response").stack().str.split(expand=True)
    letters = results.table("lsmeans").set_index(["response", "level"]).letters
    assert list(cells[0].astype(float)) == pytest.approx(list(means.T.stack()), abs=5e-4)
    assert cells[1].to_dict() == letters.to_dict()

    for count, name in enumerate(attributes, start=1):
        data.loc[: count - 1, name] = np.nan
    overall = next(block for block in blocks(lmmcli.fit(data, formula, responses=attributes)) if is_warning(block))
    assert "3 results: Coloursaturation (1 of 192), Colourbalance (2 of 192), Noise (3 of 192)." in overall.text


def is_warning(block):
    return isinstance(block, Paragraph) and block.kind == "warning"


def test_a_row_of_the_wrong_width_names_its_table():
    declaration = Declaration(name="spread", title="Spread", keys=("of",), values=("sd",))
    with pytest.raises(ValueError, match="table spread has 3 values"):
        declaration.from_rows([("observed", 1.0), ("fitted", 1.0, 2.0)])
