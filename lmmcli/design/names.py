"""The names of cells, which join a level of each factor with colons."""

from collections import Counter
from collections.abc import Sequence


def cell_names(cells: Sequence[tuple[str, ...]]) -> list[str]:
    """Return a different name for each cell. Where two would both be a:b:c, they are "a:b":c and a:"b:c"."""
    names = [":".join(cell) for cell in cells]
    if len(set(names)) == len(names):
        return names
    uses = Counter(names)
    return [name if uses[name] == 1 else ":".join(map(_quoted, cell)) for name, cell in zip(names, cells)]


def _quoted(level: str) -> str:
    return f'"{level}"' if ":" in level else level
