"""The commands, their output and their exit statuses."""

import csv
import io
import json
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import jsonschema
import pytest
import yaml

import lmmcli
from lmmcli.analyses.registry import ANALYSES
from lmmcli.spec.load import Source

from helpers import DATA, ROOT, trial

STOOLS = f"data: {DATA / 'ergostool.csv'}\nformula: effort ~ Type + (1 | Subject)\n"


@cache
def validator(schema_text):
    """Checking the schema itself takes most of a second, so that is done once."""
    schema = json.loads(schema_text)
    kind = jsonschema.validators.validator_for(schema)
    kind.check_schema(schema)
    return kind(schema)


def validate(document, schema_text):
    validator(schema_text).validate(document)


def write(text, name="spec.yaml"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")
    return name


def test_the_text_report(cli):
    status, out, err = cli("run", write(STOOLS))
    assert (status, err) == (0, "")
    assert "Type III ANOVA (Satterthwaite df)" in out and "\x1b" not in out
    assert re.search(r"Type +81\.19 +27\.06 +22\.36 +3 +24\.0 +3\.9e-07", out)  # lmerTest's figures
    assert re.search(r"Type +factor +4 +T1", out)


def test_warnings_are_in_plain_words_and_quiet_silences_them(cli):
    arguments = "fit", DATA / "dyestuff2.csv", "Yield ~ (1 | Batch)"
    status, out, err = cli(*arguments)
    assert status == 0 and all("The variance of (1 | Batch) is estimated as zero" in text for text in (out, err))
    assert cli(*arguments, "--quiet").err == ""


def test_json_and_csv_hold_the_same_numbers_as_python_gets(cli):
    spec = write(STOOLS)
    document = json.loads(cli("run", spec, "--format", "json").out)
    assert list(document) == ["schema_version", "provenance", "tables", "results"]
    result = document["results"][0]
    assert (result["response"], result["by"], result["status"], result["error"]) == ("effort", {}, "ok", None)
    assert result["tables"]["lsmeans"][0]["cell"] == {"Type": "T1"}
    anova = next(csv.DictReader(io.StringIO(cli("run", spec, "--format", "csv").out)))
    assert float(anova["f"]) == result["tables"]["anova"][0]["f"] == lmmcli.run(spec).table("anova").f[0]
    assert list(anova) == ["response", *result["tables"]["anova"][0]] and anova["at"] == ""
    assert "cell_Type" in cli("run", spec, "--format", "csv", "--table", "lsmeans").out


def test_the_spec_in_the_provenance_runs_to_the_same_bytes(cli):
    first = cli(
        "run", write(STOOLS + "analyses: {contrasts: {name: a, term: Type, levels: {T1: 1}}}"), "--format", "json"
    ).out
    assert cli("run", write(json.dumps(json.loads(first)["provenance"]["spec"])), "--format", "json").out == first


def test_set_data_response_and_table(cli):
    spec = write("data: nowhere.csv\nformula: Noise ~ TVset + Picture\nfactors: [TVset]\n", "deep/spec.yaml")
    settings = "--set", "factors.Picture.reference=2", "--set", "analyses.anova.type=[1, 2]", "--set", "ddf=residual"
    status, out, _ = cli(
        "run",
        spec,
        "--data",
        "-",
        "--response",
        "Depth",
        *settings,
        "--format",
        "json",
        "--table",
        "anova",
        "--table",
        "residuals",
        stdin=(DATA / "tvbo.csv").read_bytes(),
    )
    (result,) = json.loads(out)["results"]
    assert (status, result["response"], list(result["tables"])) == (0, "Depth", ["anova", "residuals"])
    assert [(row["type"], row["num_df"]) for row in result["tables"]["anova"]] == [(1, 2), (1, 3), (2, 2), (2, 3)]


def test_output_folders(cli):
    one = write(STOOLS + "output: {dir: here, formats: [text, csv, json]}", "a/spec.yaml")
    assert cli("run", one) == (0, "", "")
    assert {"report.txt", "results.json", "anova.csv", "fit.csv", "status.csv"} <= {
        p.name for p in Path("a/here").iterdir()
    }
    assert cli("run", one, write(STOOLS, "b/spec.yaml"), "--out", "both").status == 0
    assert sorted(str(p) for p in Path("both").glob("*/report.txt")) == [
        "both/spec/report.txt",
        "both/spec~2/report.txt",
    ]


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("metod: ml", "spec.yaml, line 3, `metod`: Unknown key 'metod'. Did you mean 'method'?"),
        ("analyses:\n  anova:\n    type: 4", "line 5, `analyses.anova.type`: '4' is not allowed"),
        ("analyses:\n  differences:\n    - {term: Type}\n    - {term: Tipe}", "line 6, `analyses.differences.1.term`"),
        ("analyses: {ranova: yes}", "Expected true or false"),
        ("analyses: {ranova: }", "found nothing"),
        ("method: ml\nmethod: reml", "line 4: The key 'method' is given twice, first on line 3"),
        ("method: ml\nddf: kenward-roger", "REML only"),
        ("confidence: 95", "above 0 and below 1"),
        ("residual: {structure: ar1, subject: Subject}", "needs `time`"),
        ("residual: {structure: cs, subject: Subject, bands: 2}", "`bands` applies to"),
        ("residual: {structure: ar1, subject: Subject, time: Type}\noptimizer: mivque", "linear in its parameters"),
        ("residual: {by: Typ}", "line 3, `residual.by`: ergostool.csv has no column 'Typ'. Did you mean 'Type'?"),
        ("factors: {Type: {reference: T9}}", "has no level 'T9'"),
        ("filter: Type == T1", 'put it in quotes: "T1"'),
        ("filter: effort > 100", "leaves none"),
        ("checks: [{table: ranova, expect: p < 1}]", "Turn on `analyses.ranova`"),
        ("checks: [{table: anova, expect: pp < 1}]", "no column 'pp'"),
        ("output: {plots: {which: [simulation]}}", "`analyses.simulate`"),
        ("responses: [*x]", "put it in quotes"),
        ("factors: [a", "line 3: This is not valid YAML"),
        ("factors: !!python/object/apply:os.getcwd []", "as a tag"),
        ("x: " + "[" * 50 + "]" * 50, "nested over 40 deep"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
            "aliases are expanded",
        ),
        ("#" * 1_100_000, "may have 1,000,000 bytes"),
    ],
    ids=lambda text: text[:25],
)
def test_a_bad_spec_gets_status_2_one_message_and_no_files(cli, extra, words):
    status, out, err = cli("run", write(STOOLS + extra), "--out", "out")
    assert (status, out) == (2, "") and words in err and err.count("Error:") == 1
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--format", "json", "--format", "csv"], "Add --out"),
        (["--table", "anvoa"], "Did you mean 'anova'"),
        (["--set", "method"], "KEY=VALUE"),
        (["--set", "method=mle"], "command line, `method`"),
        (["--data", "ergo.csv"], "no such file"),
        (["--jobs", "0"], "--jobs"),
        (["other.yaml"], "cannot be read"),
    ],
)
def test_bad_usage(cli, arguments, words):
    status, out, err = cli("run", write(STOOLS), *arguments)
    assert (status, out) == (2, "") and words in err


