"""Brings what earlier releases stored up to today's format. The files that a state names need no change.

1   release 0.1.0
2   release 0.2.0: users are counted by sketches, and a folder's own key gives fresh noise
3   every epoch's tally is kept, the centers' snapshot has versions, and a study may have amendments
"""

from collections import defaultdict
from dataclasses import asdict
from typing import Any

from ldpstream.protocol.evidence import Sample
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import segment_key
from ldpstream.readers.sums.turnout import Turnout


def migrated(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the JSON of a state of any released format in today's."""
    for migrate in (_from_format_1, _from_format_2)[version - 1 :]:
        state = migrate(state)
    return state


def migrated_snapshot(snapshot: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """Return a center's snapshot in today's versions. Release 0.2.0 kept no tallies from which to rebuild one."""
    if "version" in snapshot:
        return snapshot
    memory, segments = snapshot["memory"], snapshot["segments"] or {"trackers": []}
    seen = defaultdict(list)
    for column, _, value in (name.partition("=") for name, _ in segments["trackers"]):
        seen[column].append(segment_key(value))
    focus = {"seen": seen, "first_seen": {}, "progress": {}, "allowance": 0.0}
    learned = memory["scheduler"] | {"focus": focus} if plan.has_reserve else {"refused": snapshot["refused"]}
    return {
        "version": 2,
        "memory": memory | {"version": 2, "scheduler": learned},
        "whole": _estimator(snapshot["whole"]),
        # Changes were found from estimates, and not from answers. So later answers are compared only with each other.
        "segments": {"everyone": [], "pasts": [], "last_active": 0, "focused": []}
        | {"trackers": [[name, _estimator(own)] for name, own in segments["trackers"]]},
    }


def _estimator(snapshot: dict[str, Any]) -> dict[str, Any]:
    """Release 0.2.0 kept no squares of weights, so the answers from before are taken to have had equal ones."""

    def stretch(old: dict[str, Any]) -> dict[str, Any]:
        weights = Counts(**old["weights"])
        return {key: old[key] for key in ("first", "last", "is_update")} | {
            "answers": Sample(weights, weights, weights.total).snapshot()
        }

    if "bank" in snapshot:
        return snapshot | {"recent_squared": snapshot["recent"]}
    if oracle := snapshot.get("oracle"):
        stretches = {part: list(map(stretch, oracle[part])) for part in ("pools", "recent") if part in oracle}
        return snapshot | {"oracle": oracle | stretches, "followed": []}
    return snapshot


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
    tallies_from = closed + 1 if state.get("center") else 1
    return state | {"bulletins": bulletins, "tallies_from": tallies_from, "changes_from": closed + 1}


def _turnout(counts: dict[str, int], origin: str) -> dict[str, Any]:
    return asdict(Turnout.of_counts({int(epoch): count for epoch, count in counts.items()}, origin))
