"""The text report on a terminal: styled by rich, which honours NO_COLOR, and fitted to the width."""

from rich.console import Console
from rich.segment import Segment, Segments
from rich.style import Style

from lmmcli.report.contents import Report
from lmmcli.report.writers.text import Role, report_lines

_STYLES: dict[Role, Style] = {
    "title": Style(bold=True),
    "section": Style(bold=True, color="cyan"),
    "caption": Style(bold=True),
    "header": Style(italic=True),
    "marked": Style(bold=True, color="green"),
    "note": Style(dim=True),
    "reference": Style(dim=True),
    "warning": Style(color="yellow"),
    "failure": Style(bold=True, color="red"),
}


def styled(report: Report) -> str:
    """Return the report with a terminal's styles. The lines go to rich as segments, in which it reads no markup."""
    console = Console()
    is_plain = console.no_color or console.legacy_windows  # the latter would show the codes
    segments = []
    for line in report_lines(report, console.width):
        segments += [Segment(line.text, None if is_plain else _STYLES.get(line.role)), Segment.line()]
    with console.capture() as capture:
        console.print(Segments(segments), crop=False)
    return capture.get().rstrip("\n") + "\n"
