"""What readers note about input that they could read, but perhaps not as it was meant. For the operator's eyes."""

from collections.abc import Iterator, Mapping

from ldpstream.schemas.study import Input

FILLED, NOT_WANTED, ROWS = "filled", "left out by where", "rows"
UNLISTED = "not in the dictionary"
FLOAT_IDS = "float ids"
UTF8_TEXT, CODE_PAGE_TEXT = "text in UTF-8", "text in the code page"
ID_SPELLING, SHARED_ID = "ids spelled ", "shared id "
"""These two are followed by which."""


def of_metric(remark: str, metric: str) -> str:
    """Return the name under which a remark is also counted for one metric."""
    return f"{remark}, for {metric}"


def warnings(remarks: Mapping[str, int], given: Input) -> Iterator[str]:
    """Yield what some remarks come to."""
    if len(spellings := _following(remarks, ID_SPELLING)) > 1 and given.canonical_ids is not False:
        yield (
            f"User ids are UUIDs in several spellings ({', '.join(spellings)}). A person who has two of them is two "
            "users, and spends ε twice. A study that was started by ldpstream 0.1.0, or with --key, keeps its ids as "
            "they are written, so export them one way. For a new study, set input.canonical_ids = true."
        )
    if shared := _following(remarks, SHARED_ID):
        yield (
            f"{sum(shared.values()):,} rows have a user id that looks like a placeholder "
            f"({', '.join(map(repr, shared))}). Each counts as one user, however many people it stands for. To leave "
            "those rows out, list the ids in input.missing."
        )
    if remarks.get(FLOAT_IDS):
        yield (
            "Some user ids look as if they have been floats, which lose digits. Two people may then share an id, and "
            "one may have two, and spend ε twice. Export ids as text or as integers."
        )
    if has_two_encodings(remarks, given):
        yield (
            f"Some cells were read as {given.encoding}, and others, which are valid UTF-8, as UTF-8. If all of them "
            f"are {given.encoding}, set input.force_encoding = true."
        )


def has_two_encodings(remarks: Mapping[str, int], given: Input) -> bool:
    """Return whether cells were read both as UTF-8 and in the code page, although the study does not say to."""
    return bool(remarks.get(UTF8_TEXT) and remarks.get(CODE_PAGE_TEXT)) and given.force_encoding is None


def _following(remarks: Mapping[str, int], prefix: str) -> dict[str, int]:
    return {name.removeprefix(prefix): count for name, count in sorted(remarks.items()) if name.startswith(prefix)}
