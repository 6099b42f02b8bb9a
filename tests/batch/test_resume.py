"""`--resume`. What it must write is what a run that was never stopped writes."""

import errno
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest

from lmmcli.analyses.replicates import Replicates
from lmmcli.batch import run, shelves
from lmmcli.batch.journal import Journal, Label
from lmmcli.parallel.progress import Progress
from lmmcli.report.figures import draw

from helpers import DATA, ROOT, files

STORED = ROOT / "tests" / "stored"
SPEC = """
data: {path: tvbo.csv, join: {path: sets.csv, on: TVset}}
formula: ~ TVset + (1 | Assessor)
responses: [Noise..Contrast]
across: {adjust: fdr}
output: {formats: [text, csv, json]}
"""
RESUME = "run", "spec.yaml", "--out", "out", "--resume"
KILLED_AFTER_THREE = """
import os, signal
from lmmcli.cli.main import main
from lmmcli.parallel.progress import Progress
def advance(progress, count):
    progress.done += count
    if progress.done == 3:
        os.kill(os.getpid(), signal.SIGKILL)
Progress.advance = advance
main()
"""


@pytest.fixture(autouse=True)
def spec(cli):
    shutil.copy(DATA / "tvbo.csv", ".")
    Path("sets.csv").write_text("TVset,maker\nTV1,a\nTV2,a\nTV3,b\n")
    Path("spec.yaml").write_text(SPEC)


def calls(monkeypatch, module, name):
    """A list that gains an item at each call of that function."""
    made = []
    real = getattr(module, name)

    def counted(*arguments):
        made.append(name)
        return real(*arguments)

    monkeypatch.setattr(module, name, counted)
    return made


def interrupt(cli, *command, after):
    """Ctrl-C, once that many jobs of any kind have finished."""
    finished = []

    def advance(progress, count=1):
        if progress.count is None:  # a step of one fit
            return
        finished.append(progress)
        if len(finished) == after:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Progress, "advance", advance)
        assert cli(*command, "--jobs", 1).status == 130


def journals():
    return list(Path("out").rglob(".lmmcli-resume-*"))


def assert_as_if_never_stopped(cli, command=RESUME):
    cli(*command[:-3], "--out", "whole", "--jobs", 1)
    assert files("out") == files("whole")


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGKILL")
def test_a_killed_batch_goes_on_where_it_stopped(cli, monkeypatch):
    assert subprocess.run([sys.executable, "-c", KILLED_AFTER_THREE, *RESUME, "--jobs", "2"]).returncode == -9
    interrupt(cli, *RESUME, after=1)
    fits = calls(monkeypatch, run, "run_job")
    status, out, err = cli(*RESUME, "--jobs", 1)
    assert (status, out, err.partition("Flagged")[0]) == (0, "", "Resuming in out, which has 4 results.\n")
    assert len(fits) == 1
    assert_as_if_never_stopped(cli)


def test_every_table_and_plot_description_survives_the_journal(cli, monkeypatch):
    """The stored spec has every analysis. A picture here is the full text of its description."""

    def render(plot, file_format):
        return msgspec.json.encode(plot, enc_hook=lambda value: value.tolist()).replace(b".0", b"")

    monkeypatch.setattr(draw, "render", render)
    formats = "output={formats: [text, csv, json, html], plots: true}"
    command = "run", STORED / "spec.yaml", "--set", formats, "--out", "out", "--resume"
    interrupt(cli, *command, after=2 + 5)
    fits = calls(monkeypatch, run, "run_job")
    drawings = calls(monkeypatch, draw, "render")
    assert "which has 2 results, 5 plots." in cli(*command, "--jobs", 1).err
    embedded = Path("out/report.html").read_text(encoding="utf-8").count("<img")
    assert not fits and len(drawings) == len(list(Path("out").rglob("*.png"))) + embedded - 5
    assert_as_if_never_stopped(cli, command)


def test_a_long_bootstrap_goes_on_within_its_result(cli, monkeypatch):
    analyses = (
        "analyses={compare: {models: {less: ~ (1 | Assessor)}, bootstrap: 6}, confint: {method: bootstrap, runs: 9}}"
    )
    command = "run", "spec.yaml", "--response", "Noise", "--set", analyses, "--out", "out", "--resume"
    interrupt(cli, *command, after=6 + 4)
    replicates = calls(monkeypatch, Replicates, "alone")
    assert "which has 10 simulated data sets." in cli(*command, "--jobs", 1).err
    assert len(replicates) == 5
    assert_as_if_never_stopped(cli, command)


