"""Files as people save them give the clean file's result, or a message with the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli

from helpers import DATA, codes, messages, read, run, trial

CLEAN = (DATA / "sleepstudy.csv").read_text()
HEADER, *BODY = CLEAN.splitlines()
SLEEP = "Reaction ~ Days + (Days | Subject)"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(rows):
    return "\n".join(rows) + "\n"


@pytest.fixture
def fit(tmp_path):
    def on_file(content, formula=SLEEP, analyses=None, data=None, **keys):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return lmmcli.run(
            {"data": {"path": path, **(data or {})}, "formula": formula, "analyses": analyses or {}, **keys}
        )

    return on_file


def assert_clean(results):
    """lme4's fit of the clean file."""
    assert_allclose(results.table("fit")[["n_obs", "minus2loglik"]].iloc[0], [180, 1743.628272], atol=1e-6)


ORDINARY = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-be"),
    "windows-1252": ("Étude n° 1\n" + EUROPEAN).encode("cp1252"),
    "quoted decimal commas": lines('"' + row.replace(";", '","') + '"' for row in EUROPEAN.splitlines()),
    "spaces": lines("  " + row.replace(",", "   ") for row in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " ,\u00a0"),
    "sep line": "sep=;\n" + EUROPEAN,
    "titles, gaps and a footnote": lines(
        ["Sleep study, 2003", "", HEADER, *BODY[:9], "", ",,", *BODY[9:], "", "Source: lme4"]
    ),
    "empty columns": lines(f",{row},," for row in CLEAN.splitlines()),
    "row names": lines([HEADER, *(f'"{i}",{row}' for i, row in enumerate(BODY))]),
    "header case": CLEAN.replace("Days", "DAYS"),
    "notes with commas and line breaks": lines([HEADER + ",Note", *(row + ',"a, ""b""\nc"' for row in BODY)]),
    "a stray quote": lines([HEADER + ",Size", *(row + ',5" nail' for row in BODY)]),
    "long identifiers": lines([HEADER, *(row.rpartition(",")[0] + ",12345678901234567" + row[-3:] for row in BODY)]),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files(fit, name):
    assert_clean(fit(ORDINARY[name]))


def test_every_detected_choice_can_be_given(fit):
    content = ("a\nb\n" + EUROPEAN.replace(";", ":") + "-99:1:308\n").encode("cp500")
    assert_clean(
        fit(content, data={"delimiter": ":", "decimal": ",", "encoding": "cp500", "skip": 2, "missing": [-99]})
    )


def with_cell(value, column=1):
    cells = BODY[40].split(",")
    cells[column] = value
    return lines([HEADER, *BODY[:40], ",".join(cells), *BODY[41:]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_cell("O"), "'Days' has 'O' on line 42 of data.csv"),
        ("Title\n\n" + with_cell("1_0"), "'1_0' on line 44"),
        (with_cell("Inf", 0), "'Inf' on line 42"),
        (with_cell("1e999", 0), "too large"),
        (with_cell("1\0"), "Line 42 has a zero byte"),
        (with_cell("1,5"), "Line 42 has 4 cells"),
        (with_cell('"3'), "quote on line 42 is never closed"),
        (lines([HEADER + ",Days", *(row + ",1" for row in BODY)]), "'Days' occurs 2 times"),
        (lines([HEADER, *(f'"{i + 1},234",{i % 9},{i % 7}' for i in range(50))]), "`data.decimal`"),
        (lines([HEADER, *(f"{i % 9},{i}%,{i % 7}" for i in range(50))]), "Remove any units"),
        (lines([HEADER, *(f"{i % 9},{'n/a' if i % 3 else i},{i % 7}" for i in range(50))]), "among numbers"),
        (HEADER, "no data rows"),
        ("", "is empty"),
        (b"\x1f\x8b broken", "gzip file is damaged"),
        (bytes(range(256)) * 4, "not text"),
    ],
)
def test_faults_name_the_place_and_the_cure(fit, content, words):
    with pytest.raises(lmmcli.LmmError, match=words):
        fit(content)


@pytest.mark.parametrize(
    ("cells", "decimal", "mean"),
    [
        (["1,234", "2,000"], ".", 1617),
        (["1,234", "2,000"], ",", 1.617),
        (["1,234.5", "2,000"], None, 1617.25),
        (["1.234,5", "2.000"], None, 1617.25),
        (["0,234", "\u22122,000"], None, -0.883),
        (["1.234", "2.000"], None, 1.617),
    ],
)
def test_separators_are_read_only_where_they_are_certain(fit, cells, decimal, mean):
    results = fit(lines(["y;g", *(f"{cell};a" for cell in cells)]), "y ~ 1", data={"decimal": decimal})
    assert_allclose(results.table("coefficients").estimate, mean)


