"""Read a results.json of any release.

A file says which tables its release knows, and by which columns their rows are told apart. So `diff` can tell a table
that came from one that the other release could not write, and it starts without loading any analysis.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from lmmcli.errors import DataError, Notice

SCHEMA_VERSION = 1
RESULTS_FILE = "results.json"

Row = dict[str, Any]


class StoredLayout(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a file records of a table's declaration."""

    keys: tuple[str, ...] = ()
    on_request: tuple[str, ...] = ()


# The files of release 1.0.0 record no layouts. Like those files, this never changes.
_FIRST_LAYOUTS = {
    "fit": StoredLayout(),
    "variables": StoredLayout(("name",)),
    "variance": StoredLayout(("group", "stratum", "term", "term2")),
    "coefficients": StoredLayout(("term",)),
    "step_random": StoredLayout(("group", "term")),
    "step_fixed": StoredLayout(("term",)),
    "anova": StoredLayout(("type", "term", "at")),
    "lsmeans": StoredLayout(("term", "level", "by", "at"), ("letters", "back_estimate", "back_lower", "back_upper")),
    "differences": StoredLayout(("name", "term", "by", "at", "contrast"), ("ratio", "ratio_lower", "ratio_upper")),
    "slices": StoredLayout(("name", "term", "by", "at")),
    "contrasts": StoredLayout(("name",)),
    "ranova": StoredLayout(("group", "term")),
    "variance_f": StoredLayout(("group", "term")),
    "compare": StoredLayout(("name",)),
    "confint": StoredLayout(("group", "stratum", "term", "term2")),
    "simulation": StoredLayout(("test", "alpha")),
    "random_effects": StoredLayout(("group", "stratum", "level", "term")),
    "diagnostics": StoredLayout(("check", "of")),
    "residual_summary": StoredLayout(),
    "residuals": StoredLayout(("row", "stacked")),
    "subjects": StoredLayout(("level",)),
    "matrices": StoredLayout(("matrix", "of", "row", "column")),
    "checks": StoredLayout(("rule",)),
    "response_correlations": StoredLayout(("response", "response2")),
}


class StoredResult(NamedTuple):
    status: str
    warnings: list[Notice]
    tables: dict[str, list[Row]]


class StoredFile(NamedTuple):
    results: dict[str, StoredResult]  # by title, and under "" the tables that span them
    layouts: dict[str, StoredLayout]  # of every table that its release knows
    coding: str


def load_results(path: Path) -> StoredFile:
    """Read a file of stored results, or the one in a folder. Format 1 is the only one."""
    if path.is_dir():
        path = path / RESULTS_FILE
    try:
        document = json.loads(path.read_bytes())
        version = document["schema_version"]
        if version == SCHEMA_VERSION:
            return _stored_file(document)
    except OSError as error:
        raise DataError(
            f"{path} cannot be read: {error.strerror}. Check its path. A run writes it with --format json."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, msgspec.ValidationError):
        raise DataError(
            f"{path} is not a results file of lmmcli. Write one with: lmmcli run SPEC --format json"
        ) from None
    raise DataError(
        f"{path} has results format {version}, and this lmmcli reads format {SCHEMA_VERSION}. Upgrade lmmcli."
    )


def _stored_file(document: dict[str, Any]) -> StoredFile:
    provenance = document.get("provenance", {})
    recorded = provenance.get("layouts")
    layouts = msgspec.convert(recorded, dict[str, StoredLayout]) if recorded else _FIRST_LAYOUTS
    results = {"": StoredResult("ok", [], _tables(document["tables"], layouts))}
    for result in document["results"]:
        levels = [f"{name}={level}" for name, level in sorted(result["by"].items())]
        title = ", ".join([result["response"], *levels])
        warnings = [Notice(str(warning["code"]), warning["message"]) for warning in result.get("warnings", [])]
        results[title] = StoredResult(result["status"], warnings, _tables(result["tables"], layouts))
    return StoredFile(results, layouts, provenance.get("spec", {}).get("coding", "treatment"))


def _tables(tables: dict[str, list[Row]], layouts: dict[str, StoredLayout]) -> dict[str, list[Row]]:
    """Return the tables unchanged. Raise TypeError if a row is no mapping, or has a key that is no plain value."""
    for name, rows in tables.items():
        keys = layouts.get(name, StoredLayout()).keys
        for row in rows:
            if not isinstance(row, dict) or any(isinstance(row.get(key), list | dict) for key in keys):
                raise TypeError(name)
    return tables
