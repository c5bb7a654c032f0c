"""The record of a study's progress. Replacing it is what commits a run."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import TypeAdapter

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.records import FORMAT_VERSION, Estimate, stamp
from ldpstream.storage.sources import Source
from ldpstream.storage.tables import Stored


@dataclass(frozen=True)
class State:
    """Everything needed to go on, directly or through the files that it names."""

    terms: dict[str, Any]
    plan: Plan
    """Kept, not derived again: a better calibration in a later release must not move the cohorts."""
    key_check: str
    runs: int = 0
    estimates: list[Estimate] = field(default_factory=list)
    """A row for each closed epoch."""
    tallies: list[Stored] = field(default_factory=list)
    ledgers: list[Stored] = field(default_factory=list)
    known: list[str] = field(default_factory=list)
    """The checksums of all input files taken so far."""
    pending: list[Source] = field(default_factory=list)
    """The input files that have rows in open epochs."""
    deliveries: dict[str, str] = field(default_factory=dict)
    """Files of the last run, and where in the output folder each goes once that run is committed."""

    @property
    def closed(self) -> int:
        """The last closed epoch."""
        return len(self.estimates)

    @property
    def updates(self) -> tuple[int, ...]:
        """The epochs that were updates."""
        return tuple(row.epoch for row in self.estimates if row.updated)

    @property
    def tables(self) -> list[Stored]:
        """The files that this state needs."""
        return [*self.tallies, *self.ledgers, *(s.summaries for s in self.pending if s.summaries)]

    def with_sources(self, sources: Sequence[Source]) -> tuple["State", list[Source], list[Source]]:
        """Return the state with a run's input, the files that are new, and the earlier ones they replace."""
        known = set(self.known)
        fresh = list({source.sha256: source for source in sources if source.sha256 not in known}.values())
        given_again = {source.sha256 for source in sources}
        replaced = [
            earlier
            for earlier in self.pending
            if earlier.sha256 not in given_again and any(source.replaces(earlier, self.closed) for source in fresh)
        ]
        state = replace(
            self,
            known=self.known + [source.sha256 for source in fresh],
            pending=[source for source in self.pending + fresh if source.users and source not in replaced],
            deliveries={
                source.rejects: f"private/rejected/run-{self.runs + 1:06}-file-{number:04}.jsonl"
                for number, source in enumerate(fresh, start=1)
                if source.rejects
            },
        )
        return state, fresh, replaced


_ADAPTER = TypeAdapter(State)


def encode_state(state: State) -> bytes:
    """Return the state as JSON, with a checksum."""
    body = _ADAPTER.dump_python(state, mode="json")
    return json.dumps(stamp(state.plan.fingerprint) | {"sha256": _checksum(body), "state": body}).encode()


def decode_state(stored: bytes, path: str) -> State:
    """Return the state that `encode_state` was given, or refuse it."""
    try:
        record = json.loads(stored)
        version = int(record["format_version"])
        if version <= FORMAT_VERSION and _checksum(record["state"]) == record["sha256"]:
            return _ADAPTER.validate_json(json.dumps(record["state"]))
    except (ValueError, LookupError, TypeError):
        version = FORMAT_VERSION
    if version > FORMAT_VERSION:
        raise InputError(f"{path} was written by a later ldpstream (format {version}). Upgrade to go on.")
    raise InputError(
        f"The state file {path} is damaged. Restore it from a copy made since the last run: "
        "starting afresh would spend users' budgets twice."
    )


def _checksum(body: object) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