def test_missing_markers_and_their_replacement(fit):
    content = "y,g\n1,None\n2,None\n.,None\n4,NA\n6,NA\n#N/A,b\n3,b\n5,b\n,b\n"
    assert fit(content, "y ~ g").table("lsmeans").set_index("level").estimate.round(9).to_dict() == {
        "b": 4,
        "None": 1.5,
    }
    assert "NA" in list(fit(content, "y ~ g", data={"missing": ["", ".", "#N/A"]}).table("lsmeans").level)


@pytest.mark.parametrize(
    "levels",
    [
        ["V2", "v9", "V10"],
        ["-3", "0.5", "010", "1e2"],
        ["1.1", "1.10", "1.2"],
        ["31/12/2025", "01/02/2026", "13/02/2026"],
        ["09FEB2026", "01APR2026"],
    ],
)
def test_levels_keep_their_spelling_and_sort_naturally(levels):
    data = pd.DataFrame({"g": levels[::-1] * 2, "y": np.sin(range(2 * len(levels)))})
    assert list(run(data, "y ~ g", {"lsmeans": True}, factors="g").table("lsmeans").level) == levels


def test_levels_reference_and_recode():
    factors = {"Type": {"recode": {"T3": "T2", "T4": None}, "levels": ["T2", "T1"], "reference": "T1"}}
    results = run("ergostool", "effort ~ Type", {"lsmeans": True}, factors=factors)
    assert results.table("lsmeans")[["level", "n"]].to_numpy().tolist() == [["T2", 18], ["T1", 9]]
    assert results.table("coefficients").term[1] == "Type[T2]"
    with pytest.raises(lmmcli.LmmError, match=r"'T3' on line 4 .* not among its `levels`"):
        run("ergostool", "effort ~ Type", factors={"Type": {"levels": ["T1", "T2", "T4"]}})


def test_warnings_about_how_columns_were_read():
    data = trial(1).assign(f=lambda d: d.f.mask(d.index < 3, "P"))
    assert codes(run(data, "y ~ f + rater", filter='arm != "a"')) == [
        "unknown_level",
        "similar_levels",
        "numeric_as_covariate",
    ]


@pytest.mark.parametrize("twin", ["LOW DOSE", "low  dose", "low dose.", "\uff4cow dose"])
def test_levels_that_look_alike_are_reported(twin):
    data = pd.DataFrame({"g": ["low dose", twin, "high"] * 3, "y": np.sin(range(9))})
    assert codes(run(data, "y ~ g")) == ["similar_levels"]


def test_dates_as_times(fit):
    data = trial(2).assign(day=lambda d: d.time.map({0: 0, 1: 1, 2.5: 31, 3.2: 33}))
    data["date"] = (pd.Timestamp("2026-03-04") + pd.to_timedelta(data.day, "D")).dt.strftime("%d/%m/%Y")
    residual = {"structure": "ar-time", "subject": "id", "time": "date"}
    with pytest.raises(lmmcli.LmmError, match=r"`data\.dates`"):
        fit(data.to_csv(), "y ~ x", residual=residual)
    found = fit(data.to_csv(), "y ~ x", residual=residual, data={"dates": "dmy"}).table("variance")
    assert_allclose(found.estimate, run(data, "y ~ x", residual=residual | {"time": "day"}).table("variance").estimate)


def test_a_visit_without_responses_still_counts_as_a_lag():
    data = trial(3, 30).assign(visit=lambda d: d.time.rank(method="dense"), y=lambda d: d.y.mask(d.visit == 3))
    ar1, in_time = (
        run(data, "y ~ x", residual={"structure": s, "subject": "id", "time": "visit"}) for s in ("ar1", "ar-time")
    )
    assert_allclose(ar1.table("variance").estimate, in_time.table("variance").estimate, rtol=1e-6)


def test_stacking_side_by_side(fit):
    long = read("sleepstudy")
    wide = (
        long.pivot(index="Subject", columns="Days", values="Reaction")
        .add_prefix("r")
        .assign(**{f"t{day}": day for day in range(10)})
    )
    stack = [{"columns": "r0..r9", "names_to": "name", "values_to": "Reaction"}, {"columns": "t*", "values_to": "Days"}]
    results = fit(wide.to_csv(), analyses={"residuals": True}, data={"stack": stack})
    assert_clean(results)
    assert results.table("residuals").loc[12, ["row", "stacked", "observed"]].tolist() == [2, "r2", long.Reaction[12]]


def test_imputation_fills_covariates_with_group_means_and_never_responses(fit):
    data = trial(4).assign(x=lambda d: d.x.mask(d.index < 6))
    results = fit(data.to_csv(), "y ~ x", data={"impute": {"x": ["arm"]}})
    filled = data.assign(x=data.x.fillna(data.groupby("arm").x.transform("mean")))
    assert_allclose(results.table("coefficients").estimate, np.polyfit(filled.x, filled.y, 1)[::-1])
    assert "Filled 6 gaps in 'x'" in messages(results)
    with pytest.raises(lmmcli.LmmError, match="never imputed"):
        fit(data.to_csv(), "y ~ x", data={"impute": {"y": []}})


