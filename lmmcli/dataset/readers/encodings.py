"""Find the encoding of a text, and say where that is a guess."""

import re
import unicodedata
from collections.abc import Collection

from lmmcli.errors import DataError, Notice

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
_WESTERN = "Windows-1252"
_CYRILLIC = "Windows-1251"
# Nothing in a file tells these from Windows-1252, unless a column that the spec names shows up in one of them.
_OTHER_CODE_PAGES = (_CYRILLIC, "Windows-1250", "Windows-1253", "Windows-1254", "cp932", "GBK", "cp949", "mac-roman")
_SAMPLE_BYTES = 400_000
_SHARE_OF_ZEROS = 0.05  # of bytes: UTF-16 has more in its digits and delimiters alone, and so has a binary file

# Signs that Windows-1252 is the wrong reading. Western words have an accent here and there, and no symbols inside.
_WORD_OF_ANOTHER_SCRIPT = rb"(?<![A-Za-z\x80-\xff])[\x80-\x9f\xa1-\xff]{3,}(?![A-Za-z])"
_SYMBOL_IN_A_WORD = rb"[A-Za-z][\x82-\x84\x86-\x89\x8b\x9b\xa3\xa5\xb3\xb9\xbe\xbf][a-z]|[a-z][\x8a\x8c\x8e\x9f]"
_UTF8_LETTER = rb"\xc3[\x80-\xbf]"
# Over two thirds of Russian text is these twelve letters, and little over a third of any other bytes.
_COMMON_CYRILLIC = "\u043e\u0435\u0430\u0438\u043d\u0442\u0441\u0440\u0432\u043b\u043a\u043f"
_SHARE_OF_COMMON_CYRILLIC = 0.55


def as_utf8(raw: bytes, encoding: str | None, wanted: Collection[str]) -> tuple[bytes, str, list[Notice]]:
    """Return the text in UTF-8, the encoding that it had, and any doubt about that.

    Invisible characters are made plain.
    """
    if encoding is None and raw.isascii() and b"\0" not in raw:
        return raw, "UTF-8", []
    name, notices = (encoding, []) if encoding else guess_encoding(raw, wanted)
    text = _decoded(raw, name)
    if text and 0 < text.count("\0") <= _SHARE_OF_ZEROS * len(text) and "\1" not in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"Line {line} has a zero byte, which is not text. Remove it, or export the file again.")
    if text is None or "\0" in text:
        raise DataError(
            f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. "
            "Save it as CSV in UTF-8, or name its encoding under `data.encoding`."
        )
    return plain_text(text).encode(errors="replace"), name, notices


def plain_text(text: str) -> str:
    """Return the text without the differences that cannot be seen: kinds of space, and two ways to store an accent."""
    if text.isascii():
        return text
    text = re.sub("[\u00a0\u202f]", " ", text)
    text = re.sub("[\ufeff\u200b]", "", text)
    return unicodedata.normalize("NFC", text)


def decode_field(field: bytes, encoding: str | None) -> str:
    """Return a padded field of a binary file.

    Its encoding may have been guessed from other fields, or not be known yet.
    """
    field = field.strip(b" \0")
    text = _decoded(field, encoding or "UTF-8")
    if text is None:
        text = field.decode(_WESTERN, errors="backslashreplace")
    return plain_text(text).strip()


def _decoded(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except ValueError:
        return None


def guess_encoding(raw: bytes, wanted: Collection[str]) -> tuple[str, list[Notice]]:
    """Return the kind of Unicode that the bytes are in, or else the likeliest code page, and any doubt about that."""
    import chardet

    # Given further code pages to choose from, chardet misreads some Western files.
    found = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=[*_UNICODE, "ascii", _WESTERN])["encoding"]
    name = (found or _WESTERN).upper()
    if name.lower() in _UNICODE or name == "ASCII":
        return "UTF-8" if name in ("UTF-8-SIG", "ASCII") else name, []
    return _code_page(raw, wanted)


def _code_page(raw: bytes, wanted: Collection[str]) -> tuple[str, list[Notice]]:
    foreign_names = [name for name in wanted if not name.isascii()]

    def names_found(encoding: str) -> int:
        start = raw[:_SAMPLE_BYTES].decode(encoding, errors="replace").casefold()
        return sum(1 for name in foreign_names if name in start)

    if foreign_names:
        best = max((_WESTERN, *_OTHER_CODE_PAGES), key=names_found)
        if names_found(best):
            return best, []
    words = re.findall(_WORD_OF_ANOTHER_SCRIPT, raw[:_SAMPLE_BYTES])
    sign = re.search(b"|".join([_WORD_OF_ANOTHER_SCRIPT, _SYMBOL_IN_A_WORD, _UTF8_LETTER]), raw[:_SAMPLE_BYTES])
    if sign is None:
        return _WESTERN, []
    encoding = _CYRILLIC if _looks_cyrillic(set(words)) else _WESTERN
    message = (
        f"The file is not in UTF-8, and was read as {encoding}, which gives text such as "
        f"'{_word_around(raw, sign).decode(encoding, errors='replace')}'. If that is garbled, name the right encoding "
        "under `data.encoding`, such as cp1250, cp1251, cp1253, cp932, gbk or mac-roman; if not, name this one."
    )
    return encoding, [Notice("suspicious_encoding", message)]


def _looks_cyrillic(words: set[bytes]) -> bool:
    letters = b"".join(words).decode(_CYRILLIC, errors="replace").casefold()
    common = sum(1 for letter in letters if letter in _COMMON_CYRILLIC)
    return common > _SHARE_OF_COMMON_CYRILLIC * len(letters)


def _word_around(raw: bytes, found: re.Match[bytes]) -> bytes:
    reach = 20  # bytes on each side
    before = re.split(rb"[^A-Za-z\x80-\xff]", raw[max(found.start() - reach, 0) : found.start()])[-1]
    after = re.split(rb"[^A-Za-z\x80-\xff]", raw[found.start() : found.start() + reach])[0]
    return before + after
