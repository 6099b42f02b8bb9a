"""The results as a Python user meets them."""

from collections.abc import Iterator, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

from lmmcli.batch import results as batch
from lmmcli.batch.run import run_in_process
from lmmcli.errors import listing
from lmmcli.report.contents import Report

if TYPE_CHECKING:
    import pandas


class _Tables(Mapping[str, "pandas.DataFrame"]):
    """Each DataFrame is made when it is asked for, since some tables have millions of rows."""

    def __init__(self, results: batch.Results) -> None:
        self._results = results
        self._names = results.table_names()

    def __getitem__(self, name: str) -> "pandas.DataFrame":
        if name not in self:
            raise KeyError(f"There is no table {name!r}. The tables are: {', '.join(self._names)}.")
        return self._results.table(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<tables: {', '.join(self._names)}>"

    def _ipython_key_completions_(self) -> list[str]:
        return self._names


class Results(batch.Results):
    """What `fit` and `run` return. `table` and `tables` are its public interface.

    `print` gives the text report, and a notebook shows the HTML report without its plots.
    """

    @property
    def tables(self) -> Mapping[str, "pandas.DataFrame"]:
        """Every table as a DataFrame, by its name."""
        return _Tables(self)

    def __repr__(self) -> str:
        formula = " ".join(self.spec.formula.split())
        n_warnings = sum(len(result.warnings) for result in self.results)
        counts = f"results: {len(self.results):,}, failed: {self.n_failed:,}, warnings: {n_warnings:,}"
        names = self.table_names()
        return f"<lmmcli.Results of {formula}; {counts}; tables: {listing(names, len(names))}>"

    def __str__(self) -> str:
        from lmmcli.report.writers.text import plain_text

        return plain_text(Report(self, only=(), pictures=[]))

    def _repr_html_(self) -> str:
        from lmmcli.report.writers.html import fragment

        return fragment(Report(self, only=(), pictures=[]))


def run_spec(spec: str | PathLike[str] | Mapping[str, Any], data: Any) -> Results:
    found = run_in_process(spec, data)
    return Results(**vars(found))
