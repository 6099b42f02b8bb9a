"""Several files, JSON and SQLite give the results of the one clean CSV. Rows that were loaded twice are found."""

import json
import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lmmcli

from helpers import DATA, codes, messages, read, run, trial

FORMULA = "y ~ arm + x + (1 | id)"


@pytest.fixture
def data():
    return trial(1)[["id", "arm", "x", "y"]].round(3).mask(lambda d: np.outer(d.index == 4, d.columns == "y"))


def assert_same(source, data, formula=FORMULA):
    results = run(source, formula)
    pd.testing.assert_frame_equal(results.table("coefficients"), run(data, formula).table("coefficients"))
    return results


def database(path, **tables):
    with closing(sqlite3.connect(path)) as connection:
        for name, table in tables.items():
            table.to_sql(name, connection, index=False)
    return str(path)


def test_files_are_stacked_by_name_whatever_their_format(data, tmp_path):
    data[:10].to_csv(tmp_path / "n1.csv", index=False)
    data[10:20].iloc[:, ::-1].assign(extra=1).to_csv(tmp_path / "n2.csv.gz", sep=";", decimal=",")
    data[20:30].rename(columns={"x": "dose", "arm": "ARM"}).to_excel(tmp_path / "n3.xlsx", index=False)
    data[30:].to_json(tmp_path / "n10.json", orient="records")
    (tmp_path / "~$n3.xlsx").write_bytes(b"lock")
    source = {"path": str(tmp_path / "*n*"), "files_to": "night", "rename": {"dose": "x"}}
    night = np.array(["n1", "n2", "n3", "n10"])[np.minimum(data.index // 10, 3)]
    results = assert_same(source, data.assign(night=night), f"{FORMULA} + night")
    assert [Path(path).name for path in results.provenance["files_sha256"]] == [
        "n1.csv",
        "n2.csv.gz",
        "n3.xlsx",
        "n10.json",
    ]


def test_a_file_of_the_globs_name_wins_and_a_list_is_read_in_order(data, tmp_path):
    data[:20].to_csv(tmp_path / "a[1].csv", index=False)
    data[20:].to_csv(tmp_path / "a1.csv", index=False)
    assert_same([str(tmp_path / "a[1].csv"), str(tmp_path / "a1.csv")], data)


def test_errors_name_the_file(data, tmp_path):
    data.to_csv(tmp_path / "a.csv", index=False)
    data.rename(columns={"x": "xx"}).to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(lmmcli.LmmError, match=r"b\.csv has no column 'x'"):
        run(tmp_path / "*.csv", FORMULA)
    data.astype({"x": str}).mask(np.outer(data.index == 2, data.columns == "x"), "n.d.").to_csv(tmp_path / "b.csv")
    with pytest.raises(lmmcli.LmmError, match=r"line 4 of .*b\.csv"):
        run(tmp_path / "*.csv", FORMULA)
    with pytest.raises(lmmcli.LmmError, match="No file matches"):
        run(tmp_path / "*.tsv", FORMULA)


@pytest.mark.parametrize("label", ["", False])
def test_a_first_column_without_a_name_as_pandas_and_r_write_it(data, tmp_path, label):
    data.set_index("arm").to_csv(tmp_path / "a.csv", index_label=label)
    assert_same({"path": str(tmp_path / "a.csv"), "row_names": label is False or None, "rename": {1: "arm"}}, data)


@pytest.mark.parametrize(("rename", "words"), [({"z": "w"}, "no column 'z'"), ({"x": "y"}, "two columns 'y'")])
def test_a_rename_that_cannot_be_is_refused(data, rename, words):
    with pytest.raises(lmmcli.LmmError, match=words):
        lmmcli.run({"data": {"rename": rename}, "formula": FORMULA}, data)


SAVERS = {
    "records": lambda data: data.to_json(orient="records").encode(),
    "lines": lambda data: data.to_json(orient="records", lines=True).encode(),
    "lines from Windows": lambda data: (
        data.to_json(orient="records", lines=True).replace("\n", "\r\n\r\n").encode("utf-8-sig")
    ),
    "PowerShell": lambda data: data.to_json(orient="records", indent=4).encode("utf-16"),
    "Python's NaN": lambda data: json.dumps(data.to_dict("records")).encode(),
    "jsonlite leaves gaps out": lambda data: json.dumps(
        [row.dropna().to_dict() for _, row in data.iterrows()]
    ).encode(),
    "all text": lambda data: data.astype(str).fillna("").to_json(orient="records").replace('"nan"', '""').encode(),
}


@pytest.mark.parametrize("saver", SAVERS)
def test_json_as_programs_save_it(data, tmp_path, saver):
    (tmp_path / "data").write_bytes(SAVERS[saver](data))
    assert_same(tmp_path / "data", data)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[{"id": 1, "m": {"y": 2}}]', "nested: 'm' in record 1"),
        ('{"data": [{"y": 1}]}', "nested"),
        ("[[1, 2], [3, 4]]", "no table"),
        ('{"y": 1}\n{"y": 2}\n{"y":', "Line 3"),
        ("[]", "no data rows"),
    ],
)
def test_json_that_is_no_table_is_refused(tmp_path, text, words):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(lmmcli.LmmError, match=words):
        run(tmp_path / "a.json", FORMULA)


