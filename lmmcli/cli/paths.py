"""Expand ~ and wildcards in the arguments that are paths, since the shells of Windows do not.

click would do that to every argument, and so take the ~ of a formula for a home folder and the glob of --response for
names of files. These functions are click's callbacks for the arguments where it is right.
"""

import glob
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import click


def expand_many(context: click.Context, parameter: click.Parameter, texts: Sequence[str]) -> list[Path]:
    return [Path(match) for text in texts for match in _matches(text)]


def expand_one(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    if text is None:
        return None
    matches = _matches(text)
    if len(matches) > 1:
        raise click.BadParameter(f"{text} matches {len(matches):,} paths. Name one.")
    return matches[0]


def expand_folder(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    """Expand the home folder in a path, but no wildcards.

    A folder that is yet to be made must not be taken for another that it matches.
    """
    return None if text is None else _with_home(text)


def _with_home(text: str) -> str:
    if sys.platform != "win32" or os.path.exists(text):
        return text
    return os.path.expandvars(os.path.expanduser(text))


def _matches(text: str) -> list[str]:
    """Return the paths that an argument stands for, expanding wildcards on Windows.

    A pattern that matches nothing stays as it is, so that the error can name it.
    """
    path = _with_home(text)
    if sys.platform != "win32" or os.path.exists(path):
        return [path]
    return sorted(glob.glob(path, recursive=True)) or [path]