def test_cohorts_go_on_where_they_stopped_and_give_the_same_bytes(cli, monkeypatch):
    """Two cohorts of responses and one that is fitted alone; then two cohorts of simulated data sets."""
    monkeypatch.setattr("lmmcli.engine.gaussian.cohort.plan._MOST_MEMBERS", 8)
    data = pd.read_csv("tvbo.csv")
    data.assign(**{f"y{i}": data.Noise + i * data.Depth for i in range(17)}).to_csv("tvbo.csv", index=False)
    command = "run", "spec.yaml", "--response", "y*", "--out", "out", "--resume"
    interrupt(cli, *command, after=1)
    cohorts = calls(monkeypatch, run, "run_cohort")
    assert "which has 8 results." in cli(*command, "--jobs", 1).err and len(cohorts) == 1
    assert_as_if_never_stopped(cli, command)
    cli(*command[:-3], "--out", "spread", "--jobs", 2)
    assert files("spread") == files("whole")

    monkeypatch.setattr("lmmcli.engine.gaussian.cohort.plan._MOST_MEMBERS", 50)
    bootstrap = "analyses.confint={method: bootstrap, runs: 100}"
    command = "run", "spec.yaml", "--response", "Noise", "--set", bootstrap, "--out", "out", "--resume"
    interrupt(cli, *command, after=1)
    assert "which has 1 cohort." in cli(*command, "--jobs", 2).err
    assert_as_if_never_stopped(cli, command)


def test_several_specs_each_keep_their_own_work(cli, monkeypatch):
    Path("other.yaml").write_text(SPEC + "method: ml")
    command = "run", "other.yaml", *RESUME[1:]
    interrupt(cli, *command, after=5 + 2)
    fits = calls(monkeypatch, run, "run_job")
    assert cli(*command, "--jobs", 1, "--quiet") == (0, "", "")
    assert len(fits) == 3
    assert_as_if_never_stopped(cli, command)


@pytest.mark.parametrize("changed", ["spec.yaml", "tvbo.csv", "sets.csv", "version"])
def test_a_change_starts_afresh(cli, monkeypatch, changed):
    interrupt(cli, *RESUME, after=2)
    edits = {"spec.yaml": ("fdr", "holm"), "tvbo.csv": ("TV3", "TV2"), "sets.csv": ("b\n", "c\n")}
    if changed == "version":
        monkeypatch.setattr(run, "__version__", "99")
    else:
        Path(changed).write_text(Path(changed).read_text().replace(*edits[changed], 1))
    fits = calls(monkeypatch, run, "run_job")
    status, _, err = cli(*RESUME, "--jobs", 1)
    assert status == 0 and err.startswith("Starting afresh")
    assert len(fits) == 5 and not journals()


@pytest.mark.parametrize(
    ("damage", "n_kept"),
    [
        (lambda content: content[:-1], 2),
        (lambda content: content[:-99] + b"?" + content[-98:], 2),
        (lambda content: content + bytes(99), 3),
        (lambda content: content + b"\xff" * 99, 3),
        (lambda content: content[:5], 0),
    ],
    ids=["cut short", "a wrong byte", "zeros", "a huge length", "half a header"],
)
def test_a_damaged_record_is_done_again(cli, monkeypatch, damage, n_kept):
    interrupt(cli, *RESUME, after=3)
    (path,) = journals()
    path.write_bytes(damage(path.read_bytes()))
    fits = calls(monkeypatch, run, "run_job")
    assert cli(*RESUME, "--jobs", 1).status == 0 and len(fits) == 5 - n_kept
    assert_as_if_never_stopped(cli)


def test_a_record_that_is_not_plain_data_is_passed_over(tmp_path):
    pointers = msgspec.msgpack.Ext(1, msgspec.msgpack.encode(("O", [1], bytes(8))))
    journal = Journal(tmp_path, "run", print)
    journal.append(Label("simulated data set", "a 0"), msgspec.msgpack.encode(pointers))
    journal.append(Label("result", "0"), b"\x80\x04N.")  # a pickle
    shelves.replicate_shelf(journal, "a", "simulated data set").put(1, np.array([0.1, np.nan, -np.inf]))
    journal.close()
    journal.load()
    shelf = shelves.replicate_shelf(journal, "a", "simulated data set")
    assert shelf.get(0) is None and shelves.result_shelf(journal).get(0) is None
    np.testing.assert_array_equal(shelf.get(1), [0.1, np.nan, -np.inf])


def test_a_result_that_ran_out_of_memory_is_tried_again(cli, monkeypatch):
    real = run.Study.sample

    def sample(study, response, group):
        if response.label == "Depth":
            raise MemoryError
        return real(study, response, group)

    with monkeypatch.context() as patch:
        patch.setattr(run.Study, "sample", sample)
        assert cli(*RESUME, "--jobs", 1).status == 1
    fits = calls(monkeypatch, run, "run_job")
    assert cli(*RESUME, "--jobs", 1).status == 0 and len(fits) == 1
    assert_as_if_never_stopped(cli)


def test_a_journal_that_cannot_be_written_costs_one_warning(cli, monkeypatch):
    real = Path.open

    def full(path, *arguments, **options):
        if path.name.startswith(".lmmcli-resume"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", full)
    status, _, err = cli(*RESUME)
    assert status == 0 and err.count("No more work can be kept in out") == 1
    assert_as_if_never_stopped(cli)


def test_resume_needs_a_folder(cli):
    status, _, err = cli("run", "spec.yaml", "--resume")
    assert status == 2 and "Add --out DIR" in err
