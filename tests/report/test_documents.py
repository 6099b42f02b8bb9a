"""Markdown, LaTeX, Word and Excel, each opened by a reader that shares no code with its writer."""

import csv
import re
import shutil
import subprocess
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest
from markdown_it import MarkdownIt
from pylatexenc.latex2text import LatexNodes2Text, MacroTextSpec, get_default_latex_context_db

from lmmcli.cli.main import execute
from lmmcli.report.writers import excel

from helpers import DATA, files, trial

LEVELS = [
    "<b>x</b>",
    "*a* _b_",
    "a|b",
    "$x$ 5% #1",
    "\\input{x}",
    "=1+1",
    "[r](s)",
    "<r>&</r>",
    "^~--",
    "β 東京",
    "007",
]
RESPONSE = "y_1 & <i>"
FORMATS = ["markdown", "latex", "docx", "xlsx", "csv"]
WORD = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"


def write(folder, out):
    formats = [word for name in FORMATS for word in ("--format", name)]
    arguments = ["fit", folder / "d.csv", "~ g + (1 | id)", "--response", RESPONSE, "--out", folder / out, *formats]
    assert execute([*map(str, arguments), "--set", "output.plots={which: means}", "--quiet"]) == 0
    return folder / out


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("documents")
    data = trial(2, 30).assign(g=lambda d: np.resize(LEVELS, len(d)))
    data.rename(columns={"y": RESPONSE}).to_csv(folder / "d.csv", index=False)
    return write(folder, "out")


@pytest.fixture(scope="module")
def means(out):
    with (out / "lsmeans.csv").open(encoding="utf-8") as file:
        return {row["level"].removeprefix("'"): float(row["estimate"]) for row in csv.DictReader(file)}


def assert_shows_the_means(tables, means):
    header, *rows = next(table for table in tables if "LS-mean" in table[0])
    shown = {row[header.index("g")]: float(row[header.index("LS-mean")]) for row in rows}
    assert set(shown) == set(LEVELS) and shown == pytest.approx(means, abs=0.005)  # at least two decimals are shown


def test_the_same_input_gives_the_same_bytes(out):
    assert files(write(out.parent, "again")) == files(out)
    for name in ("report.docx", "results.xlsx"):
        assert {member.date_time[0] for member in zipfile.ZipFile(out / name).infolist()} == {1980}


def test_markdown(out, means):
    html = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render((out / "report.md").read_text("utf-8"))
    page = ElementTree.fromstring(f"<body>{html}</body>")
    tables = [[["".join(cell.itertext()) for cell in row] for row in table.iter("tr")] for table in page.iter("table")]
    assert_shows_the_means(tables, means)
    assert page.find("h1").text == f"Analysis of {RESPONSE}"
    assert not {element.tag for element in page.iter()} & {"a", "b", "i", "em", "s", "code"}
    assert (out / page.find(".//img").get("src")).read_bytes().startswith(b"\x89PNG")


def test_word(out, means):
    with zipfile.ZipFile(out / "report.docx") as package:
        body = ElementTree.fromstring(package.read("word/document.xml"))
        styles = ElementTree.fromstring(package.read("word/styles.xml"))
        assert any(name.startswith("word/media/") for name in package.namelist())
    tables = [
        [["".join(cell.itertext()) for cell in row.iter(f"{WORD}tc")] for row in table.iter(f"{WORD}tr")]
        for table in body.iter(f"{WORD}tbl")
    ]
    assert_shows_the_means(tables, means)
    used = {style.get(f"{WORD}val") for style in body.iter(f"{WORD}pStyle")}
    assert "Heading1" in used and used <= {style.get(f"{WORD}styleId") for style in styles}


def test_excel(out, means):
    book = openpyxl.load_workbook(out / "results.xlsx")
    assert set(book.sheetnames) == {"about", *(path.stem for path in out.glob("*.csv"))}
    header, *rows = book["lsmeans"].values
    found = {row[header.index("level")]: row[header.index("estimate")] for row in rows}
    assert found == pytest.approx(means, rel=1e-15)  # the file has 16 digits
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)


def test_a_table_too_long_for_a_sheet_goes_on_in_the_next(cli, monkeypatch):
    monkeypatch.setattr(excel, "_ROWS_OF_SHEET", 20)
    cli("fit", DATA / "ergostool.csv", "effort ~ Type", "--table", "residuals", "--format", "xlsx", "--out", "o")
    book = openpyxl.load_workbook("o/results.xlsx")
    assert book.sheetnames == ["residuals", "residuals 2"]
    assert [row[1] for sheet in book for row in list(sheet.values)[1:]] == list(range(1, 37))


def test_latex(out, means):
    source = (out / "report.tex").read_text("utf-8")
    symbols = {"textless": "<", "textgreater": ">", "textbar": "|", "textasciicircum": "^", "sim": "~"}
    context = get_default_latex_context_db()
    context.add_context_category("text", macros=[MacroTextSpec(*symbol) for symbol in symbols.items()], prepend=True)
    reader = LatexNodes2Text(context)
    tables = []
    for body in re.findall(r"\\toprule\n(.*?)\\bottomrule", source, re.DOTALL):
        rows = [line.removesuffix(r" \\").split(" & ") for line in body.splitlines() if line.endswith(r" \\")]
        tables.append([[reader.latex_to_text(cell) for cell in row] for row in rows])
    assert_shows_the_means(tables, means)
    assert r"\DeclareUnicodeCharacter{6771}" in source and r"\input{" not in source


@pytest.mark.parametrize("program", ["pdflatex", "xelatex"])
def test_latex_compiles(out, tmp_path, program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    folder = Path(shutil.copytree(out, tmp_path / "copy"))
    command = [program, "-interaction=nonstopmode", "-halt-on-error", "report.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout[-800:]
    log = (folder / "report.log").read_bytes().replace(b"\n", b"")
    assert b"figure-1.png" in log and b"Missing character" not in log
    assert not re.search(rb"Rerun|Overfull", log)  # one pass gives the finished pages


def test_a_latex_table_too_long_for_a_page_goes_on_under_the_same_headings(cli):
    arguments = ["fit", DATA / "sleepstudy.csv", "Reaction ~ Days", "--table", "residuals", "--format", "latex"]
    tables = re.findall(r"\\toprule\n(.*?)\n\\midrule\n(.*?)\\bottomrule", cli(*arguments).out, re.DOTALL)
    of_first_columns = [body.splitlines() for header, body in tables if header == tables[0][0]]
    assert max(map(len, of_first_columns)) < 60
    assert [int(row.split(" & ")[0]) for rows in of_first_columns for row in rows] == list(range(1, 181))


def test_markdown_on_standard_output_links_to_no_file(cli):
    status, text, _ = cli("fit", DATA / "ergostool.csv", "effort ~ Type + (1 | Subject)", "--format", "markdown")
    assert status == 0 and text.startswith("# Analysis of effort") and "![" not in text and "PNG" not in text
