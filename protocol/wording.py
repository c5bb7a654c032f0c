"""Numbers in words, which statistics, the commands and the report all write the same way."""

import math


def as_typed(number: float) -> str:
    """Return a number in full, as it would be in a study file, but with separators and a true minus sign."""
    return ("−" if number < 0 else "") + f"{abs(number):,.15g}"


def beyond_edges(quantile: float, first: float, last: float) -> str:
    """Return "above 800" or "up to 50" for an infinite quantile, given the outer edges, and otherwise nothing."""
    if math.isfinite(quantile):
        return ""
    return f"above {as_typed(last)}" if quantile > 0 else f"up to {as_typed(first)}"


def counted(count: int, thing: str) -> str:
    """Return "1 day" or "1,000 days"."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"
