"""Text as R, SAS, databases and spreadsheets of other countries write it. The right values are those written."""

import csv
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli
from lmmcli.dataset.dates import date_readings
from lmmcli.dataset.numbers import read_numbers
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.sources import open_file

from helpers import QUICK, codes, messages, run, trial


@pytest.fixture
def opened(tmp_path):
    def on_content(content, expected=(), **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_file(path, FileOptions(**options), expected)

    return on_content


# write.table(data.frame(id = c(7, 7, 9), y = c(1.5, 2, 3), note = ""), ...) under these settings.
@pytest.mark.parametrize("delimiter", ["\t", " ", ","])
@pytest.mark.parametrize(
    ("content", "options"),
    [
        ('"id" "y" "note"\n"1" 7 1.5 ""\n"2" 7 2 ""\n"3" 9 3 ""\n', {}),
        ('"id" "y" "note"\n"1" 7 1.5 \n"2" 7 2 \n"3" 9 3 \n', {}),  # na = ""
        ("id y note\n1 7 1.5 \n2 7 2 x\n3 9 3 \n", {}),  # quote = FALSE, with one note
        ("id y note\n1 7 1.5 \n2 7 2 \n3 9 3 \n", {"row_names": True}),
    ],
)
def test_row_names_before_an_empty_last_column(opened, content, options, delimiter):
    data = opened(content.replace(" ", delimiter), ["id", "y"], **options).data
    assert data.numbers("id").tolist() == [7, 7, 9] and data.numbers("y").tolist() == [1.5, 2, 3]


def test_a_final_delimiter_is_told_from_row_names_or_asked_about(opened):
    assert opened("id,y\n1,5,\n1,6,\n2,7,\n").data.numbers("y").tolist() == [5, 6, 7]
    assert opened("x,y\n1.5,5,\n2,6,\n3,7,\n").data.numbers("y").tolist() == [5, 6, 7]
    either = "id,y\n1,5,\n2,6,\n3,7,\n"
    with pytest.raises(lmmcli.LmmError, match=r"`data\.row_names`"):
        opened(either)
    assert opened(either, row_names=False).data.numbers("y").tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("written", "meant"),
    [(r'"a 5\" pot, cracked"', 'a 5" pot, cracked'), (r'"5\""', '5"'), (r'"C:\data\"', "C:\\data\\")],
)
@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_backslash_escapes_a_quote_unless_it_ends_a_cell(opened, written, meant, delimiter):
    rows = [['"note"', '"y"'], [written, "1"], ['"ok"', "2"]]
    data = opened("\n".join(map(delimiter.join, rows)), ["note", "y"]).data
    assert data.texts("note").tolist() == [meant, "ok"]


def test_stray_quotes_that_swallow_rows_are_reported_and_notes_of_several_lines_are_not(opened):
    notices = opened('y,g,note\n1,a,\n2,a,"big\n3,b,\n4,b,wet"\n5,b,\n').notices
    assert [notice.code for notice in notices] == ["suspicious_quote"] and "lines 3 to 5" in notices[0].message
    assert not opened('y,g,note\n1,a,\n2,a,"big,\nwet and\nlate"\n5,b,\n').notices


def test_a_point_among_whole_numbers_is_no_safer_than_a_comma(opened):
    counts = "g;y\na;878\nb;1.140\nc;1.057\n"
    with pytest.raises(lmmcli.LmmError, match=r"'1.140' on line 3 .* `data\.decimal`"):
        opened(counts).data.numbers("y")
    assert opened(counts, decimal=",").data.numbers("y").tolist() == [878, 1140, 1057]
    assert opened(counts, decimal=".").data.numbers("y").tolist() == [878, 1.14, 1.057]
    assert opened("x,y\n0.5,878\n1,1.140\n").data.numbers("y").tolist() == [878, 1.14]  # x settles it
    assert opened("y\n1.125\n2\n3.375\n").data.numbers("y").tolist() == [1.125, 2, 3.375]
    assert opened("y\n0\n1.140\n3.370\n").data.numbers("y").tolist() == [0, 1.14, 3.37]


MOMENTS = [datetime(2025, 11, 15, 0, 30), datetime(2025, 12, 24, 12, 0), datetime(2026, 1, 13, 21, 5)]


@pytest.mark.parametrize("clock", ["", " %H:%M", ":%H:%M:%S", "T%H:%M:%S.%fZ", " %I:%M %p", ", %I:%M:%S%p"])
@pytest.mark.parametrize("date", ["%Y-%m-%d", "%d%b%y", "%d%b%Y", "%m/%d/%Y", "%d.%m.%y", "%B %d, %Y", "%d-%b-%y"])
def test_dates_with_and_without_times(date, clock):
    meant = [moment if clock else moment.replace(hour=0, minute=0) for moment in MOMENTS]
    [days] = date_readings([moment.strftime(date + clock).upper() for moment in MOMENTS], None)
    assert_allclose(days, [(moment - datetime(1970, 1, 1)) / timedelta(days=1) for moment in meant], rtol=1e-15)


@pytest.mark.parametrize("levels", [["V1", "V2"], ["1:10", "1:100"], ["13 PM"], ["9:00", "2026-01-01"], ["31FEB26"]])
def test_other_text_is_no_date(levels):
    assert date_readings(levels, None) == []


