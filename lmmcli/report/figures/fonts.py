"""Installed fonts for the characters that matplotlib's own font lacks, as those of Chinese and Japanese."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from matplotlib import font_manager

from lmmcli.errors import printable

_USUAL = "DejaVu Sans"
_BOXES = "Last Resort"  # this font has every character, each as a box
_REGULAR = 400


class Fonts(NamedTuple):
    families: list[str]  # matplotlib takes each character from the first that has it
    missing: str  # the characters that none has


def fonts_for(texts: Iterable[str]) -> Fonts:
    missing = {ord(character) for text in texts for character in printable(text) if not character.isascii()}
    families = [_USUAL]
    if missing:
        missing -= _characters(_USUAL)
    while missing:
        best = max(_installed(), key=lambda family: len(missing & _characters(family)))
        if not missing & _characters(best):
            break
        families.append(best)
        missing -= _characters(best)
    return Fonts(families, "".join(map(chr, sorted(missing))))


@cache
def _installed() -> list[str]:
    """Return the names of the installed upright fonts, sorted so that the choice among equals is repeatable.

    The system is searched too, since matplotlib's own list may be older than a font.
    """
    manager = font_manager.fontManager
    for path in sorted(set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):  # it cannot be read, or holds only bitmaps
            manager.addfont(path)
    upright = [font for font in manager.ttflist if font.style == "normal" and not font.name.startswith(_BOXES)]
    return sorted({font.name for font in upright}, key=lambda name: ("Sans" not in name and "Gothic" not in name, name))


@cache
def _characters(family: str) -> frozenset[int]:
    properties = font_manager.FontProperties(family=[family], weight=_REGULAR)
    try:
        path = font_manager.findfont(properties, fallback_to_default=False)
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError, ValueError):
        return frozenset()
