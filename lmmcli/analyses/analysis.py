"""What an analysis declares about itself."""

from collections.abc import Callable, Sequence
from types import UnionType
from typing import Any, NamedTuple, Protocol, get_args, get_origin

from msgspec import structs

from lmmcli.analyses.account import Account, Part, Run
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.requests import ColumnUse, FileUse
from lmmcli.errors import Notice
from lmmcli.formula.syntax import Node
from lmmcli.models.candidate import Candidate, Settings
from lmmcli.models.needs import Need
from lmmcli.tables import Declaration, Tables


class Finished(Protocol):
    """One result, after all its analyses."""

    @property
    def response(self) -> str: ...

    @property
    def where(self) -> str | None:
        """Its `by` group."""

    @property
    def error(self) -> Notice | None: ...

    @property
    def warnings(self) -> list[Notice]: ...

    @property
    def tables(self) -> Tables: ...


class Analysis(NamedTuple):
    options: Any  # the type of its key's value
    run: Callable[[Context, Any], Tables]
    tables: tuple[Declaration, ...]  # those that `run` returns, and then those of `across_results`
    validate: Callable[[Outline, Any], None] | None = None  # raises SpecError, before anything is fitted
    # What it needs of the fit, or a function from its options to that. `needs.py` acts on it.
    needs: Need | Callable[[Any], Need] = Need.ONE_FIT
    part: Part = "further"  # its section of a report
    account: Callable[[Run, Any], Account] | None = None  # without one, a report shows its tables as they are
    columns: Callable[[Any], list[ColumnUse]] | None = None  # that its options name; a row needs a value in each
    files: Callable[[Any], list[FileUse]] | None = None  # that its options name; `Outline.files` then has them
    # The other models that its options name, given the spec's model and left side. Their columns are needed too.
    alternatives: Callable[[Any, Candidate, Node | None], list[Candidate]] | None = None
    configure: Callable[[Context, Any], None] | None = None  # what it sets for all analyses, before any runs
    completed: Callable[[Any, Settings], Any] | None = None  # its options, with the defaults that the spec settles
    selects: bool = False  # it runs before the summary, and may adopt another model
    across_results: Callable[[Sequence[Finished], Any], Tables] | None = None  # its tables that span all results
    when_true: Any = None  # the options that `true` stands for, if those are not the defaults

    def needs_with(self, options: Any) -> Need:
        return self.needs if isinstance(self.needs, Need) else self.needs(options)

    def plain_options(self) -> Any:
        """Return what `true` stands for, or None if some option has no default."""
        if self.when_true is not None:
            return self.when_true
        if get_origin(self._request) is dict or self.required_options():
            return None
        return (self._request(),) if get_origin(self.options) is tuple else self._request()

    def required_options(self) -> list[str]:
        fields = () if get_origin(self._request) is dict else structs.fields(self._request)
        return [field.name for field in fields if field.required]

    @property
    def _request(self) -> Any:
        """The type of one request, of which its key may take several."""
        is_one_or_more = get_origin(self.options) in (tuple, UnionType)
        return get_args(self.options)[0] if is_one_or_more else self.options
