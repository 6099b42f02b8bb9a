"""Write a folder of results so that every file in it is whole, whatever interrupts the run.

All new files are first written under temporary names, and renamed only once all are safely on disk. A manifest lists
what lmmcli has written, so that a later run removes those files and no others.
"""

import errno
import json
import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

from lmmcli.errors import LmmError
from lmmcli.report.lock import locked

MANIFEST = ".lmmcli-files"
_TEMPORARY = ".lmmcli-tmp-"


def _stage(folder: Path, number: int, content: Iterable[bytes]) -> Path:
    path = folder / f"{_TEMPORARY}{os.getpid()}-{number}"
    with path.open("xb") as file:
        file.writelines(content)
        file.flush()
        os.fsync(file.fileno())
    return path


def _inside(folder: Path, name: str) -> bool:
    return ".." not in PurePosixPath(name).parts and (folder / name).parent.resolve().is_relative_to(folder.resolve())


def _earlier_files(folder: Path) -> list[str]:
    try:
        names = json.loads((folder / MANIFEST).read_bytes())
        return [name for name in names if isinstance(name, str) and _inside(folder, name)]
    except (OSError, ValueError, TypeError):
        return []


def _remove_temporaries(folder: Path) -> None:
    for path in folder.glob(f"{_TEMPORARY}*"):
        path.unlink(missing_ok=True)


def _is_among(path: Path, others: Iterable[Path]) -> bool:
    return path.exists() and any(path.samefile(other) for other in others)


def write_folder(folder: Path, files: Mapping[str, Iterable[bytes]], inputs: Collection[Path] = ()) -> None:
    """`files` maps paths inside the folder to their content. `inputs` are neither replaced nor removed."""
    try:
        for name in files:
            if _is_among(folder / name, inputs):
                raise LmmError(f"Writing {name} to {folder} would overwrite the data. Choose another --out.")
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            _remove_temporaries(folder)
            try:
                _replace(folder, files, inputs)
            finally:
                _remove_temporaries(folder)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = f"{error.filename} is a file, not a folder" if error.errno == errno.EEXIST else error.strerror or error
        cure = "Free some space, or choose another --out." if full else "Choose another --out."
        raise LmmError(f"Cannot write to {folder}: {cause}. {cure}") from None


def _replace(folder: Path, files: Mapping[str, Iterable[bytes]], inputs: Collection[Path]) -> None:
    stale = [name for name in _earlier_files(folder) if name not in files and not _is_among(folder / name, inputs)]
    staged = {name: _stage(folder, number, content) for number, (name, content) in enumerate(files.items())}
    during, after = (
        _stage(folder, -1 - i, [json.dumps(names).encode()]) for i, names in enumerate(([*files, *stale], [*files]))
    )
    for name in files:
        if not _inside(folder, name) or (folder / name).is_dir():
            raise OSError(f"{name} is a folder, or lies behind a link that leads elsewhere")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    during.replace(folder / MANIFEST)
    for name, path in staged.items():
        path.replace(folder / name)
    current = {name.casefold(): folder / name for name in files}
    for name in stale:
        with suppress(OSError):
            twin = current.get(name.casefold())  # where case is ignored, this may be the file just written
            if not (twin and twin.samefile(folder / name)):
                (folder / name).unlink()
            for parent in PurePosixPath(name).parents[:-1]:
                (folder / parent).rmdir()
    after.replace(folder / MANIFEST)
