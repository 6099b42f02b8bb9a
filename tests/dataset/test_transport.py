"""SAS transport files, written by ReadStat, give back what was written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import lmmcli
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.sources import open_file

from writers import xpt

LIBRARY_HEADER = 240  # bytes


@pytest.fixture
def opened(tmp_path):
    def on_content(content, expected=(), **options):
        (tmp_path / "data.xpt").write_bytes(content)
        return open_file(tmp_path / "data.xpt", FileOptions(**options), expected).data

    return on_content


def test_numbers_are_exact(opened):
    rng = np.random.default_rng(0)
    values = np.append(rng.normal(size=500) * 10.0 ** rng.integers(-60, 60, 500), [0, 1, -1, 0.1, np.nan])
    assert_array_equal(opened(xpt(pd.DataFrame({"x": values}))).numbers("x"), values)


def test_special_missing_values_and_short_numbers(opened):
    content = bytearray(xpt(pd.DataFrame({"x": [1.0]})))
    content[645] = 4  # the width of the first variable
    content[-80:] = b"".join([b"\x41\x18\0\0", b".\0\0\0", b"A\0\0\0", b"_\0\0\0", b"\xc2\x64\0\0"]).ljust(80)
    assert_array_equal(opened(bytes(content)).numbers("x"), [1.5, np.nan, np.nan, np.nan, -100])


@pytest.mark.parametrize("version", [5, 8])
def test_no_row_is_lost_or_added_whatever_the_padding(opened, version):
    for n in range(1, 12):
        table = pd.DataFrame({"y": np.arange(n), "note": ["x" * 16] + [""] * (n - 1)})
        assert opened(xpt(table, version)).numbers("y").tolist() == list(range(n))


@pytest.mark.parametrize("joint", [LIBRARY_HEADER, 0], ids=["one library", "two files end to end"])
def test_members(opened, joint):
    first = xpt(pd.DataFrame({"x": [1, 2, 3]}), table_name="ADSL")
    content = first + xpt(pd.DataFrame({"x": [4, 5], "y": [6, 7]}), table_name="ADLB")[joint:]
    assert opened(content, ["x"]).numbers("x").tolist() == [1, 2, 3]
    for data in (opened(content, ["x", "y"]), opened(content, sheet="adlb"), opened(content, sheet="2")):
        assert data.numbers("x").tolist() == [4, 5]
    with pytest.raises(lmmcli.LmmError, match="The members are: ADSL, ADLB"):
        opened(content, sheet="ADAE")


def test_version_8_has_long_names_labels_and_formats(opened):
    table = pd.DataFrame({"change_from_baseline": [1.5], "day_of_visit": [24121.0]})
    labels = {"change_from_baseline": "A label of more than forty characters, which needs a section of its own"}
    for formats in ({"day_of_visit": "E8601DA10."}, {"day_of_visit": "NLDATEMDL20."}):
        data = opened(xpt(table, 8, column_labels=labels, variable_format=formats))
        assert data.numbers("change_from_baseline") == [1.5] and data.texts("day_of_visit") == ["2026-01-15"]


def test_a_time_of_day_is_spelled_as_one_and_counts_seconds(opened):
    data = opened(xpt(pd.DataFrame({"t": [34200, np.nan, 0]}), variable_format={"t": "TIME5."}))
    assert data.texts("t").tolist() == ["09:30:00", "", "00:00:00"]
    assert_array_equal(data.numbers("t"), [34200, np.nan, 0])


@pytest.mark.parametrize(
    ("text", "encoding", "given"),
    [
        ("10 µg é", "utf-8", None),
        ("10 µg é", "cp1252", None),
        ("Контроль", "cp1251", None),
        ("Łódź", "cp1250", "cp1250"),
    ],
)
def test_encodings(opened, text, encoding, given):
    content = xpt(pd.DataFrame({"g": ["x" * 20]})).replace(b"x" * 20, text.encode(encoding).ljust(20))
    assert opened(content, encoding=given).texts("g") == [text]
