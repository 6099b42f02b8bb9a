"""What Windows does differently, simulated on any system from the behaviour that Python and click document."""

import errno
import os
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from lmmcli.errors import LmmError
from lmmcli.report import folder, lock
from lmmcli.report.folder import write_folder

OLD = {"a.csv": b"old a", "b.csv": b"old b", "plots/c.png": b"old c"}


class Overlay:
    """A module with some of its attributes changed, for one importer alone."""

    def __init__(self, module, **changed):
        self.module = module
        vars(self).update(changed)

    def __getattr__(self, name):
        return getattr(self.module, name)


class Msvcrt:
    """Locks a file for one descriptor at a time, and answers any other with EACCES."""

    LK_UNLCK, LK_NBLCK = 0, 2

    def __init__(self):
        self.holders = {}
        self.refused = threading.Event()

    def locking(self, descriptor, mode, n_bytes):
        file = os.fstat(descriptor).st_ino
        if mode == self.LK_UNLCK:
            del self.holders[file]
        elif self.holders.setdefault(file, descriptor) != descriptor:
            self.refused.set()
            raise OSError(errno.EACCES, "Permission denied")


@pytest.fixture
def windows(monkeypatch):
    """A file named in `refusals` can be neither renamed nor replaced, that many times."""
    system = SimpleNamespace(refusals={}, msvcrt=Msvcrt())
    real = Path.replace

    def replace(source, target):
        for path in (source, target):
            if path.exists() and system.refusals.get(path.name, 0) > 0:
                system.refusals[path.name] -= 1
                raise PermissionError(errno.EACCES, "The process cannot access the file", str(source))
        return real(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setitem(sys.modules, "msvcrt", system.msvcrt)
    monkeypatch.setattr(folder, "time", SimpleNamespace(sleep=lambda seconds: None))
    for module in (folder, lock):
        monkeypatch.setattr(module, "sys", Overlay(sys, platform="win32"))
    return system


def contents(out):
    files = [path for path in out.rglob("*") if path.is_file() and path.name not in (folder.MANIFEST, lock.LOCK_FILE)]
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
        assert windows.msvcrt.refused.wait(60)
        yield b"first"

    write_folder(out, {"e.csv": [b"first"], "a.csv": until_the_second_waits()})
    second.join()
    assert contents(out) == {"a.csv": b"second", "d.csv": b"second"} and not windows.msvcrt.holders


def test_a_file_system_without_locks_is_still_written(windows, out):
    def unsupported(*arguments):
        raise OSError(errno.EINVAL, "Invalid argument")

    windows.msvcrt.locking = unsupported
    write_folder(out, {"a.csv": [b"new"]})
    assert contents(out) == {"a.csv": b"new"}
