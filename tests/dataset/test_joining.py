"""A transposed matrix with its sample sheet gives the results of the table that pandas makes of the two."""

import hashlib
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import lmmcli
from lmmcli.dataset.joining import join
from lmmcli.dataset.reshape import transpose
from lmmcli.dataset.sources import open_file

from helpers import QUICK, run
from writers import WRITERS, csv

RNG = np.random.default_rng(5)
NAMES = [f"S{i}" for i in range(12)]
SAMPLES = pd.DataFrame({"sample": NAMES, "group": ["a", "b"] * 6, "donor": np.arange(12) // 2, "age": RNG.random(12)})
MATRIX = pd.DataFrame(RNG.normal(size=(3, 12)).round(3), pd.Index(["P1", "P2", "P3"], name="protein"), NAMES)
MATRIX.iloc[1, 4] = np.nan
MERGED = MATRIX.T.reset_index(drop=True).join(SAMPLES)
MODEL = "~ group + (1 | donor)"
SHEET = {"path": "samples", "on": "sample"}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("matrix").write_bytes(csv(MATRIX.reset_index()))
    unused = SAMPLES.head(1).assign(sample="S99")
    Path("samples").write_bytes(csv(pd.concat([SAMPLES[::-1], unused, unused])))


def joined(formula=MODEL, frame=None, data=None, **keys):
    options = {"path": "matrix", "transpose": "sample", "join": SHEET, **(data or {})}
    return lmmcli.run({"data": options, "formula": formula, "responses": "*", "analyses": QUICK, **keys}, frame)


def assert_as_merged(results, formula=MODEL, **keys):
    expected = run(MERGED, formula, responses="P*", **keys)
    assert_frame_equal(results.table("coefficients"), expected.table("coefficients"))


@pytest.mark.parametrize("name", ["gzip", "Excel in Europe", "xlsx", "Parquet"])
def test_a_matrix_in_any_format(name):
    Path("matrix").write_bytes(WRITERS[name](MATRIX.reset_index()))
    assert_as_merged(joined("~ group + age"), "~ group + age")


def test_a_matrix_with_row_names():
    Path("matrix").write_text(MATRIX.to_csv(sep="\t", index_label=False))
    assert_as_merged(joined())
    assert_as_merged(joined(frame=MATRIX.rename_axis(None)))


def test_each_file_keeps_its_own_notation_through_a_filter():
    Path("samples").write_bytes(WRITERS["Excel in Europe"](SAMPLES))
    assert_as_merged(joined("~ age", filter="donor > 0"), "~ age", filter="donor > 0")


def test_the_main_files_markers_hold_in_the_sheet():
    Path("samples").write_bytes(csv(SAMPLES.assign(age=[*SAMPLES.age[:11], -99])))
    assert joined("~ age", data={"missing": ["", -99]}, responses="P1").table("fit").n_obs[0] == 11


def test_stacked_columns_and_several_keys_and_tables():
    Path("doses").write_bytes(csv(pd.DataFrame({"group": [*"aabb"], "old": [0, 1, 0, 1], "dose": [1, 2, 4, 8]})))
    Path("samples").write_bytes(csv(SAMPLES.assign(old=SAMPLES.donor // 3)))
    options = {
        "path": "matrix",
        "stack": {"columns": "S*", "names_to": "sample", "values_to": "y"},
        "join": [SHEET, {"path": "doses", "on": ["group", "old"]}],
    }
    long = MERGED.melt(["group", "donor"], ["P1", "P2", "P3"], value_name="y").dropna()
    dose = 2.0 ** (2 * (long.group == "b") + long.donor // 3)
    found = lmmcli.run({"data": options, "formula": "y ~ dose"}).table("coefficients").estimate
    np.testing.assert_allclose(found, np.polyfit(dose, long.y, 1)[::-1])


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (SAMPLES[2:], r"no row for sample = 'S0' on column 2 of matrix \(nor for 1 more row\)"),
        (pd.concat([SAMPLES, SAMPLES[3:4]]), r"2 rows with sample = 'S3' \(lines 5, 14\)"),
        (SAMPLES.rename(columns={"sample": "samples"}), "samples has no column 'sample'. Did you mean"),
        (
            SAMPLES.assign(age=[*range(11), "old"]),
            r"'old' on line 13 of samples.*\n +missing: \[old, .* under `data\.join`",
        ),
        (SAMPLES.assign(P1=1), "'P1' is a column of both matrix and samples"),
    ],
)
def test_faults_name_the_file_and_the_row(samples, words):
    Path("samples").write_bytes(csv(samples))
    with pytest.raises(lmmcli.LmmError, match=words):
        joined("~ age", responses="P1")


def test_a_missing_key_matches_nothing():
    Path("left").write_text("k,y\n1,2\n,3\n")
    Path("right").write_text("k,x\n1,2\n,3\n")
    with pytest.raises(lmmcli.LmmError, match="no row for k = '' on line 3"):
        join(open_file(Path("left")).data, open_file(Path("right")).data, ["k"])


def test_the_joined_table_can_be_sent_to_a_worker():
    data = join(transpose(open_file(Path("matrix")).data, "sample"), open_file(Path("samples")).data, ["sample"])
    copy = pickle.loads(pickle.dumps(data.take(np.array([3, 1]))))
    assert copy.numbers("P1").tolist() == MERGED.P1[[3, 1]].tolist() and copy.numbers("donor").tolist() == [1, 0]


def test_the_sheet_is_found_beside_the_spec_and_enters_the_provenance(cli):
    Path("specs").mkdir()
    content = Path("samples").rename("specs/samples").read_bytes()
    spec = {"data": {"path": "other", "transpose": "sample", "join": SHEET}, "formula": MODEL, "responses": "P1"}
    Path("specs/spec.yaml").write_text(json.dumps(spec))
    provenance = json.loads(cli("run", "specs/spec.yaml", "--data", "matrix", "--format", "json").out)["provenance"]
    assert provenance["files_sha256"] == {"samples": hashlib.sha256(content).hexdigest()}
