"""No formula, expression, spec or file ends in anything but a result or a message. FUZZ_EXAMPLES makes it longer."""

import os
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lmmcli
from lmmcli.report.contents import Report, files_of

from helpers import DATA, trial

COUNT = int(os.environ.get("FUZZ_EXAMPLES", 120))
fuzz = settings(
    max_examples=COUNT, derandomize=COUNT == 120, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
TABLE = trial(0, subjects=8).assign(one=1, gap=lambda d: d.x.mask(d.index < 3))
NAMES = st.sampled_from([*TABLE.columns, "0", "1", "2", "1e400", ".", "`x`", '"p"', "null", "true"])


def expressions(operators, functions):
    def grow(inner):
        calls = st.builds("{}({})".format, st.sampled_from(functions), st.lists(inner, max_size=2).map(", ".join))
        return (
            st.builds("{} {} {}".format, inner, st.sampled_from(operators), inner)
            | calls
            | inner.map("({})".format)
            | inner.map("-{}".format)
        )

    return st.recursive(NAMES, grow, max_leaves=6)


TERMS = expressions(
    ["+", "+", "*", ":", "/", "-", "^", "|", "||", "%in%", ">", "="],
    ["log", "I", "poly", "scale", "factor", "offset", "diag", "gr", "c", "is.na"],
)
CONDITIONS = expressions(
    ["==", "<", ">=", "and", "or", "in", "not in", "+", "^", ":"], ["abs", "c", "is.na", "scale", "not "]
)


def survives(spec, data=None):
    try:
        results = lmmcli.run(spec, data)
    except lmmcli.LmmError as error:
        return bool(str(error))
    bugs = [
        result.error.message for result in results.results if result.error and result.error.code == "internal_error"
    ]
    assert not bugs
    report = Report(results, only=(), pictures=[])
    return all(b"".join(content) for name in ("text", "json") for content in files_of(name, report).values())


def survives_file(content, name, spec=None):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        path.write_bytes(content)
        return survives(spec | {"data": path} if spec else path)


@fuzz
@given(
    st.builds("y ~ {}".format, TERMS)
    | st.builds("{} ~ x + ({} | id)".format, TERMS, TERMS)
    | st.text("xy~+()|`' 1.,\\\n\0é", max_size=12)
)
def test_formulas(formula):
    assert survives({"formula": formula}, TABLE)


@fuzz
@given(CONDITIONS, CONDITIONS)
def test_expressions(one, other):
    assert survives({"formula": "y ~ x", "filter": one}, TABLE)
    assert survives({"formula": "y ~ x", "checks": {"table": "anova", "expect": other.replace("arm", "term")}}, TABLE)


def mutations(original, pieces):
    def apply(edits):
        content = original
        for position, removed, inserted in edits:
            content = content[:position] + inserted + content[position + removed :]
        return content

    edit = st.tuples(
        st.integers(0, len(original)),
        st.sampled_from([0, 0, 1, 3, 40]),
        st.sampled_from(pieces) | st.binary(max_size=3),
    )
    return st.lists(edit, min_size=1, max_size=4).map(apply)


SPEC = b"""formula: effort ~ Type + (1 | Subject)
factors: {Type: {reference: T2, levels: [T1, T2, T3, T4]}}
residual: {structure: independent, subject: Subject, time: Type}
analyses:
  anova: {type: [1, 3]}
  differences: [{term: Type, control: T1, margin: 1}]
checks: [{table: anova, expect: p < 1}]
"""


@fuzz
@given(
    mutations(
        SPEC,
        [
            b"",
            b"\n",
            b": ",
            b"- ",
            b"&a ",
            b"*a",
            b"[]",
            b"{}",
            b"null",
            b"true",
            b"<<: ",
            b"---\n",
            b"!",
            b"'",
            b"\t",
            b"? ",
        ],
    )
)
def test_specs(content):
    assert survives_file(f"data: {DATA / 'ergostool.csv'}\n".encode() + content, "spec.yaml")


@fuzz
@given(
    mutations(
        (DATA / "ergostool.csv").read_bytes()[:160],
        [
            b"",
            b",",
            b";",
            b'"',
            b"\n",
            b"\r",
            b" ",
            b"\0",
            b"NA",
            b"1e999",
            b"sep=;\n",
            b"\xff\xfe",
            b"\xc3\xa9",
            b"1,5",
        ],
    )
    | st.binary(max_size=40)
)
def test_files(content):
    assert survives_file(content, "data.csv", {"formula": "effort ~ Type + (1 | Subject)"})


@fuzz
@given(
    st.integers(0, 50),
    st.integers(3, 28),
    st.sampled_from(
        [
            "y ~ arm * f + (1 | id)",
            "y ~ x + (x | id) + (1 | rater)",
            "y ~ 0 + f + gap",
            "y ~ arm + (f || site/id)",
            "y ~ time + (1 | gr(id, by = arm))",
        ]
    ),
    st.sampled_from(["independent", "cs", "ar1", "ar-time", "toeplitz", "banded", "unstructured"]),
    st.booleans(),
    st.sampled_from(["step", "ranova", "variance_f", "residuals", "random_effects", "matrices", "diagnostics"]),
    st.sampled_from(["satterthwaite", "kenward-roger"]),
)
def test_small_awkward_models(seed, rows, formula, structure, heterogeneous, analysis, ddf):
    residual = {"structure": structure, "subject": "id", "time": "time", "heterogeneous": heterogeneous}
    spec = {"formula": formula, "residual": residual, "ddf": ddf, "analyses": {"diagnostics": False, analysis: True}}
    assert survives(spec, TABLE.sample(min(rows, len(TABLE)), random_state=seed))
