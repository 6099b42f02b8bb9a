"""`lmmcli example`: the specs and data that ship with the package."""

import re
from pathlib import Path

from lmmcli.errors import LmmError, suggestion

_PACKAGE = Path(__file__).resolve().parent.parent
ROOT = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent  # in a wheel, or in a checkout


def _specs() -> dict[str, str]:
    """Return the text of each example spec, by name. Its first line is a comment that describes it."""
    paths = sorted((ROOT / "specs").glob("*.yaml"), key=lambda path: path.stem)
    return {path.stem: path.read_text(encoding="utf-8") for path in paths}


def list_examples() -> str:
    specs = _specs()
    width = max(map(len, specs)) + 2
    lines = [name.ljust(width) + text.splitlines()[0].lstrip("# ") for name, text in specs.items()]
    return "\n".join([*lines, "", "Copy one, with its data: lmmcli example NAME --out DIR"])


def copy_example(name: str, folder: Path) -> str:
    """Copy an example's spec and data into the folder, and return a message that says so.

    A file that is there already and differs is never overwritten.
    """
    specs = _specs()
    if name not in specs:
        raise LmmError(f"There is no example '{name}'. {suggestion(name, specs, 'examples')}")
    names = list(dict.fromkeys([name, *re.findall(r"\b(\w+)\.yaml", specs[name])]))  # it may go with others
    patterns = [pattern for one in names for pattern in re.findall(r"\.\./data/([\w./*]+)", specs[one])]
    data = [path for pattern in patterns for path in sorted((ROOT / "data").glob(pattern))]
    files = {folder / path.relative_to(ROOT / "data"): path.read_bytes() for path in data}
    files |= {folder / f"{one}.yaml": specs[one].replace("../data/", "").encode() for one in names}
    try:
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise LmmError(f"{path} exists and differs from the example. Remove it, or choose another --out.")
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise LmmError(f"Cannot write to {folder}: {error.strerror}. Choose another --out.") from None
    return f"Wrote {' and '.join(map(str, files))}. Run it with: lmmcli run {folder / name}.yaml"
