"""Linear mixed models from a spec and a table.

`run`, the `Results` that it returns and `LmmError` are the public Python interface. Every submodule is internal.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lmmcli.errors import LmmError
from lmmcli.version import __version__

if TYPE_CHECKING:
    from os import PathLike

    import pandas

    from lmmcli.batch.results import Results

__all__ = ["LmmError", "__version__", "run"]


def run(spec: str | PathLike[str] | dict[str, Any], data: pandas.DataFrame | None = None) -> Results:
    """Run a spec, given as a path or a dict, on its own `data` file or on a DataFrame.

    `.table(name)` of the result is a DataFrame. Nothing is printed or written. A bad spec or bad data raise
    `LmmError`; a fit that fails is a row of `.table("status")`.
    """
    from lmmcli.batch.run import run_in_process  # numpy loads here, so that `lmmcli --help` does without it

    return run_in_process(spec, data)
