"""How the values of a spec are read, and the keys that have no effect."""

import json
from pathlib import Path

import pytest

from helpers import DATA, codes, messages, run

FORMULA = "effort ~ Type + (1 | Subject)"
STOOLS = f"data: {DATA / 'ergostool.csv'}\nformula: {FORMULA}\n"


@pytest.mark.parametrize(
    ("keys", "step", "ignored"),
    [
        ({"information": "expected"}, False, ["`information` has no effect under `ddf: satterthwaite`"]),
        ({"information": "observed", "ddf": "residual"}, False, ["`ddf: residual`"]),
        ({"information": "expected", "ddf": "kenward-roger-linear"}, False, []),
        ({"information": "auto"}, False, []),
        ({}, {"criterion": "aic", "alpha_fixed": 0.05}, ["`step.alpha_fixed` has no effect under `criterion: aic`"]),
        ({}, {"criterion": "bic", "alpha_fixed": 0.2, "alpha_random": 0.2}, ["alpha_random", "alpha_fixed"]),
        ({}, {"reduce_random": False, "alpha_random": 0.2, "alpha_fixed": 0.2}, ["`reduce_random: false`"]),
        ({}, {"criterion": "aic"}, []),
        ({}, {"reduce_random": False}, []),
        ({}, {"alpha_fixed": 0.2}, []),
    ],
)
def test_a_key_without_effect_gets_a_warning(keys, step, ignored):
    results = run("ergostool", FORMULA, {"step": step}, **keys)
    assert codes(results) == ["option_ignored"] * len(ignored)
    assert all(words in messages(results) for words in ignored)


def test_a_simulation_reads_information_under_any_ddf():
    assert not codes(run("ergostool", FORMULA, {"simulate": {"term": "Type", "runs": 2}}, information="observed"))


def test_check_names_a_key_without_effect(cli):
    Path("spec.yaml").write_text(STOOLS + "information: expected")
    status, _, err = cli("check", "spec.yaml")
    assert status == 0 and "`information` has no effect" in err


@pytest.mark.parametrize("null", ["null", "Null", "NULL", "~"])
def test_each_of_yamls_nulls_leaves_a_key_at_its_default(cli, null):
    Path("plain.yaml").write_text(STOOLS + "factors: [Type]")
    keys = "".join(f"{key}: {null}\n" for key in ("weights", "filter", "by", "across", "ddf", "residual", "responses"))
    Path("nulls.yaml").write_text(STOOLS + keys + f"factors: {{Type: {null}}}")
    plain = cli("run", "plain.yaml")
    assert plain.status == 0 and cli("run", "nulls.yaml") == plain
    assert cli("run", "plain.yaml", "--set", f"weights={null}") == plain


@pytest.mark.parametrize(
    ("keys", "table", "column", "expected"),
    [
        ("factors: {g: {reference: NULL}}", "coefficients", "term", ["(Intercept)", "g[A]", "g[B]"]),
        ("factors: {g: {levels: [B, NULL, A]}}", "lsmeans", "level", ["B", "NULL", "A"]),
        ("factors: {g: {recode: {NULL: C}}}", "lsmeans", "level", ["A", "B", "C"]),
        ("factors: {g: {recode: {NULL: NULL}}}", "lsmeans", "level", ["A", "B"]),
        ("factors: {g: {recode: {A: Null}}}", "lsmeans", "level", ["B", "NULL"]),
        ("factors: {g: {recode: {A: 'Null'}}}", "lsmeans", "n", [2, 3, 2]),
        ("factors: {g: {recode: {A: NULL}, levels: [B, NULL]}}", "lsmeans", "n", [2, 5]),
        ("factors: {g: {recode: {A: NULL}, reference: NULL}}", "lsmeans", "n", [2, 5]),
        ("analyses: {differences: {term: g, control: NULL}}", "differences", "contrast", ["A - NULL", "B - NULL"]),
        ("analyses: {differences: {term: g, control: A, name: Null}}", "differences", "name", ["Null", "Null"]),
    ],
)
def test_a_level_called_null_stays_a_level(cli, keys, table, column, expected):
    Path("d.csv").write_text("y,g\n1,A\n2,A\n4,B\n6,B\n9,NULL\n8,NULL\n5,NULL\n")
    Path("spec.yaml").write_text(f"data: d.csv\nformula: y ~ g\n{keys}")
    (result,) = json.loads(cli("run", "spec.yaml", "--format", "json").out)["results"]
    assert [row[column] for row in result["tables"][table]] == expected


def test_null_can_be_the_only_marker_of_missing_values(cli):
    Path("d.csv").write_text("y\n1\n2\nNULL\n6\n")
    Path("spec.yaml").write_text("data: {path: d.csv, missing: NULL}\nformula: y ~ 1")
    assert "3 used, 1 dropped" in cli("run", "spec.yaml").out