def test_a_bug_gets_status_70_and_no_traceback(cli, monkeypatch):
    monkeypatch.setattr("lmmcli.analyses.means.anova.ANALYSIS", ANALYSES["anova"]._replace(run=lambda *_: 1 / 0))
    status, _, err = cli("run", write(STOOLS))
    assert status == 70 and "bug in lmmcli" in err and "Traceback" not in err


def test_yaml_words_and_anchors(cli):
    write("y,g\n1,no\n2,no\n4,010\n6,010\n9,null\n8,null\n", "d.csv")
    spec = "data: d.csv\nformula: y ~ g\nfactors: {g: {levels: [null, no, 010], reference: no}}\n"
    spec += "analyses:\n  differences:\n  - &a {term: g, control: 010}\n  - {<<: *a, name: again}"
    tables = json.loads(cli("run", write(spec), "--format", "json").out)["results"][0]["tables"]
    assert [row["term"] for row in tables["coefficients"]] == ["(Intercept)", "g[null]", "g[010]"]
    assert [row["contrast"] for row in tables["differences"]] == ["null - 010", "no - 010"] * 2


def test_check_shows_how_columns_are_read_and_fits_nothing(cli, monkeypatch):
    monkeypatch.delattr("lmmcli.models.gaussian.fit_plan")
    status, out, _ = cli("check", write(STOOLS))
    assert status == 0 and re.search(r"Type +factor +4 +T1 +T1, T2, T3, T4", out)
    assert cli("check", write(STOOLS + "analyses: {differences: {term: Type, control: T7}}")).status == 2


