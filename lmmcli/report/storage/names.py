"""Names of files, from text in the data."""

import re

_UNSAFE = re.compile(r"[^\w()=+,. -]")
_UNSAFE_ENDS = re.compile(r"^[. -]+|[. ]+$")  # these hide a file, look like a flag, or are dropped by Windows
_DEVICES = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9])(\..*)?", re.IGNORECASE)  # of Windows
_MOST_BYTES = 120  # well within the 255 of most file systems


class Names:
    """Turns any text into a file name that is safe on every system and unlike the earlier ones, even ignoring case."""

    def __init__(self) -> None:
        self.taken: set[str] = set()

    def __call__(self, text: str) -> str:
        safe = _safe(text)
        name = safe
        copy = 1
        while name.casefold() in self.taken:
            copy += 1
            name = f"{safe}~{copy}"
        self.taken.add(name.casefold())
        return name


def _safe(text: str) -> str:
    name = _UNSAFE.sub("_", text)
    name = name.encode()[:_MOST_BYTES].decode(errors="ignore")
    name = _UNSAFE_ENDS.sub("_", name) or "_"
    return f"_{name}" if _DEVICES.fullmatch(name) else name
