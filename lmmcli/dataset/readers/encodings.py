"""Find the encoding of a text."""

import codecs
import re
import unicodedata

from lmmcli.errors import DataError, SpecError


def as_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text in UTF-8, with invisible characters made plain, and the name of the encoding that it had."""
    if encoding is None and raw.isascii() and b"\0" not in raw:
        return raw, "UTF-8"
    for name in [encoding] if encoding else _likely_encodings(raw):
        try:
            text = raw.decode(name)
            if "\0" not in text:
                text = re.sub("[\ufeff\u200b]", "", re.sub("[\u00a0\u202f]", " ", text))
                return unicodedata.normalize("NFC", text).encode(), name
        except LookupError:
            raise SpecError(
                f"There is no encoding '{name}'. Try utf-8, utf-16 or cp1252.", "data", "encoding"
            ) from None
        except ValueError:
            continue
    raise DataError(
        f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. "
        "Save it as CSV in UTF-8, or name its encoding under `data.encoding`."
    )


def _likely_encodings(raw: bytes) -> list[str]:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["UTF-16"]
    if b"\0" in raw[:100]:
        return ["UTF-16-LE" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "UTF-16-BE"]
    return ["UTF-8", "Windows-1252"]