@pytest.mark.parametrize(
    "data", sorted(set(DATA.glob("*.csv")) - set(DATA.glob("*_pedigree.csv"))), ids=lambda path: path.stem
)
def test_init_writes_a_spec_that_runs(cli, data):
    status, out, _ = cli("init", data)
    assert status == 0 and cli("run", write(out, "elsewhere/spec.yaml")).status == 0


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "specs").glob("*.yaml")))
def test_every_example_is_listed_matches_the_schema_and_runs(cli, name):
    assert re.search(rf"^{name} +\w", cli("example").out, re.MULTILINE)
    assert cli("example", name, "--out", "d").status == 0
    validate(yaml.safe_load(Path(f"d/{name}.yaml").read_text()), cli("schema").out)
    assert cli("run", f"d/{name}.yaml", "--jobs", "1").status == 0


def test_example_never_overwrites_the_users_work(cli):
    write("mine", "tvbo.yaml")
    assert cli("example", "tvbo").status == 2 and Path("tvbo.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    "extra",
    [
        "metod: ml",
        "ddf: kr",
        "confidence: 1",
        "analyses: {anova: {type: 4}}",
        "analyses: {differences: {by: a}}",
        "analyses: {differences: true}",
    ],
)
def test_the_schema_refuses_what_run_refuses(cli, extra):
    assert cli("run", write(STOOLS + extra)).status == 2
    with pytest.raises(jsonschema.ValidationError):
        validate(yaml.safe_load(STOOLS + extra), cli("schema").out)


@pytest.mark.parametrize(
    "extra",
    [
        "ddf: Kenward-Roger\nmethod: REML",
        "confidence: 9e-1\nseed: '7'\nallow_failed: 1e-3",
        "analyses: {anova: {type: ['2', 3]}, ranova: 'TRUE', lsmeans: {letters: Tukey}}",
        "factors: {Type: {levels: [T1, T2, T3, T4, NULL], reference: NULL}}",
        "analyses: {contrasts: {name: NULL, term: Type, levels: {T1: '1', T2: -1}}}",
        "output: {formats: [DOCX], plots: PNG}",
    ],
)
def test_the_schema_accepts_what_run_accepts(cli, extra):
    """Without `data` too, which --data can give."""
    schema = cli("schema").out
    assert Source(Path(write(STOOLS + extra))).spec
    document = yaml.safe_load(STOOLS + extra)
    validate(document, schema)
    validate({key: value for key, value in document.items() if key != "data"}, schema)


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "lmmcli", *map(str, arguments)]
    return set(
        re.findall(
            r"\| +([\w.]+)$", subprocess.run(command, capture_output=True, text=True, check=True).stderr, re.MULTILINE
        )
    )


def test_heavy_libraries_load_only_where_they_are_needed(cli):
    assert cli("--version").out == f"lmmcli {lmmcli.__version__}\n"
    assert "numpy" not in imported("--help")
    modules = imported("run", write(STOOLS))
    assert "numpy" in modules and not modules & {"matplotlib", "pandas", "scipy.stats", "jinja2", "rich"}


def test_a_slip_in_a_rule_is_found_before_any_fit(cli):
    write(STOOLS + "checks: [{table: anova, expect: den_fd > 1}]")
    outcome = cli("check", "spec.yaml")
    assert outcome.status == 2 and "Did you mean 'den_df'" in outcome.err


def test_set_reaches_the_only_item_of_a_list_written_as_a_mapping(cli):
    write(STOOLS + "analyses: {differences: {term: Type}}")
    assert "adjustment: Holm" in cli("run", "spec.yaml", "--set", "analyses.differences.0.adjust=holm").out


def test_the_suggestions_of_init_name_the_users_columns(cli):
    spec = cli("init", DATA / "orthodont.csv").out
    assert "subject: Subject, time: age" in spec
    write(re.sub(r"^# (?=analyses|  (lsmeans|differences|ranova))", "", spec, flags=re.MULTILINE))
    assert "Differences of LS-means of Sex" in cli("run", "spec.yaml").out


def test_out_with_the_name_of_a_document_is_refused(cli):
    outcome = cli("run", write(STOOLS), "--out", "mine.docx")
    assert outcome.status == 2 and "--format docx --out results" in outcome.err and not Path("mine.docx").exists()


