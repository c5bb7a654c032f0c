"""Names of counters."""

MALFORMED, NO_VALUE, PLACEHOLDER_USER = "malformed line", "no usable value", "no usable user (a placeholder)"
NO_USER, NO_MOMENT, NO_ROUND, NO_WEIGHT = (f"no usable {cell}" for cell in ("user", "time", "round", "weight"))
LATE = "late"
CLAMPED, LOOKALIKE = "clamped", "lookalike"
FILLED, NOT_WANTED, ROWS = "filled", "left out by where", "rows"
UNLISTED = "not in the dictionary"
FLOAT_IDS = "float ids"
UTF8_TEXT, CODE_PAGE_TEXT = "text in UTF-8", "text in the code page"
ID_SPELLING, SHARED_ID = "ids spelled ", "shared id "
"""These two are followed by which."""


def of_metric(remark: str, metric: str) -> str:
    """Return the name under which a remark is also counted for one metric."""
    return f"{remark}, for {metric}"