def rows_kept(data, condition, **keys):
    return run(data, "y ~ 1", filter=condition, **keys).table("fit").n_obs[0]


def test_order_comparisons_take_numbers_and_dates_by_value_and_refuse_other_text():
    data = trial(1, 12, missing=0).assign(visit=lambda d: "V" + d.id.astype(str), odd=lambda d: d.id % 2 == 1)
    data["day"] = (pd.Timestamp("2026-01-15") + pd.to_timedelta(10 * data.id, "D")).dt.strftime("%d/%m/%Y")
    assert rows_kept(data, 'id > "9"') == 8
    assert rows_kept(data, 'day >= "2026-03-01"') == rows_kept(data, 'day > "28/02/2026"') == 28
    assert rows_kept(data, "odd == TRUE and id < 6") == 12
    assert rows_kept(data, 'visit <= "V2"') == 12
    midnights = pd.Timestamp("2026-01-01", tz="Europe/Oslo") + pd.to_timedelta(data.id, "D")
    for day in (midnights, midnights.dt.strftime("%Y-%m-%dT%H:%M:%S.000Z")):
        assert rows_kept(data.assign(day=day), 'day >= "2026-01-03"') == 40
    refused = {'f <= "q"': "List the levels", 'day > "01/03/2026"': "data.dates", "day > 2026-03-01": "in quotes"}
    for condition, words in refused.items():
        with pytest.raises(lmmcli.LmmError, match=words):
            rows_kept(data, condition)


def test_a_numeric_gap_marker_matches_by_value(fit):
    assert_clean(fit(CLEAN + "-99.0,1,308\n300,1,-99.00\n", data={"missing": [-99]}))
    assert_clean(fit(CLEAN.replace(",308\n", ",0999\n"), data={"missing": [999]}))


def test_categorical_columns_are_factors_in_their_own_order():
    data = trial(1, 20).assign(
        dose=lambda d: pd.Categorical(d.id % 7 * 10), f=lambda d: pd.Categorical(d.f, list("rpq"), ordered=True)
    )
    table = run(data, "y ~ dose + f").table("variables").set_index("name")
    assert table.n_levels["dose"] == 7 and table.reference["f"] == "r"


def test_dataframes_of_other_shapes_and_types():
    data, pattern = trial(1, 20), {"structure": "ar-time", "subject": "id", "time": "time"}
    spans = pd.to_timedelta(data.time, "D")
    frames = [data.assign(time=spans), data.assign(time=pd.Timestamp("2026-03-28", tz="Europe/Oslo") + spans)]
    frames.append(data.set_index("id", drop=False).set_index("time", append=True))
    expected = run(data, "y ~ x", residual=pattern).table("variance").estimate
    for frame in frames:
        assert_allclose(run(frame, "y ~ x", residual=pattern).table("variance").estimate, expected, rtol=1e-6)
    for wrong, words in (("d.csv", "not a pandas DataFrame"), (data.assign(x=[[1]] * len(data)), "holds lists")):
        with pytest.raises(lmmcli.LmmError, match=words):
            lmmcli.run({"formula": "y ~ x"}, wrong)


@pytest.mark.parametrize("labels", [["0.25h", "0.5h", "0.75h", "10h"], ["Day -10", "Day -7", "Day 0", "Day 3"]])
def test_times_in_text_are_ordered_by_the_value_of_their_number(labels):
    data, pattern = trial(1, 20), {"structure": "ar1", "subject": "id", "time": "time"}
    named = data.assign(time=data.time.map(dict(zip(sorted(set(data.time)), labels))))
    assert_allclose(*(run(d, "y ~ x", residual=pattern).table("fit").minus2loglik for d in (named, data)))


@pytest.mark.parametrize("labels", [["T0.25", "T0.5", "T0.75", "T0.9"], ["V1.1", "V1.2", "V1.9", "V1.11"]])
def test_times_that_could_be_decimals_or_a_numbering_need_levels(labels):
    data = trial(1, 20).assign(time=lambda d: d.time.map(dict(zip(sorted(set(d.time)), labels))))
    with pytest.raises(lmmcli.LmmError, match="List them in order"):
        run(data, "y ~ x", residual={"structure": "ar1", "subject": "id", "time": "time"})


def test_slips_in_the_data_or_the_recoding_are_pointed_out():
    data = trial(1, 20)
    assert codes(run(data, "y ~ f", factors={"f": {"recode": {"P": "q"}}})) == ["unknown_level"]
    assert codes(run(data.assign(f=[*data.f[:-1], "Total"]), "y ~ f")) == ["summary_row"]
    assert codes(run(data.assign(x=data.id.map("{:03}".format)).astype(str), "y ~ x")) == ["numeric_as_covariate"]
    assert set(codes(run(data.assign(arm=data.arm.replace("B", "a")), "y ~ x", by="arm"))) == {"similar_levels"}
