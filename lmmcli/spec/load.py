"""Load a spec from a file or a dict, apply what the command line changes, and say where its errors lie."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from lmmcli import limits
from lmmcli.errors import LmmError, SpecError
from lmmcli.spec.convert import convert
from lmmcli.spec.document import LineError, parse_yaml, read_yaml
from lmmcli.spec.model import Spec
from lmmcli.spec.tables import analysis_of, require_table
from lmmcli.spec.tree import Keys, assign, from_python, locate


class Overrides(NamedTuple):
    settings: Sequence[str] = ()  # KEY=VALUE
    data: str | None = None  # relative to the working directory; - is standard input
    responses: Sequence[str] = ()
    tables: Sequence[str] = ()  # their analyses are turned on


class Source:
    """A spec with its origin."""

    def __init__(self, given: Path | Mapping[str, Any], overrides: Overrides | None = None) -> None:
        overrides = overrides or Overrides()
        self.path = given if isinstance(given, Path) else None
        self.folder = self.path.parent if self.path else Path()  # that the spec's paths are relative to
        self.data_folder = Path() if overrides.data else self.folder
        self.tree: Any = None
        with self.locating():
            self.tree = read_yaml(given) if isinstance(given, Path) else from_python(given)
            if not isinstance(self.tree, Keys):
                raise SpecError(
                    "A spec is a YAML mapping with at least `data` and `formula`. `lmmcli init DATA` writes one."
                )
        self.tree = _overridden(self.tree, overrides)
        with self.locating():
            self.spec: Spec = convert(self.tree, Spec)
        for name in overrides.tables:
            require_table(name, self.spec.tables())

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Put the file, the line and the key in front of the message of any error inside the block."""
        try:
            yield
        except LmmError as error:
            place = self._place(error)
            kind = SpecError if isinstance(error, LineError) else type(error)
            failure = kind(f"{place}: {error}" if place else str(error))
            failure.code = error.code
            raise failure from None

    def _place(self, error: LmmError) -> str:
        line, key = locate(self.tree, getattr(error, "key", ()))
        if isinstance(error, LineError):
            line = error.line
        parts = []
        if line is None:
            parts.append("command line")
        elif self.path:
            parts.append(str(self.path))
        if line:
            parts.append(f"line {line}")
        if key:
            parts.append(f"`{key}`")
        return ", ".join(parts)


def _overridden(tree: Keys, overrides: Overrides) -> Keys:
    for setting in overrides.settings:
        try:
            tree = _with_setting(tree, setting)
        except SpecError as error:
            raise SpecError(f"--set {setting}: {error}") from None
    if overrides.data:
        tree = assign(tree, ["data", "path"], overrides.data)
    if overrides.responses:
        tree = assign(tree, ["responses"], from_python(list(overrides.responses)))
    for table in overrides.tables:
        analysis = analysis_of(table)
        if analysis and not _is_turned_on(tree, analysis):
            tree = assign(tree, ["analyses", analysis], "true")
    return tree


def _with_setting(tree: Keys, setting: str) -> Keys:
    key, equals, value = setting.partition("=")
    path = key.strip().split(".")
    if not equals or "" in path or len(path) > limits.NESTING:
        raise SpecError("Write it as KEY=VALUE, for example: --set analyses.anova.type=2")
    return assign(tree, path, parse_yaml(value))


def _is_turned_on(tree: Keys, analysis: str) -> bool:
    analyses = tree.get("analyses")
    return isinstance(analyses, Keys) and analyses.get(analysis, "false") != "false"
