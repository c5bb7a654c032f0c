"""Brings the JSON of a stored state up to today's format. The files that it names need no change."""

from dataclasses import asdict
from typing import Any

from ldpstream.readers.sums.turnout import Turnout


def migrated(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return a state of any released format in today's."""
    return _from_format_1(state) if version == 1 else state


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 counted users where there is now a sketch of them, and repeated the noise of any key."""
    pending = [
        source
        | {
            "conventions": source["habits"],
            "dated": source["rows"],
            "turnout": _turnout(source["users"], f"source {number}"),
            "passed": {},
        }
        for number, source in enumerate(state["pending"])
    ]
    return state | {
        "repeats_noise": state["key_file"] is not None,
        "identity": {"column": None},
        "past_turnout": {row["epoch"]: row["active"] for row in state["estimates"]},
        "pending": pending,
        "cursors": {name: each | {"passed": _turnout(each["passed"], name)} for name, each in state["cursors"].items()},
    }


def _turnout(counts: dict[str, int], origin: str) -> dict[str, Any]:
    return asdict(Turnout.of_counts({int(epoch): count for epoch, count in counts.items()}, origin))
