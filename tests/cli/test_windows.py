"""What Windows does differently, simulated on any system from the behaviour that Python and click document."""

import errno
import json
import os
import shutil
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import click
import pytest

from lmmcli.cli import console, paths
from lmmcli.cli.main import execute
from lmmcli.errors import LmmError
from lmmcli.parallel import processes
from lmmcli.parallel.workers import Workers
from lmmcli.report.storage import folder
from lmmcli.report.storage.folder import write_folder

from helpers import DATA

OLD = {"a.csv": b"old a", "b.csv": b"old b", "plots/c.png": b"old c"}


class Overlay:
    """A module with some of its attributes changed, for one importer alone."""

    def __init__(self, module, **changed):
        self.module = module
        vars(self).update(changed)

    def __getattr__(self, name):
        return getattr(self.module, name)


@pytest.fixture
def windows(monkeypatch):
    """A file named in `refusals` can be neither renamed nor replaced, that many times."""
    system = SimpleNamespace(refusals={})
    real = Path.replace

    def replace(source, target):
        for path in (source, target):
            if path.exists() and system.refusals.get(path.name, 0) > 0:
                system.refusals[path.name] -= 1
                raise PermissionError(errno.EACCES, "The process cannot access the file", str(source))
        return real(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr(folder, "time", SimpleNamespace(sleep=lambda seconds: None))
    monkeypatch.setattr(folder, "sys", Overlay(sys, platform="win32"))
    return system


def contents(out):
    files = [path for path in out.rglob("*") if path.is_file() and path.name not in (folder.MANIFEST, folder.LOCK_FILE)]
    return {path.relative_to(out).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def out(windows, tmp_path):
    write_folder(tmp_path, {name: [content] for name, content in OLD.items()})
    return tmp_path


@pytest.mark.parametrize("platform", ["win32", "linux"], ids=["local", "shared"])
@pytest.mark.parametrize("name", ["b.csv", "c.png"], ids=["replaced", "stale"])
def test_a_file_that_is_open_elsewhere_is_named_and_nothing_changes(windows, out, monkeypatch, name, platform):
    monkeypatch.setattr(folder.sys, "platform", platform)
    new = {"a.csv": [b"new"], "d.csv": [b"new"], "b.csv": [b"new"]}
    manifest = (out / folder.MANIFEST).read_bytes()
    windows.refusals[name] = 1000
    with pytest.raises(LmmError, match=f"{name}: it is open in another program"):
        write_folder(out, new)
    assert contents(out) == OLD and (out / folder.MANIFEST).read_bytes() == manifest
    windows.refusals.clear()
    write_folder(out, new)
    assert contents(out) == dict.fromkeys(new, b"new")


def test_a_file_that_is_held_for_a_moment_is_waited_for(windows, out):
    windows.refusals["a.csv"] = 2
    write_folder(out, {"a.csv": [b"new"]})
    assert contents(out) == {"a.csv": b"new"}


def test_overlapping_runs_take_turns(windows, out):
    second = threading.Thread(target=write_folder, args=(out, {"a.csv": [b"second"], "d.csv": [b"second"]}))

    def until_the_second_waits():
        second.start()
        second.join(0.2)
        assert second.is_alive()
        yield b"first"

    write_folder(out, {"e.csv": [b"first"], "a.csv": until_the_second_waits()})
    second.join()
    assert contents(out) == {"a.csv": b"second", "d.csv": b"second"}


def test_a_file_system_without_locks_is_still_written(out, monkeypatch):
    def unsupported(*arguments, **keys):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr("filelock.FileLock.acquire", unsupported)
    write_folder(out, {"a.csv": [b"new"]})
    assert contents(out) == {"a.csv": b"new"}


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs a command line that no shell has expanded. The home folder has the data."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "home").mkdir()
    shutil.copy(DATA / "tvbo.csv", "home")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setattr(click.core, "os", Overlay(os, name="nt"))
    monkeypatch.setattr(paths, "sys", Overlay(sys, platform="win32"))
    monkeypatch.setattr(os.path, "expanduser", lambda path, real=os.path.expanduser: windows_home(path, real))

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["lmmcli", *arguments])
        return execute(), *capfd.readouterr()

    return invoke


def windows_home(path, real):
    """There, Python takes whatever follows ~ for the name of a user, without asking whether there is one."""
    return f"/Users/{path[1:]}" if path.startswith("~ ") else real(path)


def test_a_formula_and_a_glob_of_responses_are_not_expanded(command):
    Path("Flickering notes.txt").touch()
    status, out, _ = command("fit", "~/tv*.csv", "~ TVset", "--response", "Flicker*", "--format", "json")
    assert status == 0
    assert [result["response"] for result in json.loads(out)["results"]] == [
        "Flickeringstationary",
        "Flickeringmovement",
    ]


def test_paths_are_expanded(command):
    for name in ("one.yaml", "two[1].yaml", "two1.yaml"):
        Path(name).write_text("data: none.csv\nformula: Noise ~ TVset")
    assert command("run", "o*.yaml", "two[1].yaml", "--data", "~/tvbo.csv", "--out", "~/out")[0] == 0
    assert {path.parent.name for path in Path("home/out").glob("*/report.txt")} == {"one", "two_1_"}
    status, _, err = command("init", "*.yaml")
    assert status == 2 and "matches 3 paths" in err
    assert "x*.yaml: The spec cannot be read" in command("run", "x*.yaml")[2]


def test_a_closed_pipe_is_an_invalid_argument(monkeypatch, tmp_path):
    def write(content):
        raise OSError(errno.EINVAL, "Invalid argument")

    with (tmp_path / "stdout").open("wb") as file:
        stdout = SimpleNamespace(buffer=SimpleNamespace(write=write), fileno=file.fileno)
        monkeypatch.setattr(console, "sys", Overlay(sys, platform="win32", stdout=stdout))
        with pytest.raises(console.ClosedPipe):
            console.emit_text("x")


def test_no_more_than_63_workers_are_waited_for(monkeypatch):
    class Pipe:
        def send(self, indices):
            self.indices = indices

        def recv(self):
            return list(self.indices)

    def wait(connections):
        if len(connections) > 63:
            raise ValueError(f"need at most 63 handles, got a sequence of length {len(connections)}")
        return connections

    monkeypatch.setattr(processes, "sys", Overlay(sys, platform="win32"))
    monkeypatch.setattr(processes._Pool, "start_worker", lambda pool: Pipe())
    monkeypatch.setattr("multiprocessing.connection.wait", wait)
    assert Workers(128)(abs, 300, 1, "") == list(range(300))


def test_workers_that_are_spawned_and_not_forked_give_the_same_bytes(cli, monkeypatch):
    monkeypatch.setattr(processes, "sys", Overlay(sys, platform="win32"))
    arguments = "fit", DATA / "tvbo.csv", "~ TVset + (1 | Assessor)", "--response", "Flicker*", "--format", "json"
    alone = cli(*arguments, "--jobs", 1)
    assert alone.status == 0 and cli(*arguments, "--jobs", 2) == alone
