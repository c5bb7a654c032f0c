"""Parses a line or a message of JSON, which may hold several records. A fault in one costs the others nothing."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Any

import msgspec

from ldpstream.readers.columns import Malformed

_DEEPEST = 100
"""In text that Python's parser refused, what is nested deeper than this is dropped."""
_STRING = r'"(?:[^"\\]++|\\.)*+"'
_TOKEN = re.compile(rf'{_STRING}|"|[\[\]{{}}]')
_FIRST_KEY = re.compile(r'\{\s*+("[^"\\]{0,200}")')
_BETWEEN = re.compile(r"[\s,\[\]]*")
_DECODER = json.JSONDecoder(parse_int=lambda digits: int(digits) if len(digits) < 1000 else Decimal(digits))
"""Unlike the usual decoder, it takes integers of thousands of digits, which `int` refuses."""
_OBJECT = msgspec.json.Decoder(dict)


def parse_each(
    texts: Iterable[bytes], otherwise: Callable[[bytes], Iterable[Any]], *, is_utf8: bool = True
) -> tuple[list[dict[str, Any]], list[Malformed]]:
    """Return the objects in some lines or messages, and what was none. Each is parsed by itself.

    Most are one strictly valid object, which msgspec reads several times as fast as Python. The rest go to `otherwise`.
    """
    records, malformed = list[dict[str, Any]](), list[Malformed]()
    for text in texts:
        try:
            if is_utf8:
                records.append(_OBJECT.decode(text))
                continue
        except (ValueError, RecursionError):
            pass
        for each in otherwise(text):
            records.append(each) if isinstance(each, dict) else malformed.append(each)
    return records, malformed


def parse_records(text: str) -> list[dict[str, Any] | Malformed]:
    """Return the objects in a text, whether they stand alone, in an array or one after another, and what is not one."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return list(_one_by_one(_pruned(text))) or [Malformed(text.strip())]
    return [value] if isinstance(value, dict) else as_records(value, text)  # the first case spares a call for each line


def as_records(value: Any, text: str) -> list[dict[str, Any] | Malformed]:
    """Return a decoded object, or the objects in an array, with `text` for anything else."""
    if isinstance(value, dict):
        return [value]
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        return [each if isinstance(each, dict) else Malformed(_text_of(each)) for each in value]
    return [Malformed(text.strip(), max(1, len(value)) if isinstance(value, list) else 1)]


def _text_of(value: Any) -> str:
    return "[…]" if isinstance(value, list) else json.dumps(value, default=str)


def _one_by_one(text: str) -> Iterator[dict[str, Any] | Malformed]:
    """Yield the objects of a text that is not valid JSON as a whole.

    After a fault, go on at the next object that begins with the same key as the first, or right after a closing brace.
    """
    if not text.lstrip().startswith(("{", "[")):
        return
    place = 0
    while (place := _skipped(text, place)) < len(text) and (found := _value_at(text, place)):
        value, place = found
        yield value if isinstance(value, dict) else Malformed(_text_of(value))
    first = _FIRST_KEY.search(text)
    same_key = rf"|(?=\{{\s*{re.escape(first[1])}\s*:)" if first else ""
    for piece in re.split(rf"(?<=\}})\s*(?=\{{){same_key}", text[place:]):
        found = _value_at(piece, 0)
        if found and isinstance(found[0], dict) and _skipped(piece, found[1]) == len(piece):
            yield found[0]
        elif piece.strip():
            yield Malformed(piece.strip())


def _skipped(text: str, place: int) -> int:
    """Return where the next value begins, past white space, commas and the brackets of arrays."""
    gap = _BETWEEN.match(text, place)
    return gap.end() if gap else place


def _value_at(text: str, place: int) -> tuple[Any, int] | None:
    """Return the value that begins at a place and where it ends, or None if it is not valid."""
    try:
        return _DECODER.raw_decode(text, place)
    except (ValueError, RecursionError):
        return None


def _pruned(text: str) -> str:
    """Put an empty list in the place of what is nested too deeply for the parser."""
    kept, start, depth = [], 0, 0
    for token in _TOKEN.finditer(text):
        if token[0] == '"':
            break
        if token[0] in "[{":
            depth += 1
            if depth == _DEEPEST:
                opening = token.start()
        elif token[0] in "]}":
            if depth == _DEEPEST:
                kept += [text[start:opening], "[]"]
                start = token.end()
            depth -= 1
    return "".join([*kept, text[start:]])