def test_times_of_day_are_ordered_and_spaced_by_the_clock():
    data = trial(1, 20)
    hours = dict(zip(sorted(set(data.time)), [0.5, 9, 12, 13.25]))
    clocks = dict(zip(hours, ["12:30 AM", "9 am", "12:00 PM", "1:15 PM"]))
    for structure in ("ar1", "ar-time"):
        pattern = {"structure": structure, "subject": "id", "time": "time"}
        fits = [run(data.assign(time=data.time.map(to)), "y ~ x", residual=pattern) for to in (clocks, hours)]
        assert_allclose(*(fit.table("fit").minus2loglik for fit in fits))
    kept = run(data.assign(at=data.time.map(clocks)), "y ~ x", filter='at < "12:30"').table("fit").n_obs[0]
    assert kept == (data.time.map(hours) < 12.5).sum()


def with_levels(levels):
    return pd.DataFrame({"g": levels * 3, "y": np.sin(range(3 * len(levels)))})


@pytest.mark.parametrize("marker", ["NULL", "n/a", ".a", ".Z", "<NA>", "#DIV/0!", "\\N", "?", "-", "NA"])
def test_levels_that_look_like_gaps_are_reported_unless_listed(marker):
    data = with_levels(["low", "high", marker])
    results = run(data, "y ~ g")
    assert codes(results) == ["suspicious_level"] and f"'{marker}'" in messages(results)
    assert codes(run(data, "y ~ g", factors={"g": {"levels": ["low", "high", marker]}})) == []


@pytest.mark.parametrize("levels", [["None", "Low"], ["-", "+"], ["EU", "NA", "APAC"], ["Na", "K"]])
def test_ordinary_levels_are_not(levels):
    assert codes(run(with_levels(levels), "y ~ g")) == []


def test_na_is_meant_as_a_level_if_the_markers_leave_it_out_on_purpose(tmp_path):
    with_levels(["low", "NA"]).to_csv(tmp_path / "data.csv")
    for missing, expected in (([""], []), ([-99], ["suspicious_level"])):
        spec = {"data": {"path": tmp_path / "data.csv", "missing": missing}, "formula": "y ~ g", "analyses": QUICK}
        assert codes(lmmcli.run(spec)) == expected


def test_many_dates_as_a_predictor_are_reported():
    data = with_levels([f"2026-01-{day:02}" for day in range(1, 21)])
    assert codes(run(data, "y ~ g")) == ["suspicious_level"]
    for quiet in (run(data, "y ~ g", factors="g"), run(data, "y ~ factor(g)"), run(data, "y ~ (1 | g)")):
        assert "suspicious_level" not in codes(quiet)
    assert codes(run(data, "y ~ g", filter='g < "2026-01-05"')) == []


@pytest.mark.parametrize(
    ("header", "level", "encoding", "is_read", "warns"),
    [
        ("g", "Контроль", "cp1251", True, True),
        ("Группа", "Контроль", "cp1251", True, False),  # the spec's name settles it
        ("Ομάδα", "Έλεγχος", "cp1253", True, False),
        ("g", "Białystok", "cp1250", False, True),
        ("g", "Placébo", "mac-roman", False, True),
        ("g", "对照组", "gbk", False, True),
        ("g", "Créée à 5 µg, Größe", "cp1252", True, False),
        ("g", "Hyvää yötä, l\u2019été 20 °C", "cp1252", True, False),
    ],
)
def test_code_pages_are_read_or_remarked_on(opened, header, level, encoding, is_read, warns):
    content = f"{header};y\n{level};1\n{level};2\n".encode(encoding)
    guessed = opened(content, [header, "y"])
    assert (guessed.data.texts(header)[0] == level) == is_read
    assert [notice.code for notice in guessed.notices] == (["suspicious_encoding"] if warns else [])
    told = opened(content, encoding=encoding)
    assert told.data.texts(header)[0] == level and not told.notices


def test_a_header_of_two_rows(opened):
    data = opened("id,Outcome,\n,before,after\n1,2,3\n2,4,5\n", ["id", "after"]).data
    assert data.numbers("id").tolist() == [1, 2] and data.numbers("after").tolist() == [3, 5]


def test_long_columns_of_decimals_are_read_as_python_reads_them():
    rng = np.random.default_rng(0)
    texts = [f"{value:.{rng.integers(8)}f}" for value in rng.normal(size=3000) * 10.0 ** rng.integers(-3, 6, 3000)]
    texts += ["007", ".5", "-.25", "3.", "999999999999999"]
    missing = np.zeros(len(texts), bool)
    assert read_numbers(np.array(texts, "S"), missing, ".", None).values.tolist() == list(map(float, texts))
    for odd in ["1.2.3", "-", ".", "1-2", "--1", "1 2", "1e", "x", "1/2", "1:2"]:
        assert np.isnan(read_numbers(np.array([*texts[1:], odd], "S"), missing, ".", None).values[-1]), odd


def test_a_wide_file_is_cut_as_a_narrow_one_is(tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(5, 260)).round(3)).add_prefix("c").astype(object)
    table.loc[1, ["c30", "c259"]] = ""
    table["c70"], table["c140"] = "a text that is longer than any number is", " padded "
    table.to_csv(tmp_path / "wide.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    data = open_file(tmp_path / "wide.csv").data
    for name in rng.permutation(table.columns).tolist():
        assert data.texts(name).tolist() == [str(value).strip() for value in table[name]]
