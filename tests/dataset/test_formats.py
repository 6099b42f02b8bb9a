"""Every format gives the results of the clean CSV file, and what a typed source declares is kept."""

import datetime
import gzip
import io
import subprocess
import sys
import zipfile
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import lmmcli
from lmmcli import limits
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.readers import parquet
from lmmcli.dataset.readers.values import widen
from lmmcli.dataset.sources import open_file, open_frame

import writers
from helpers import DATA, QUICK, codes, messages, read, run, trial
from writers import WRITERS, csv, readstat, xlsx, xpt, zipped

TYPED = ["xlsx", "xls", "ods", "Parquet", "transport 5", "sas7bdat", "SPSS", "Stata"]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content)
        return tmp_path / "file"

    return save


def assert_same(results, expected, tables=("fit", "variables", "coefficients", "warnings")):
    for name in tables:
        assert_frame_equal(results.table(name), expected.table(name), rtol=1e-9)


def random_table(seed):
    """Numbers of any size and sign, accents, dates, gaps anywhere, and a last column that is mostly blank."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(45, 90))
    words = rng.choice(["Placébo", "10 µg", "a, b", 'c "d"', "V2", "V10", "None", "x;y"], 3, replace=False)
    days = [datetime.date(1955, 1, 1) + datetime.timedelta(int(day)) for day in rng.integers(30_000, size=4)]
    columns = {
        "id": rng.integers(8, size=n) * 10 ** int(rng.integers(10)),
        "x": rng.integers(-4000, 4000, n) / rng.choice([1, 8, 1000]),
        "y": (rng.normal(size=n) * 10.0 ** rng.integers(-6, 7)).round(12),
        "arm": rng.choice(words, n),
        "day": rng.choice(days, n),
    }
    table = pd.DataFrame({name: columns[name] for name in rng.permutation(list(columns))})
    table = table.mask(rng.random(table.shape) < 0.03)
    return table.assign(note=["checked"] + [None] * (n - 1))


@pytest.mark.parametrize("seed", range(3))
def test_random_tables_give_the_results_of_the_clean_csv_in_every_format(saved, tmp_path, seed):
    table = random_table(seed)
    formula = "y ~ x + arm + day + (1 | id)"
    expected = run(saved(csv(table)), formula)
    assert expected.table("fit").n_obs[0] == len(table.drop(columns="note").dropna())
    assert_same(run(table, formula), expected)
    (tmp_path / "folder").mkdir()
    for number, start in enumerate(range(0, len(table), 40)):
        table[start : start + 40].to_parquet(tmp_path / "folder" / f"part-{9 + number}.parquet", index=False)
    assert_same(run(tmp_path / "folder", formula), expected)
    for write in WRITERS.values():
        assert_same(run(saved(write(table)), formula), expected)


@pytest.mark.parametrize("name", sorted(path.stem for path in DATA.glob("*.csv")))
def test_the_examples_as_spreadsheets_and_windows_save_them(saved, name):
    clean = open_file(DATA / f"{name}.csv").data
    for kind in ["Excel in Europe", "Excel's UTF-8", "Excel's Unicode text", "xlsx by XlsxWriter", "ods"]:
        data = open_file(saved(WRITERS[kind](read(name)))).data
        assert list(data.positions) == list(clean.positions)
        for column in clean.positions:
            assert data.column(column).holds_levels() == clean.holds_text(column)
            values = [
                table.texts(column) if clean.holds_text(column) else table.numbers(column) for table in (data, clean)
            ]
            assert_array_equal(*values)


@pytest.mark.parametrize("name", TYPED)
def test_stored_types_are_kept(saved, name):
    table = pd.DataFrame(
        {
            "y": [1.125, 2.25, 3.5],
            "site": ["101", "007", "101"],
            "region": ["NA", "EU", None],
            "aval": ["1,5", "NA", "2"],
        }
    )
    data = open_file(saved(WRITERS[name](table)), FileOptions(decimal=",")).data
    assert data.numbers("y").tolist() == [1.125, 2.25, 3.5]
    assert data.column("site").holds_levels() and data.numbers("site").tolist() == [101, 7, 101]
    assert data.texts("region").tolist() == ["NA", "EU", ""]
    assert not data.column("aval").holds_levels()
    assert_array_equal(data.numbers("aval"), [1.5, np.nan, 2])


def test_a_list_of_markers_applies_to_stored_numbers_and_text():
    table = pd.DataFrame({"y": [1, -9.999, 99], "region": ["NA", "EU", ""]})
    data = open_frame(table, FileOptions(missing=("NA", "-9.999", "99"))).data
    assert data.column("y").missing.tolist() == [False, True, True]
    assert data.column("region").missing.tolist() == [True, False, True]


def test_codes_in_text_are_a_factor_when_bare_and_numbers_within_a_function():
    numbers = trial(1)
    text = numbers.assign(rater=numbers.rater.astype(str))
    assert_same(run(text, "y ~ rater"), run(numbers, "y ~ rater", factors="rater"))
    assert_same(run(text, "y ~ I(rater)"), run(numbers, "y ~ I(rater)"))
    assert_same(run(text, "rater ~ x"), run(numbers, "rater ~ x"))
    assert_same(run(numbers.astype(str), "y ~ rater"), run(numbers, "y ~ rater"))  # all text declares nothing


def test_narrow_floats_are_the_decimals_that_numpy_prints():
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-12, 12, 20_000)
    narrow = np.concatenate([values, values.round(2), [0.2, 0, np.nan, np.inf]]).astype(np.float32)
    assert_array_equal(widen(narrow), narrow.astype(str).astype(float))


def test_narrow_floats_in_each_source(saved):
    table = pd.DataFrame({"dose": np.array([0.1, 0.2, 0.3], np.float32)})
    stata = io.BytesIO()
    table.to_stata(stata, write_index=False)
    sources = [open_file(saved(content)) for content in (table.to_parquet(), stata.getvalue())]
    sources += [open_frame(table.astype(kind), FileOptions()) for kind in ("float32", "Float32", "category", "float16")]
    for source in sources:
        assert source.data.numbers("dose").tolist() == [0.1, 0.2, 0.3]


def test_long_identifiers_keep_their_digits(saved):
    ids = [2**60 + 1, 2**60 + 2, None]
    for table in (pd.DataFrame({"id": pd.array(ids, "Int64")}), pd.DataFrame({"id": [*map(Decimal, ids[:2]), None]})):
        for data in (open_frame(table, FileOptions()).data, open_file(saved(table.to_parquet())).data):
            assert data.texts("id").tolist() == [str(ids[0]), str(ids[1]), ""]


@pytest.mark.parametrize("function", ["write_sav", "write_dta"])
def test_value_labels_name_the_levels_in_the_order_of_their_codes(saved, function):
    table = trial(1).assign(dose=lambda d: d.id % 3 + 1, score=lambda d: d.rater)
    names = {1: "low", 2: "mid", 3: "high"}
    labels = {"dose": names, "score": dict(enumerate("abcde")), "rater": {0: "never", 4: "always"}}
    path = saved(readstat(function, table, variable_value_labels=labels))
    plain = table.assign(dose=table.dose.map(names))
    order = {"dose": {"levels": list(names.values())}}
    assert_same(run(path, "y ~ dose + rater"), run(plain, "y ~ dose + rater", factors=order))
    assert_same(run(path, "score ~ x"), run(plain, "score ~ x"))
    for condition in ('dose != "mid"', "dose != 2"):
        assert list(run(path, "y ~ dose", filter=condition).table("coefficients").term[1:]) == ["dose[high]"]


def test_labels_that_are_numbers_stand_for_their_own_values(saved):
    labels = {"week": {1: "0", 2: "4", 3: "12"}}
    data = open_file(saved(readstat("write_sav", pd.DataFrame({"week": [3, 1, 2]}), variable_value_labels=labels))).data
    assert data.column("week").holds_levels() and data.numbers("week").tolist() == [12, 0, 4]


def test_codes_that_share_a_label_stay_apart(saved):
    content = readstat(
        "write_sav", pd.DataFrame({"g": [1, 2, 3]}), variable_value_labels={"g": {1: "a", 2: "b", 3: "b"}}
    )
    assert open_file(saved(content)).data.texts("g").tolist() == ["a", "b (2)", "b (3)"]


def test_declared_missing_values(saved):
    spss = readstat(
        "write_sav",
        pd.DataFrame({"age": [30, 98, 99], "g": ["a", "x", "x"]}),
        missing_ranges={"age": [{"lo": 98, "hi": 99}], "g": ["x"]},
        variable_value_labels={"age": {99: "refused"}},
    )
    data = open_file(saved(spss)).data
    assert not data.column("age").holds_levels()
    assert data.texts("age").tolist() == ["30", "", ""] and data.texts("g").tolist() == ["a", "", ""]
    stata = readstat("write_dta", pd.DataFrame({"age": [30, "a", "z"]}), missing_user_values={"age": ["a", "z"]})
    assert open_file(saved(stata)).data.texts("age").tolist() == ["30", "", ""]


@pytest.mark.parametrize("function", ["write_xport", "write_sav", "write_dta"])
def test_moments_in_each_package(saved, function):
    moments = pd.DataFrame({"at": pd.to_datetime(["2026-01-15 09:30:05", None, "1959-12-31 23:00:00"])})
    found = open_file(saved(readstat(function, moments))).data.texts("at")
    assert found.tolist() == ["2026-01-15 09:30:05", "", "1959-12-31 23:00:00"]


def test_spss_portable(saved):
    assert_same(
        run(saved(readstat("write_por", read("ergostool"))), "EFFORT ~ TYPE"), run("ergostool", "EFFORT ~ TYPE")
    )


def test_whole_numbers_stored_as_categories_in_parquet_are_a_factor(saved):
    table = trial(1)
    path = saved(table.astype({"rater": "category"}).to_parquet())
    assert_same(run(path, "y ~ rater"), run(table, "y ~ rater", factors="rater"))


def test_a_partitioned_folder(tmp_path):
    table = trial(1).assign(f=lambda d: d.f.replace({"p": "a/b", "q": "c d"}))
    table.to_parquet(tmp_path, partition_cols=["f", "time"], index=False)
    (tmp_path / "_SUCCESS").touch()
    results = run(tmp_path, "y ~ f + time")
    assert_same(results, run(table, "y ~ f + time"), ["coefficients"])
    table.drop(columns="x").to_parquet(tmp_path / "other.parquet", index=False)
    with pytest.raises(lmmcli.LmmError, match=r"do not have the same columns \(x\)"):
        run(tmp_path, "y ~ f")
    (tmp_path / "late.csv").write_bytes(csv(table))
    with pytest.raises(lmmcli.LmmError, match=r"late\.csv is not a Parquet file"):
        run(tmp_path, "y ~ f")


def test_parquet_names_its_extra(saved, monkeypatch):
    monkeypatch.setattr(parquet, "find_spec", lambda name: None)
    with pytest.raises(lmmcli.LmmError, match=r'pip install "\.\[parquet\]"'):
        open_file(saved(trial(1).to_parquet()))


def test_a_zip_of_several_files(saved):
    path = saved(zipped({"README": "Words", "a.csv": "y\n1\n", "b.xlsx": xlsx(pd.DataFrame({"y": [2]}))}))
    with pytest.raises(lmmcli.LmmError, match=r"several files \(README, a.csv, b.xlsx\).*`data\.sheet`"):
        open_file(path)
    assert open_file(path, FileOptions(sheet="b.xlsx")).data.numbers("y").tolist() == [2]


@pytest.mark.parametrize("name", [*TYPED, "gzip", "bzip2", "xz", "zip", "transport 8", "SPSS compressed", "Stata 10"])
def test_a_file_that_is_cut_short_is_refused(saved, name):
    content = WRITERS[name](read("sleepstudy")).rstrip(b"\0 ")
    for length in (len(content) - 400, len(content) // 160 * 80, 100):
        with pytest.raises(lmmcli.LmmError, match=r"cut short|damaged"):
            open_file(saved(content[:length]))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1", mtime=0), r"an R object \(.rds\).*write.csv"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3", mtime=0), "an R workspace"),
        (b"**COMPRESSED** **COMPRESSED**", "CPORT"),
        (b"<html><table>", "HTML"),
        (zipped({"xl/workbook.bin": ""}), "xlsb"),
    ],
)
def test_formats_that_are_not_read_are_named(saved, content, words):
    with pytest.raises(lmmcli.LmmError, match=words):
        open_file(saved(content))


@pytest.mark.parametrize("name", ["gzip", "bzip2", "xz", "zip", "xlsx", "Parquet", "SPSS"])
def test_limits_on_size(saved, monkeypatch, name):
    path = saved(WRITERS[name](read("sleepstudy")))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    monkeypatch.setattr(limits, "CELLS", 500)
    with pytest.raises(lmmcli.LmmError, match="Drop unused columns"):
        open_file(path)


def test_the_limit_on_cells_spares_rectangular_text(saved, monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 100)
    assert len(open_file(saved(b"y,x\n" + b"1,2\n" * 60 + b"\n" * 9000)).data) == 60
    with pytest.raises(lmmcli.LmmError, match="over 100 cells"):
        open_file(saved(b"y,x\n" + b"1,2\n\n" * 60))


@pytest.mark.parametrize(
    "option",
    [{"delimiter": ";"}, {"encoding": "cp1252"}, {"skip": 1}, {"sheet": 1}, {"decimal": ","}, {"dates": "dmy"}],
)
def test_text_options_with_a_dataframe_are_reported(option):
    results = lmmcli.run({"data": option, "formula": "y ~ x", "analyses": QUICK}, trial(1))
    assert codes(results) == ["option_ignored"] and f"`data.{next(iter(option))}`" in messages(results)


def test_options_that_have_text_to_apply_to_are_not():
    table = trial(1).assign(z=lambda d: d.x.map("{:.6f}".format).str.replace(".", ","), day="03/04/2026")
    results = lmmcli.run({"data": {"decimal": ",", "dates": "dmy"}, "formula": "y ~ z", "analyses": QUICK}, table)
    assert codes(results) == []
    assert_allclose(results.table("coefficients").estimate, np.polyfit(table.x, table.y, 1)[::-1], rtol=1e-5)


def test_options_of_another_format_are_reported_or_refused(saved):
    path = saved(xpt(trial(1)))
    assert [notice.code for notice in open_file(path, FileOptions(decimal=",")).notices] == ["option_ignored"]
    with pytest.raises(lmmcli.LmmError, match="`delimiter` does not apply to a SAS transport file"):
        open_file(path, FileOptions(delimiter=";"))


def test_a_frames_digest_follows_its_values_and_names():
    table = trial(1).assign(unused=lambda d: [[1]] * len(d))
    variants = [table, table.copy(), table.assign(y=table.y + 1e-12), table.rename(columns={"w": "v"})]
    assert len({open_frame(variant, FileOptions()).digest for variant in variants}) == 3


def test_files_but_parquet_are_read_without_pandas(tmp_path):
    paths = [tmp_path / name for name in TYPED if name != "Parquet"]
    for path in paths:
        path.write_bytes(WRITERS[path.name](read("ergostool")))
    script = (
        "import pathlib, sys; from lmmcli.dataset.sources import open_file; "
        "[open_file(pathlib.Path(path)).data.numbers('effort') for path in sys.argv[1:]]; "
        "sys.exit('pandas' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script, *paths]).returncode == 0


@pytest.mark.parametrize(
    "write", [writers.xpt, partial(writers.readstat, "write_sav"), partial(writers.readstat, "write_dta")]
)
def test_the_last_day_of_9999_is_a_date(saved, write):
    ends = [datetime.date(2024, 1, 2), datetime.date(2024, 3, 1), datetime.date(9999, 12, 31)] * 3
    data = pd.DataFrame({"end": ends, "y": np.sin(np.arange(9))})
    means = run(saved(write(data)), "y ~ end", {"lsmeans": True}).table("lsmeans")
    assert list(means.level) == ["2024-01-02", "2024-03-01", "9999-12-31"]


@pytest.mark.parametrize(
    ("encoding", "word"), [("euc-jp", "薬"), ("EUC_KR", "약"), ("mac-roman", "é"), ("latin2", "ł")]
)
def test_the_encoding_of_a_package_may_be_spelled_as_python_allows(saved, encoding, word):
    stored = word.encode(encoding).ljust(4, b"x")
    data = pd.DataFrame({"arm": ["QQQQ", "zzzz"] * 4, "y": np.sin(np.arange(8))})
    path = saved(writers.readstat("write_dta", data, version=12).replace(b"QQQQ", stored))
    means = lmmcli.fit({"path": str(path), "encoding": encoding}, "y ~ arm").table("lsmeans")
    assert stored.decode(encoding) in list(means.level)


@pytest.mark.parametrize(("old", "new"), [("workbook.xml", "workbook2.xml"), ("xl/", "book/")])
def test_the_main_part_of_a_workbook_may_have_any_name(saved, old, new):
    data = read("sleepstudy")
    archive = zipfile.ZipFile(io.BytesIO(writers.xlsx(data)))
    parts = {
        name.replace(old, new): archive.read(name).replace(old.encode(), new.encode()) for name in archive.namelist()
    }
    assert_same(run(saved(writers.zipped(parts)), "Reaction ~ Days"), run(data, "Reaction ~ Days"))


@pytest.mark.parametrize(
    "content",
    [
        writers.compound_file("EncryptedPackage", bytes(5000)),
        writers.zipped({"content.xml": b"\x8f\x01", "META-INF/manifest.xml": b"<manifest:encryption-data/>"}),
    ],
    ids=["xlsx", "ods"],
)
def test_a_workbook_with_a_password_is_called_so(saved, content):
    with pytest.raises(lmmcli.LmmError, match="protected by a password"):
        run(saved(content), "y ~ 1")
