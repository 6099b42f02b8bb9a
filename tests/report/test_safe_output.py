"""Faults while writing leave every file whole, and signals leave no workers."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from lmmcli.errors import LmmError
from lmmcli.report.storage.folder import LOCK_FILE, MANIFEST, write_folder
from lmmcli.report.storage.names import Names
from lmmcli.writers import WRITERS

from helpers import DATA

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses POSIX signals and /proc")
OLD = {"a.csv": b"old a", "plots/x/b.png": b"old b"}
COMMAND = [sys.executable, "-m", "lmmcli", "fit", str(DATA / "sleepstudy.csv"), "Reaction ~ Days + (Days | Subject)"]


def contents(folder):
    files = [p for p in folder.rglob("*") if p.is_file() and p.name not in (MANIFEST, LOCK_FILE)]
    return {str(p.relative_to(folder)): p.read_bytes() for p in files}


@pytest.fixture
def folder(tmp_path):
    write_folder(tmp_path / "out", {name: [content] for name, content in OLD.items()})
    return tmp_path / "out"


def test_stale_files_go_and_the_users_stay(folder):
    (folder / "notes.csv").write_bytes(b"mine")
    write_folder(folder, {"c.csv": [b"new"]})
    assert contents(folder) == {"notes.csv": b"mine", "c.csv": b"new"} and not (folder / "plots").exists()


def test_a_file_that_lmmcli_did_not_write_is_kept_and_named(cli):
    Path("report.txt").write_text("mine")
    Path("report.txt.bak").write_text("mine too")
    status, _, err = cli(*COMMAND[3:], "--out", ".", "--quiet")
    assert status == 0 and "report.txt was in the way" in err and "renamed to report.txt.2.bak" in err
    assert cli(*COMMAND[3:], "--out", ".", "--set", "method=ml") == (0, "", "")
    assert {path.name: path.read_text() for path in Path().glob("*.bak")} == {
        "report.txt.2.bak": "mine",
        "report.txt.bak": "mine too",
    }


def test_a_file_with_the_new_content_needs_no_backup(folder):
    (folder / MANIFEST).unlink()
    write_folder(folder, {"a.csv": [OLD["a.csv"]]})
    assert contents(folder) == OLD


def test_a_full_disk_changes_nothing(folder):
    def filling():
        yield b"half"
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(LmmError, match="No space left"):
        write_folder(folder, {"a.csv": [b"new a"], "c.csv": filling()})
    assert contents(folder) == OLD


def test_an_exception_among_the_renames_changes_nothing(folder, monkeypatch):
    manifest = (folder / MANIFEST).read_bytes()
    (folder / "c.csv").write_bytes(b"mine")
    real = Path.replace

    def replace(source, target):
        if target.name == "d.csv":
            raise KeyboardInterrupt
        return real(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(KeyboardInterrupt):
        write_folder(folder, {"a.csv": [b"new"], "c.csv": [b"new"], "d.csv": [b"new"]})
    assert contents(folder) == OLD | {"c.csv": b"mine"} and (folder / MANIFEST).read_bytes() == manifest


SIGNAL_AT_EACH_RENAME = """
import os, pathlib, signal, sys
from lmmcli.report.storage.folder import write_folder
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
real = pathlib.Path.replace
def replace(source, target):
    real(source, target)
    if target.suffix == ".csv":
        os.kill(os.getpid(), int(sys.argv[2]))
