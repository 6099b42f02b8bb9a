"""Load a spec from a file or a dict, apply what the command line changes, and say where its errors lie."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from lmmcli import limits
from lmmcli.analyses.registry import ANALYSES
from lmmcli.errors import LmmError, SpecError
from lmmcli.spec.convert import convert, schema
from lmmcli.spec.document import Keys, LineError, assign, from_python, locate, parse_yaml
from lmmcli.spec.model import Spec
from lmmcli.spec.tables import analysis_of, require_table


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
        self.folder = self.path.parent if self.path else Path()
        self.data_folder = Path() if overrides.data else self.folder
        self.tree: Any = None
        with self.locating():
            self.tree = _read(given) if isinstance(given, Path) else from_python(given)
            if not isinstance(self.tree, Keys):
                raise SpecError(
                    "A spec is a YAML mapping with at least `data` and `formula`. `lmmcli init DATA` writes one."
                )
        for setting in overrides.settings:
            key, equals, value = setting.partition("=")
            try:
                if not equals or not all(path := key.strip().split(".")) or len(path) > limits.NESTING:
                    raise SpecError("Write it as KEY=VALUE, for example: --set analyses.anova.type=2")
                self.tree = assign(self.tree, path, parse_yaml(value))
            except SpecError as error:
                raise SpecError(f"--set {setting}: {error}") from None
        if overrides.data:
            self.tree = assign(self.tree, ["data", "path"], overrides.data)
        if overrides.responses:
            self.tree = assign(self.tree, ["responses"], from_python(list(overrides.responses)))
        for name in filter(None, map(analysis_of, overrides.tables)):
            analyses = self.tree.get("analyses")
            if not isinstance(analyses, Keys) or analyses.get(name, "false") == "false":
                self.tree = assign(self.tree, ["analyses", name], "true")
        with self.locating():
            self.spec: Spec = convert(self.tree, Spec)
        for name in overrides.tables:
            require_table(name, self.spec.tables())

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Errors inside get the file, the line and the key in front of their message."""
        try:
            yield
        except LmmError as error:
            line, key = (
                (error.line, "") if isinstance(error, LineError) else locate(self.tree, getattr(error, "key", ()))
            )
            parts = ["command line"] if line is None else [str(self.path or ""), f"line {line}" if line else ""]
            place = ", ".join(filter(None, [*parts, key and f"`{key}`"]))
            located = type(error) if not isinstance(error, LineError) else SpecError
            failure = located(f"{place}: {error}" if place else str(error))
            failure.code = error.code
            raise failure from None


def _read(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.SPEC_BYTES + 1)
    except (OSError, ValueError) as error:
        raise SpecError(f"The spec cannot be read: {getattr(error, 'strerror', error)}. Check its path.") from None
    if len(raw) > limits.SPEC_BYTES:
        raise SpecError(
            f"A spec may have {limits.SPEC_BYTES:,} bytes, and this has more. "
            "Is it the data file? For that, use `lmmcli fit`."
        )
    try:
        text = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeError:
        text = raw.decode("cp1252", errors="replace")
    return parse_yaml(text.replace("\u00a0", " "))


def spec_schema() -> dict[str, Any]:
    document: dict[str, Any] = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "lmmcli spec",
        **schema(Spec),
    }
    for name, entry in document["properties"]["analyses"]["anyOf"][0]["properties"].items():
        if name in ANALYSES and ANALYSES[name].plain_options() is None:
            entry["not"] = {"const": True}
    return document | {"required": ["data", "formula"]}
