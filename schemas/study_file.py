"""Reads study files, and explains what is wrong with one."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sized
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.listed_values import WrittenNumber
from ldpstream.schemas.alerts import AlertKeys
from ldpstream.schemas.amendments import AmendmentKeys, FocusKeys
from ldpstream.schemas.statistic_keys import MetricKeys, WhereKeys
from ldpstream.schemas.study import Input, Study
from ldpstream.schemas.text import NAME_THE_ENCODING, decoded

_LARGEST_FILE = 256 << 20
_REPEATED = {"metrics": "metric", "focus": "focus", "amendments": "amendment", "alerts": "alert"}
_REASONS = {
    "too_long": "has {actual_length} entries, and the limit is {max_length}",
    "too_short": "should have at least {min_length} in its list",
    "string_too_short": "should not be empty",
    "string_type": "should be text in quotes",
    "tuple_type": "should be a list, in square brackets",
    "dict_type": "should be a table, such as {{ column = [...] }}",
    "bool_type": "should be true or false",
    "int_type": "should be a whole number",
    "float_type": "should be a number",
    "greater_than": "should be above {gt:g}",
    "greater_than_equal": "should be at least {ge:,.15g}",
    "less_than": "should be below {lt:g}",
    "less_than_equal": "should be at most {le:,.15g}",
}
"""What is said in the place of pydantic's own words, by its name for the fault."""
_PATTERNS = {
    "name": "should have 1 to 64 characters, on one line",
    "separator": "should have 1 to 8 characters, with no quote mark or line break",
}


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study from a TOML file. Raises `InputError` if it is wrong."""
    try:
        keys = tomllib.loads(re.sub(r"\r\n?", "\n", _text(Path(path), "study file")), parse_float=WrittenNumber.parse)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"The study file {path} is not valid TOML: {error}.") from None
    try:
        return _validated(keys, Path(path).parent)
    except InputError as error:
        raise InputError(f"In {path}:\n{error}") from None


def as_study(study: Study | str | os.PathLike[str]) -> Study:
    """Return a study that was given as itself, or as its file."""
    return study if isinstance(study, Study) else load_study(study)


def parse_study(keys: Mapping[str, Any]) -> Study:
    """Make a study from nested dictionaries laid out like the file. Raises `InputError` if it is wrong."""
    return _validated(keys, Path())


def parse_input(keys: Mapping[str, Any]) -> Input:
    """Make [input] alone."""
    try:
        return Input.model_validate(keys)
    except ValidationError as error:
        raise InputError("\n".join(_explain(problem) for problem in error.errors())) from None


def _validated(keys: Mapping[str, Any], folder: Path) -> Study:
    """Check a study's keys, once each dictionary that names a file in `folder` has been replaced by its items."""

    def with_items(statistic: Any) -> Any:
        if not (isinstance(statistic, Mapping) and isinstance(name := statistic.get("dictionary"), str | os.PathLike)):
            return statistic
        given = keys.get("input")
        encoding = given.get("encoding") if isinstance(given, Mapping) else None
        fallback = encoding if isinstance(encoding, str) and _is_encoding(encoding) else None
        lines = re.split(r"\r\n?|\n", _text(folder / name, "dictionary", fallback))
        return {**statistic, "dictionary": list(map(_unquoted, lines))}

    def with_dictionaries(part: Any) -> Any:
        has_metrics = isinstance(part, Mapping) and isinstance(part.get("metrics"), list | tuple)
        return {**part, "metrics": list(map(with_items, part["metrics"]))} if has_metrics else part

    whole = {key: with_items(part) if key == "statistic" else part for key, part in keys.items()}
    whole = with_dictionaries(whole)
    if isinstance(amendments := keys.get("amendments"), list | tuple):
        whole["amendments"] = list(map(with_dictionaries, amendments))
    try:
        return Study.model_validate(whole)
    except ValidationError as error:
        raise InputError("\n".join(_explain(problem) for problem in error.errors())) from None


def _is_encoding(name: str) -> bool:
    try:
        return bool(Input(encoding=name))
    except ValidationError:
        return False  # it is explained with the study's other faults


def _unquoted(line: str) -> str:
    """A spreadsheet puts quotes around a cell that holds a separator or a quote."""
    quoted = re.fullmatch(r'"((?:[^"]|"")*)"', line)
    return quoted[1].replace('""', '"') if quoted and re.search('[,;\t"]', quoted[1]) else line


def _text(path: Path, what: str, fallback: str | None = None) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise InputError(f"The {what} {path} is over {_LARGEST_FILE >> 20} MiB, which is the limit.")
        return decoded(content, fallback)
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    except UnicodeError:
        fix = NAME_THE_ENCODING if what == "dictionary" else "Save it as UTF-8"
        raise InputError(f"The {what} {path} is not valid text. {fix}.") from None


def did_you_mean(name: str, known: Iterable[str], cutoff: float = 0.6, shown: Mapping[str, str] | None = None) -> str:
    """Return a sentence that offers the known name nearest to `name`, as `shown` has it, or nothing if none is near."""
    by_lower = {option.lower(): (shown or {}).get(option, option) for option in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=cutoff)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def _sections() -> dict[str, list[str]]:
    """Return the keys that each section may have. Those at the top are under ""."""
    sections = {"": list(Study.model_fields)}
    for name, field in Study.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            sections[name] = list(field.annotation.model_fields)
    inner: dict[str, type[BaseModel]] = {
        "metrics": MetricKeys,
        "where": WhereKeys,
        "focus": FocusKeys,
        "amendments": AmendmentKeys,
        "alerts": AlertKeys,
    }
    return sections | {name: [f.alias or key for key, f in keys.model_fields.items()] for name, keys in inner.items()}


def _place(section: str) -> str:
    return f"under [{section}]" if section else "at the top, above the first [section]"


def _explain(problem: Mapping[str, Any]) -> str:
    """Return one of pydantic's errors as a sentence about the file. Repeated sections are counted from 1."""
    is_repeated = problem["loc"][:1] and problem["loc"][0] in _REPEATED
    path = [str(part + 1 if isinstance(part, int) and is_repeated else part) for part in problem["loc"]]
    where = ".".join(path)
    if problem["type"] == "extra_forbidden":
        key, sections = path[-1], _sections()
        section = "where" if "where" in path[:-1] else next((each for each in path[-2::-1] if each in sections), "")
        homes = [f" It belongs {_place(name)}." for name, keys in sections.items() if key in keys]
        hint = homes[0] if homes else did_you_mean(key, sections[section])
        return f"Unknown key {where}.{hint} The keys {_place(section)} are: {', '.join(sections[section])}."
    if problem["type"] == "missing":
        return f"{where} is missing."
    if problem["type"] == "tuple_type" and path[-1] in _REPEATED:
        section = ".".join(part for part in path if not part.isdigit())
        return f"Each {_REPEATED[path[-1]]} should be a section of its own, in double brackets: [[{section}]]."
    if problem["type"] == "model_type":
        return f"{where} should be a section: [{where}]."
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["type"] in _REASONS:
        reason = _REASONS[problem["type"]].format(**problem.get("ctx", {}) | _size_of(problem["input"]))
    elif problem["type"] == "string_pattern_mismatch":
        reason = _PATTERNS[path[-1]]
    given = "" if isinstance(problem["input"], Mapping | list | tuple) else f", not {problem['input']!r}"
    return f"{where} {reason}{given}.".lstrip()


def _size_of(given: object) -> dict[str, int]:
    """pydantic stops counting at the limit."""
    return {"actual_length": len(given)} if isinstance(given, Sized) else {}
