"""Linear mixed models from a spec and a table.

`fit`, `run`, their `Results` and `LmmError` are the public Python interface. Every submodule is internal.
"""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any

from lmmcli.errors import LmmError
from lmmcli.version import __version__

if TYPE_CHECKING:
    import pandas

    from lmmcli.api import Results

__all__ = ["LmmError", "Results", "__version__", "fit", "run"]


def run(spec: str | PathLike[str] | dict[str, Any], data: pandas.DataFrame | None = None) -> Results:
    """Run a spec, given as a path or a dict, on its own `data` file or on a DataFrame.

    `.table(name)` of the result is a DataFrame. Nothing is printed or written. A bad spec or bad data raise
    `LmmError`; a fit that fails is a row of `.table("status")`.
    """
    from lmmcli.api import run_spec  # numpy loads here, so that `lmmcli --help` does without it

    return run_spec(spec, data)


def fit(data: str | PathLike[str] | dict[str, Any] | pandas.DataFrame, formula: str, **keys: Any) -> Results:
    """Fit a formula to a DataFrame or a file. `keys` are any other keys of a spec, such as ddf="kenward-roger"."""
    if isinstance(data, str | PathLike | dict):
        return run({"data": data, "formula": formula, **keys})
    return run({"formula": formula, **keys}, data)


def __getattr__(name: str) -> Any:
    if name == "Results":  # on first use, for the same reason
        from lmmcli.api import Results

        return Results
    raise AttributeError(f"module 'lmmcli' has no attribute '{name}'")
