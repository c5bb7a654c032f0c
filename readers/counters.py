"""The names under which rows are counted for the operator. They are stored in state.json, so their text is fixed."""

# Why a row was rejected: the keys of `InputCounts.rejected`, and the reasons in private/rejected/.
MALFORMED, ZERO_WEIGHT, LATE = "malformed line", "zero weight", "late"
NO_USER, PLACEHOLDER_USER = "no usable user", "no usable user (a placeholder)"
NO_MOMENT, NO_ROUND, NO_VALUE, NO_WEIGHT = "no usable time", "no usable round", "no usable value", "no usable weight"

# Rows that count; those of them that took the study's fill for a value; and usable rows that do not meet `where`.
ROWS, FILLED, NOT_WANTED = "rows", "filled", "left out by where"

# Under a private filter, rows that do not count and still make their user active.
TURN_ONLY = "only a turn"

# Rows that count, though their value lay outside the range, or their item is not listed or is a word such as NA.
CLAMPED, UNLISTED, LOOKALIKE = "clamped", "not in the dictionary", "lookalike"

# Rows that count, in a distribution's first bin or its last.
LOWEST_BIN, HIGHEST_BIN = "in the lowest bin", "in the highest bin"

# Signs that ids do not match people one to one. The last two are prefixes, of a spelling's name and of an id.
FLOAT_IDS, ID_SPELLING, SHARED_ID = "float ids", "ids spelled ", "shared id "

# Two of those spellings: an id with a decimal point, such as Google Analytics gives, whole or as a float leaves it.
WHOLE_DECIMAL, ROUNDED_DECIMAL = f"{ID_SPELLING}as a whole decimal", f"{ID_SPELLING}as a rounded decimal"

# Which encodings text beyond ASCII was read in, when the study names a code page.
UTF8_TEXT, CODE_PAGE_TEXT = "text in UTF-8", "text in the code page"


def of_metric(counter: str, metric: str) -> str:
    """Return the name of a counter that counts only the rows of one metric's users."""
    return f"{counter}, for {metric}"