def test_a_table_or_a_query_of_a_database(data, tmp_path):
    name = 'x"; DROP TABLE notes; --'
    path = database(tmp_path / "a #1?.db", notes=pd.DataFrame({"a": [1]}), **{name: data})
    assert_same(Path(path), data)
    assert_same({"path": path, "sheet": name}, data)
    query = 'WITH kept AS (SELECT * FROM "x""; DROP TABLE notes; --" WHERE id > 2) SELECT * FROM kept;'
    assert_same({"path": path, "query": query}, data[data.id > 2])


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM t",
        "SELECT 1; DROP TABLE t",
        "ATTACH 'b.db' AS b",
        "PRAGMA user_version = 3",
        "VACUUM INTO 'b.db'",
        "-- none",
    ],
)
def test_only_a_select_is_run(data, tmp_path, query, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = Path(database("a.db", t=data)).read_bytes()
    with pytest.raises(lmmcli.LmmError, match="must be one SELECT"):
        run({"path": "a.db", "query": query}, FORMULA)
    assert Path("a.db").read_bytes() == before and os.listdir() == ["a.db"]


def test_rows_in_the_write_ahead_log_are_read_and_enter_the_digest(data, tmp_path):
    path = Path(database(tmp_path / "a.db", t=data[:30]))
    with closing(sqlite3.connect(path)) as writer:
        writer.execute("PRAGMA journal_mode = WAL")
        first = run(path, FORMULA).provenance["data_sha256"]
        data[30:].to_sql("t", writer, index=False, if_exists="append")
        assert assert_same(path, data).provenance["data_sha256"] != first


def test_a_file_that_was_loaded_twice_is_found(data, tmp_path):
    for name, rows in {"a": data[:12], "b": data[12:], "c": data[:12]}.items():
        rows.to_csv(tmp_path / f"{name}.csv")
    results = run({"path": str(tmp_path / "*.csv"), "files_to": "night"}, f"{FORMULA} + night")
    assert re.search(r"The 12 rows from line 2 of \S*c.csv repeat those from line 2 of \S*a.csv", messages(results))
    binary = read("clinic")
    assert "repeated_rows" in codes(run(pd.concat([binary, binary]), "cured ~ arm + (1 | id)", family="binomial"))


@pytest.mark.parametrize("seed", range(5))
def test_honest_ties_are_no_repeat(seed):
    rng = np.random.default_rng(seed)
    ratings = pd.DataFrame({"arm": np.tile(list("ABCD"), 500), "y": rng.choice([1, 2, 3], 2000, p=[0.1, 0.8, 0.1])})
    layout = pd.DataFrame(
        {"arm": np.tile(list("ABCDEFGH"), 9), "y": np.tile(rng.normal(size=8), 9), "id": np.arange(72) // 8}
    )
    for frame in (ratings, ratings.sort_values(["arm", "y"]), layout):
        assert "repeated_rows" not in codes(run(frame, "y ~ 1"))


def test_a_range_lists_what_it_matched(cli):
    status, out, _ = cli("check", DATA.parent / "specs" / "nightly.yaml")
    assert (
        status == 0
        and "speed..effort is 3 columns: speed, errors, effort" in out
        and "within = stress - between" in out
    )
