"""Tells how text is encoded, where the bytes themselves say so."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NAME_THE_ENCODING = 'Save it as UTF-8, or set input.encoding, such as "cp1252"'


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or that the zero bytes of unmarked UTF-16 do."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = (head[start:512:2].count(0) for start in (0, 1))
    if 0 in head[:2] and max(even, odd) > len(head[:512]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decoded(content: bytes, fallback: str | None = None) -> str:
    """Return text in its marked encoding, or in UTF-8, or else in `fallback`. Raises UnicodeError."""
    try:
        return content.decode(marked_encoding(content) or "utf-8")
    except UnicodeError:
        if fallback is None:
            raise
        return content.decode(fallback)
