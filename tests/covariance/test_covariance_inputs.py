"""Faulty relationships, places and holds get an error that names the cause."""

import hashlib

import numpy as np
import pandas as pd
import pytest

import lmmcli

from helpers import run, trial

DATA = trial(1, subjects=8).assign(animal=lambda data: data.id + 1)
ANIMALS = list(range(1, 9))
OTHERS = "3,1,2\n4,1,2\n5,1,\n6,3,4\n7,5,4\n8,6,7\n"  # a pedigree but for animals 1 and 2
UNIT = np.eye(8)


def related(folder, form, text):
    path = folder / "related.csv"
    path.write_text(text, newline="")
    return run(DATA, "y ~ x + (1 | gr(animal, cov = A))", relationships={"A": {form: str(path)}})


def pedigree(first_rows):
    return f"animal,sire,dam\n{first_rows}{OTHERS}"


def matrix(entries, changes=()):
    table = pd.DataFrame(entries, ANIMALS[: len(entries)], ANIMALS[: len(entries)], dtype=object)
    for place, value in dict(changes).items():
        table.loc[place] = value
    return table.to_csv()


@pytest.mark.parametrize(
    ("form", "text", "words"),
    [
        ("pedigree", pedigree("1,3,\n2,,\n"), "has a loop.*the parent of 3"),
        ("pedigree", pedigree("1,1,\n2,,\n"), "its own ancestor: 1, the parent of 1"),
        ("pedigree", pedigree("1,,\n2,,\n1,,2\n"), "animal '1' is listed twice: on line 2 .* and on line 4"),
        ("pedigree", pedigree("1,,\n2,,\n").replace("8,6,7", "9,6,7"), "lacks 1 level of 'animal': 8"),
        ("pedigree", pedigree("1,unknown,\n2,unknown,\n"), "'unknown' on line 2 .* write 0 or nothing"),
        ("pedigree", pedigree("1,,\n2,-9.0,\n"), "'-9' on line 3 .* write 0 or nothing"),
        ("pedigree", pedigree("Max,,\n1,MAX,\n2,,\n"), "'MAX' on line 3 .* If it is 'Max'"),
        ("pedigree", "animal,sire\n1,\n", "needs three columns"),
        ("matrix", matrix(UNIT, {(1, 2): 0.5}), "not symmetric: it has 0.5 for 1 and 2, and 0 the other way"),
        ("matrix", matrix(UNIT, {(1, 2): 2, (2, 1): 2}), "not positive semidefinite: its smallest eigenvalue is -1"),
        ("matrix", matrix(UNIT[:7, :7]), "lacks 1 level of 'animal': 8"),
        ("matrix", matrix(UNIT, {(1, 2): ""}), "entry for 1 and 2 is empty"),
        ("matrix", matrix(UNIT, {(1, 2): "x"}), "Column '2' has 'x' on line 2 .* Write a plain number"),
        ("matrix", matrix(UNIT).replace(",8\n", ",9\n", 1), "not in both, once: 8, 9"),
        ("matrix", matrix(0 * UNIT), "zero for every level"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_faulty_relationship(form, text, words, tmp_path):
    with pytest.raises(lmmcli.LmmError, match=words):
        related(tmp_path, form, text)


def test_parents_that_pandas_wrote_as_decimals_are_the_same_animals(tmp_path):
    text = pedigree("1,0,\n2,,0\n")
    (tmp_path / "plain.csv").write_text(text)
    with_decimals = pd.read_csv(tmp_path / "plain.csv").to_csv(index=False)
    assert "8,6.0,7.0" in with_decimals
    plain, rewritten = (related(tmp_path, "pedigree", form).table("variance") for form in (text, with_decimals))
    pd.testing.assert_frame_equal(plain, rewritten)


@pytest.mark.parametrize(("form", "text"), [("pedigree", pedigree("")), ("matrix", matrix(UNIT + 0.2))], ids=["A", "K"])
def test_a_relationship_file_enters_the_provenance(form, text, tmp_path):
    digests = related(tmp_path, form, text).provenance["files_sha256"]
    assert digests == {str(tmp_path / "related.csv"): hashlib.sha256(text.encode()).hexdigest()}


PLACES = {"structure": "exponential", "coordinates": ["site", "time"]}
GRID = {"product": [{"structure": "ar1", "time": "site"}, {"structure": "ar1", "time": "time"}]}


@pytest.mark.parametrize("residual", [PLACES, GRID])
def test_two_rows_at_one_point_need_a_nugget(residual):
    with pytest.raises(lmmcli.LmmError, match=r"0 twice: on line .* add `nugget: true`"):
        run(DATA, "y ~ x", residual=residual)
    assert run(DATA, "y ~ x", residual=residual | {"nugget": True}).table("fit").converged[0]


def test_a_power_of_zero():
    with pytest.raises(lmmcli.LmmError, match=r"'time' is 0 on line .* no power of zero is an SD"):
        run(DATA, "y ~ x", residual={"variance": {"power": "time"}})
    status = run(DATA, "y ~ 0 + time", residual={"variance": {"power": "fitted"}}).table("status")
    assert "'fitted' is 0 on line" in status.message[0]


@pytest.mark.parametrize(
    ("hold", "words"),
    [
        ([{"group": "ID", "value": 1}], "matches no row .* Its rows are: {group: id, term: .Intercept.}"),
        ([{"group": "id", "value": 1}], "matches 3 rows .* Single one out"),
        ([{"group": "Residual", "value": -1}], "cannot be -1"),
        ([{"group": "Residual", "value": 1}, {"group": "Residual", "value": 2}], "held twice"),
    ],
)
def test_a_faulty_hold(hold, words):
    with pytest.raises(lmmcli.LmmError, match=words):
        run(DATA, "y ~ x + (x | id)", hold=hold)


@pytest.mark.parametrize(
    ("name", "ours"),
    [("un", "unstructured"), ("arh(1)", "ar1, heterogeneous: true"), ("sp(pow)", "ar-time"), ("corCAR1", "ar-time")],
)
def test_another_programs_name_for_a_structure_gets_ours(name, ours):
    with pytest.raises(lmmcli.LmmError, match=f"write `structure: {ours}`"):
        run(DATA, "y ~ x", residual={"structure": name, "subject": "id", "time": "time"})
