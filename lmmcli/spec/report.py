"""The spec's key `report`, which shapes the documents that people read. It changes no table of CSV, JSON or Excel."""

from typing import TYPE_CHECKING, Annotated, Literal, get_args

from msgspec import Meta

from lmmcli.analyses.account import Part
from lmmcli.options import Options

if TYPE_CHECKING:
    SectionName = str
else:
    SectionName = Literal[("findings", "warnings", *get_args(Part), "methods")]


class ReportOptions(Options, frozen=True, kw_only=True):
    """The report's title and author, words for the columns, the decimals of estimates, and its sections in order.

    With several results, `details: false` leaves only the overview.
    """

    title: str | None = None
    author: str | None = None
    labels: dict[str, str] = {}
    decimals: Annotated[int, Meta(ge=0, le=12)] | None = None
    sections: tuple[SectionName, ...] | None = None
    details: bool = True
