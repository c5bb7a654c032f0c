"""Brings what earlier releases stored up to today's format. The files that a state names need no change.

1   release 0.1.0
2   release 0.2.0: users are counted by sketches, and a folder's own key gives fresh noise
3   every epoch's tally is kept, and the centers' snapshot has versions
"""

from dataclasses import asdict
from typing import Any

from ldpstream.protocol.plan import Plan
from ldpstream.readers.sums.turnout import Turnout


def migrated(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the JSON of a state of any released format in today's."""
    for migrate in (_from_format_1, _from_format_2)[version - 1 :]:
        state = migrate(state)
    return state


def versioned_snapshot(snapshot: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """Return a center's snapshot with its versions. Those of format 2 had none, and are version 1 of both parts."""
    if "version" in snapshot:
        return snapshot
    learned = snapshot["memory"]["scheduler"] if plan.has_reserve else {"refused": snapshot["refused"]}
    return snapshot | {
        "version": 1,
        "memory": snapshot["memory"] | {"version": 1, "scheduler": learned},
        "segments": snapshot["segments"] or {"trackers": [], "changes": [["", []]]},
    }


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


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 dropped the tallies wherever it had a snapshot, and with fixed roles left the bulletin to the rows."""
    rows, bulletins = state["estimates"], [memory["bulletin"] for memory in state.get("bulletins", ())]
    closed, updates = rows[-1]["epoch"] if rows else 0, [row["epoch"] for row in rows if row["updated"]]
    if rows and not bulletins:
        bulletins = [{"epoch": closed + 1, "updates": len(updates), "last_update": max(updates, default=0)}]
    return state | {"bulletins": bulletins, "tallies_from": closed + 1 if state.get("center") else 1}


def _turnout(counts: dict[str, int], origin: str) -> dict[str, Any]:
    return asdict(Turnout.of_counts({int(epoch): count for epoch, count in counts.items()}, origin))