def test_init_reads_standard_input(cli):
    data = (DATA / "ergostool.csv").read_bytes()
    write(cli("init", "-", stdin=data).out)
    assert cli("run", "spec.yaml", stdin=data).status == 0


def test_out_holds_only_this_runs_specs_and_never_loses_its_input(cli):
    for name in "ab":
        write(STOOLS, f"{name}.yaml")
    cli("run", "a.yaml", "--out", "o", "--format", "json")
    cli("run", "a.yaml", "b.yaml", "--out", "o")
    assert {path.name for path in Path("o").glob("[!.]*")} == {"a", "b"}
    cli("run", "a.yaml", "--out", "o", "--format", "csv", "--table", "residuals")
    assert cli("fit", "o/residuals.csv", "pearson ~ fitted", "--out", "o").status == 0
    assert {path.name for path in Path("o").glob("[!.]*")} == {"residuals.csv", "report.txt"}
    Path("o/b").touch()
    assert cli("run", "a.yaml", "b.yaml", "--out", "o").status == 2 and not Path("o/a/report.txt").exists()


def test_diff_takes_the_sign_of_an_effect_from_its_margin(cli):
    write(STOOLS + "analyses: {differences: {term: Type, control: T1}}")
    for name, margin in (("old", -9), ("new", 9)):
        cli("run", "spec.yaml", "--set", f"analyses.differences.margin={margin}", "--out", name, "--format", "json")
    assert cli("diff", "old", "new").out.count("in the other direction") == 3


@pytest.mark.parametrize(("redirection", "status"), [("2>&-", 0), (">&-", 2), ("--data - <&-", 2)])
def test_closed_streams(tmp_path, redirection, status):
    (tmp_path / "spec.yaml").write_text(STOOLS)
    command = f'"{sys.executable}" -m lmmcli run spec.yaml {redirection}'
    assert subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True).returncode == status


def trial_with_words():
    """The baseline has more distinct values than the score, and two words stand among the scores."""
    data = trial(1, 30)
    sheet = data[["id", "arm"]].assign(Baseline=data.id * 1.5, Pain=data.y.round().astype(object))
    sheet.loc[[3, 9], "Pain"] = ["n.d.", "lost, sorry"]
    sheet.to_csv("my trial.csv", index=False)
    return sheet


def test_init_takes_numbers_with_a_few_words_as_the_response(cli):
    sheet = trial_with_words()
    spec = cli("init", "my trial.csv").out
    assert "formula: Pain ~ arm + (1 | id)" in spec and "the text 'n.d.', 'lost, sorry'" in spec
    assert f"{len(sheet) - 2} used, 2 dropped" in cli("run", write(spec)).out


def test_init_offers_the_attributes_of_a_panel(cli):
    spec = cli("init", DATA / "tvbo.csv").out
    assert "# responses: [Coloursaturation..Elasticeffect]" in spec
    assert "Analysis of 15 responses" in cli("run", write(spec.replace("# responses", "responses"))).out


def test_the_cure_for_words_among_numbers_can_be_pasted(cli):
    sheet = trial_with_words()
    formula = "formula: Pain ~ arm + (1 | id)\n"
    cure = cli("run", write(f"data: my trial.csv\n{formula}")).err.splitlines()[-1].strip()
    assert f"{len(sheet) - 2} used, 2 dropped" in cli("run", write(f"{cure}\n{formula}")).out
    with_other_keys = "data:\n  path: my trial.csv\n  delimiter: comma\n"
    cure = cli("run", write(with_other_keys + formula)).err.splitlines()[-1].strip()
    assert cli("run", write(f"{with_other_keys}  {cure}\n{formula}")).status == 0


@pytest.mark.parametrize(
    ("lines", "cure"),
    [
        ("data: d.csv\ndata.missing: [n.d., '']", 'data: {path: d.csv, missing: [n.d., ""]}'),
        ("analyses: {ranova: true}\nanalyses.anova.type: 2", "analyses: {ranova: true, anova: {type: 2}}"),
        ("data: d.csv\n  missing: [n.d.]", "data: {path: FILE, "),
    ],
)
def test_keys_that_belong_inside_another_get_their_cure(cli, lines, cure):
    outcome = cli("run", write(f"formula: y ~ x\n{lines}"))
    assert outcome.status == 2 and cure in outcome.err