pathlib.Path.replace = replace
write_folder(pathlib.Path(sys.argv[1]), {"a.csv": [b"new"], "c.csv": [b"new"], "d.csv": [b"new"]})
"""


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_signals_among_the_renames_wait_for_the_last(folder, name):
    number = signal.Signals[name].value
    done = subprocess.run([sys.executable, "-c", SIGNAL_AT_EACH_RENAME, folder, str(number)], capture_output=True)
    assert done.returncode == -number
    assert contents(folder) == {"a.csv": b"new", "c.csv": b"new", "d.csv": b"new"}


def test_a_kill_leaves_whole_files_and_the_next_run_tidies_up(folder):
    script = (
        "import os, sys, pathlib; from lmmcli.report.storage.folder import write_folder;"
        "write_folder(pathlib.Path(sys.argv[1]), {'c.csv': [b'c'],"
        "'a.csv': (os.kill(os.getpid(), 9) if i else b'half' * 9999 for i in (0, 1))})"
    )
    assert subprocess.run([sys.executable, "-c", script, folder]).returncode == -9
    assert {name: content for name, content in contents(folder).items() if not name.startswith(".")} == OLD
    write_folder(folder, {"a.csv": [b"new a"]})
    assert contents(folder) == {"a.csv": b"new a"}


def test_overlapping_runs_take_turns(folder):
    second = threading.Thread(target=write_folder, args=(folder, {"a.csv": [b"second"], "d.csv": [b"second"]}))

    def slowly():
        second.start()
        second.join(0.2)
        yield b"first"

    write_folder(folder, {"c.csv": [b"first"], "a.csv": slowly()})
    second.join()
    assert contents(folder) == {"a.csv": b"second", "d.csv": b"second"}


def test_nothing_outside_the_folder_is_touched(folder):
    victim = folder.parent / "victim"
    victim.write_bytes(b"safe")
    (folder / "link").symlink_to(folder.parent)
    (folder / MANIFEST).write_text(json.dumps(["../victim", str(victim), "link/victim"]))
    write_folder(folder, {"a.csv": [b"new"]})
    with pytest.raises(LmmError, match="leads elsewhere"):
        write_folder(folder, {"link/victim": [b"new"]})
    assert victim.read_bytes() == b"safe"


def test_names_from_the_data_are_safe_and_distinct():
    names = list(
        map(Names(), ["../x", "..", "a/b", "a:b", "A_B", "", "CON", "é" * 300, "é" * 301, ".lmmcli-files", "a_b~2"])
    )
    assert len({name.casefold() for name in names}) == len(names)
    assert all("/" not in name and name[0] != "." and len(name.encode()) < 130 and name != "CON" for name in names)


def test_the_data_file_is_never_overwritten(cli):
    Path("fit.csv").write_bytes(content := (DATA / "sleepstudy.csv").read_bytes())
    assert cli("fit", "fit.csv", "Reaction ~ Days", "--format", "csv", "--out", ".").status == 2
    assert Path("fit.csv").read_bytes() == content


@pytest.mark.parametrize(
    ("out", "words"),
    [
        ("file", "file is a file, not a folder"),
        ("file/below/out", "file is a file, not a folder"),
        ("dangling", "a link that leads nowhere"),
        ("loop/out", "a link that leads nowhere"),
        ("new/" + "x" * 300, "too long"),
        ("has_folder", "anova.csv is a folder"),
        ("has_file", "plots is a file, not a folder"),
        (".", "would overwrite the data"),
    ],
    ids=lambda value: value[:12],
)
def test_an_unusable_folder_is_refused_before_any_fit(cli, monkeypatch, out, words):
    Path("fit.csv").write_bytes((DATA / "sleepstudy.csv").read_bytes())
    Path("dangling").symlink_to("nowhere")
    Path("loop").symlink_to("loop")
    Path("has_folder/anova.csv").mkdir(parents=True)
    Path("has_file").mkdir()
    for name in ("file", "has_file/plots"):
        Path(name).touch()
    before = sorted(Path().rglob("*"))
    monkeypatch.delattr("lmmcli.cli.task.run_study")
    options = "--format", "csv", "--set", "output.plots=true", "--out", out
    status, _, err = cli("fit", "fit.csv", "Reaction ~ Days", *options)
    assert status == 2 and words in err
    assert sorted(Path().rglob("*")) == before


def test_a_folder_with_a_null_character_is_refused(cli):
    status, _, err = cli(*COMMAND[3:], "--set", r'output.dir="results\01"')
    assert status == 2 and "`output.dir`: A path cannot hold a null character" in err


def test_a_protected_folder_is_refused_before_any_fit(cli, monkeypatch):
    def refuse(*arguments):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(os, "mkdir", refuse)  # permissions do not bind root, who may run these tests
    monkeypatch.delattr("lmmcli.cli.task.run_study")
    status, _, err = cli(*COMMAND[3:], "--out", "out")
    assert status == 2 and "Cannot write to out: Permission denied" in err


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_writes_the_file_that_it_announces(cli, name):
    assert cli(*COMMAND[3:], "--format", name, "--set", "output.plots=false", "--out", "a/../b/c").status == 0
    assert Path("b/c", WRITERS[name].file.format(table="anova")).is_file()


def test_a_closed_pipe_ends_quietly():
    with subprocess.Popen(COMMAND, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def until(condition):
    for _ in range(1200):
        if found := condition():
            return found
        time.sleep(0.05)
    pytest.fail("waited a minute")


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_signals_end_quietly_and_leave_no_workers(tmp_path, number, status):
    arguments = [
        "--jobs",
        "2",
        "--out",
        tmp_path / "out",
        "--set",
        "analyses.confint={method: bootstrap, runs: 100000}",
    ]
    with subprocess.Popen(
        [*COMMAND, *arguments],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:

        def both_workers():
            others = [int(name) for name in os.listdir("/proc") if name.isdigit() and int(name) != process.pid]
            found = [pid for pid in others if session_of(pid) == process.pid]
            return len(found) == 2 and found

        workers = until(both_workers)
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        assert (process.stderr.read().strip(), process.wait()) == (b"", status)
    until(lambda: not any(map(is_running, workers)))
    assert not (tmp_path / "out").exists()


def session_of(pid):
    try:
        return os.getsid(pid)
    except OSError:
        return None
