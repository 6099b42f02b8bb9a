"""Write a folder of results so that every file in it is whole, whatever interrupts the run.

All new files are first written under temporary names, and renamed only once all are safely on disk. If one rename
fails, the others are undone, and a signal waits for the last of them. A manifest lists what lmmcli has written, so that
a later run removes those files and no others.
"""

import errno
import filecmp
import itertools
import json
import os
import signal
import stat
import sys
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from lmmcli.errors import LmmError
from lmmcli.signals import signals_deferred

LOCK_FILE = ".lmmcli-lock"
MANIFEST = ".lmmcli-files"
_TEMPORARY = ".lmmcli-tmp-"
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ENDING_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")]
_PAUSES = (0.05, 0.15, 0.3, 0.5)  # seconds between attempts: on Windows, a virus scanner holds a new file briefly


def require_usable(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    """Raise what would later stop `write_folder` from writing files of these names, leaving nothing behind."""
    with _explaining(folder):
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        _require_folder(existing)
        _require_free(folder, names, inputs)
        with TemporaryDirectory(prefix=".lmmcli-trial-", dir=existing) as trial:
            for part in folder.absolute().relative_to(existing.absolute()).parts:
                Path(trial, part).mkdir(exist_ok=True)  # the file system may refuse the name


def write_folder(
    folder: Path, files: Mapping[str, Iterable[bytes]], inputs: Collection[Path] = (), spared: Collection[str] = ()
) -> dict[Path, Path]:
    """Write the files into the folder.

    `files` maps paths inside the folder to their content. `inputs` are neither replaced nor removed. An earlier
    run's files stay if their paths start with one of `spared`.

    A file that is in the way, and that lmmcli did not write, is renamed. Returns the new path of each by its old one.
    """
    with _explaining(folder):
        _require_free(folder, files, inputs)
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            _remove_temporaries(folder)
            try:
                return _write(folder, files, inputs, tuple(spared))
            finally:
                _remove_temporaries(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock, so that overlapping runs take turns.

    Where a file system has no locks, each file is still replaced whole.
    """
    from filelock import FileLock

    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):
            held.enter_context(FileLock(folder / LOCK_FILE))
        yield


@contextmanager
def _explaining(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"{error.filename} is a file, not a folder" if error.errno == errno.EEXIST else error.strerror or error
        cure = "Free some space, or choose another --out." if error.errno in _NO_SPACE else "Choose another --out."
        raise LmmError(f"Cannot write to {folder}: {cause}. {cure}") from None


def _require_folder(path: Path) -> None:
    if not path.exists():
        raise OSError(f"{path} is a link that leads nowhere")
    if not path.is_dir():
        raise OSError(f"{path} is a file, not a folder")


def _require_free(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    for name in names:
        if _is_among(folder / name, inputs):
            raise LmmError(f"Writing {name} to {folder} would overwrite the data. Choose another --out.")
        for parent in PurePosixPath(name).parents[:-1]:  # the last is the folder itself
            if os.path.lexists(folder / parent):
                _require_folder(folder / parent)
        if not _is_inside(folder, name) or (folder / name).is_dir():
            raise OSError(f"{name} is a folder, or lies behind a link that leads elsewhere")


def _write(
    folder: Path, files: Mapping[str, Iterable[bytes]], inputs: Collection[Path], spared: tuple[str, ...]
) -> dict[Path, Path]:
    earlier = _earlier_files(folder)
    kept = [*files, *(name for name in earlier if name not in files and name.startswith(spared))]
    is_kept = set(kept).__contains__
    stale = [name for name in earlier if not is_kept(name) and not _is_among(folder / name, inputs)]
    changes = _Changes(folder)
    staged = {name: changes.stage(content) for name, content in files.items()}
    # After a kill between the two manifests, the next run still knows every file that may be there.
    interim_manifest = changes.stage([json.dumps([*kept, *stale]).encode()])
    final_manifest = changes.stage([json.dumps(kept).encode()])
    for name in files:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    backups = {path: _backup_path(path) for path in _foreign_files(folder, staged, earlier)}
    with signals_deferred(_ENDING_SIGNALS):
        try:
            for path, backup in backups.items():  # before any manifest lists them
                changes.move(path, backup)
            changes.put(interim_manifest, folder / MANIFEST)
            for name in stale:  # first, since where case is ignored one of them may have the name of a new file
                changes.remove(folder / name)
            for name, temporary in staged.items():
                changes.put(temporary, folder / name)
            changes.put(final_manifest, folder / MANIFEST)
        except BaseException:
            changes.undo()
            raise
        for name in stale:
            _remove_empty_parents(folder, name)
        _remove_temporaries(folder)
    return backups


def _foreign_files(folder: Path, staged: Mapping[str, Path], earlier: list[str]) -> Iterator[Path]:
    """Yield the files that the staged ones would replace with other content, and that the manifest does not list."""
    listed = defaultdict(list)  # some file systems ignore case
    for name in earlier:
        listed[name.casefold()].append(folder / name)
    for name, temporary in staged.items():
        path = folder / name
        is_foreign = path.is_file() and not _is_among(path, listed[name.casefold()])
        if is_foreign and not _has_same_content(path, temporary):
            yield path


def _has_same_content(one: Path, other: Path) -> bool:
    try:
        return filecmp.cmp(one, other, shallow=False)
    except OSError:  # a file that cannot be read can still be renamed
        return False


def _backup_path(path: Path) -> Path:
    backup = path.with_name(f"{path.name}.bak")
    copy = 1
    while os.path.lexists(backup):
        copy += 1
        backup = path.with_name(f"{path.name}.{copy}.bak")
    return backup


class _Changes:
    """Renames that can be undone. The old files wait under temporary names."""

    def __init__(self, folder: Path) -> None:
        self._temporaries = (folder / f"{_TEMPORARY}{os.getpid()}-{number}" for number in itertools.count())
        self._done: list[tuple[Path, Path | None]] = []  # each path, and where its old file waits, if it had one

    def stage(self, content: Iterable[bytes]) -> Path:
        path = next(self._temporaries)
        with path.open("xb") as file:
            file.writelines(content)
            file.flush()
            os.fsync(file.fileno())
        return path

    def put(self, temporary: Path, path: Path) -> None:
        if not os.path.lexists(path):
            self._done.append((path, None))
        elif not self._keep_by_link(path):
            self.remove(path)
        _rename(temporary, path, shown=path)

    def _keep_by_link(self, path: Path) -> bool:
        """Keep the old file by a second link, which never leaves its name empty. Return whether that succeeded."""
        if sys.platform == "win32":  # there the link could not be removed while another program holds the file
            return False
        old = next(self._temporaries)
        try:
            os.link(path, old, follow_symlinks=False)
        except (OSError, NotImplementedError):
            return False
        self._done.append((path, old))
        return True

    def remove(self, path: Path) -> None:
        if path.is_file() or path.is_symlink():
            self.move(path, next(self._temporaries))

    def move(self, path: Path, target: Path) -> None:
        self._done.append((path, target))
        _rename(path, target, shown=path)

    def undo(self) -> None:
        for path, old in reversed(self._done):
            with suppress(OSError):  # the last change may be the one that failed
                if old is None:
                    path.unlink()
                else:
                    old.replace(path)


def _rename(source: Path, target: Path, shown: Path) -> None:
    """Replace `target` by `source`, trying again after a pause on Windows.

    Windows refuses this for a file that another program has open, and so does a folder that it shares.
    """
    pauses = list(_PAUSES) if sys.platform == "win32" else []
    while True:
        try:
            source.replace(target)
            return
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
            if not pauses:
                raise LmmError(
                    f"Cannot replace {shown}: it is open in another program, or protected. No file was changed. "
                    "Close it and run again, or choose another --out."
                ) from None
        time.sleep(pauses.pop(0))


def _is_inside(folder: Path, name: str) -> bool:
    return ".." not in PurePosixPath(name).parts and (folder / name).parent.resolve().is_relative_to(folder.resolve())


def _is_among(path: Path, others: Iterable[Path]) -> bool:
    return path.exists() and any(other.exists() and path.samefile(other) for other in others)


def _earlier_files(folder: Path) -> list[str]:
    try:
        names = json.loads((folder / MANIFEST).read_bytes())
        return [name for name in names if isinstance(name, str) and _is_inside(folder, name)]
    except (OSError, ValueError, TypeError):
        return []


def _remove_temporaries(folder: Path) -> None:
    """Remove the folder's temporary files. One that cannot go yet is left to the next run."""
    for path in folder.glob(f"{_TEMPORARY}*"):
        with suppress(OSError):
            if sys.platform == "win32" and not path.is_symlink():
                path.chmod(stat.S_IWRITE)  # or an old file that was read-only could not be removed
            path.unlink()


def _remove_empty_parents(folder: Path, name: str) -> None:
    with suppress(OSError):  # at the first that is not empty
        for parent in PurePosixPath(name).parents[:-1]:  # the last is the folder itself
            (folder / parent).rmdir()
