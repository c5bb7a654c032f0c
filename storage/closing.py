"""An attempt to close some epochs, and the files that it writes on the way. None of that is public until a commit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, TypeAlias

import pyarrow as pa

from ldpstream.protocol.center import EpochRecord
from ldpstream.protocol.messages import Messages, TalliesByEpoch, Tally, bulletins_of
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule.decisions import Decisions
from ldpstream.schemas.records import SchemaName, avro_schema, write_avro
from ldpstream.storage.keys import NoiseKey
from ldpstream.storage.tables.store import ClosingFile, Store, Stored

KeptMessages: TypeAlias = list[tuple[pa.Array, list[Messages]]]
"""For --keep-reports: some lists of users' ids, each with those users' messages."""


@dataclass(frozen=True)
class ClosingAttempt:
    """One attempt to close the epochs after `closed` through `until`, and the decisions that it has found so far.

    It goes round one loop, in every kind of job. While it is not decided, shards look ahead, and `after` takes in the
    sum of their tallies. Then they answer for real, with the same draws on the same data, and `records` are committed.
    """

    key: NoiseKey
    shards: int
    closed: int
    until: int
    decisions: tuple[Decisions, ...]
    """For each metric."""
    commits: int = 0
    """Which committed state it grew from."""
    step: int = 0
    """In an unbounded job, a number that rises each time round the loop."""
    searched: int = 0
    """Where the epochs span an amendment: the last of the editions whose decisions are all known, or 0.

    Users move between metrics there, so no metric can look ahead into an edition before all have ended the last."""

    @classmethod
    def begun(
        cls, plan: Plan, key: NoiseKey, shards: int, epochs: range, known: Iterable[Decisions]
    ) -> "ClosingAttempt":
        """Return a new attempt to close some epochs, given what is known of each metric before the first."""
        return cls(key, shards, epochs.start - 1, epochs.stop - 1, tuple(known))._from(epochs.start, plan)

    def edition(self, plan: Plan) -> range:
        """Return the epochs in which decisions are now looked for."""
        first = max(self.closed, self.searched) + 1
        return range(first, min(self.until, plan.edition_end(first)) + 1)

    def _from(self, first: int, plan: Plan) -> "ClosingAttempt":
        """Return the attempt as it starts on the edition of an epoch. Metrics not in force have no decisions."""
        pairs = zip(self.decisions, plan.per_metric, strict=True)
        decisions = tuple(replace(own, is_complete=first not in its.in_force) for own, its in pairs)
        return replace(self, decisions=decisions, searched=first - 1 if first > self.closed + 1 else 0)

    @property
    def is_decided(self) -> bool:
        """Whether all decisions are taken to be known, so that shards answer."""
        return all(own.is_complete for own in self.decisions)

    @property
    def settled(self) -> int:
        """The last epoch through which every metric's decisions are known."""
        return min(self.until if own.is_complete else own.settled for own in self.decisions)

    def most_decisions_left(self, plan: Plan) -> int:
        """Return how many more decisions might be found for any one metric."""
        return max(own.most_left(its, self.until) for own, its in zip(self.decisions, plan.per_metric, strict=True))

    def as_decided(self) -> "ClosingAttempt":
        """Return the attempt on the supposition that there are no more decisions."""
        return replace(self, decisions=tuple(replace(own, is_complete=True) for own in self.decisions))

    def after(self, tallies: Sequence[Tally], plan: Plan) -> "ClosingAttempt":
        """GlobalUpdate: return the attempt with the next decision that all users' tallies call for, in each metric.

        If shards have answered, this checks the supposition that there was none, and changes nothing if it was right.
        """
        decisions, epochs = list(self.decisions), self.edition(plan)
        goes_on = epochs.stop <= self.until
        for metric, (own, its) in enumerate(zip(self.decisions, plan.per_metric, strict=True)):
            if epochs.start in its.in_force and (self.is_decided or not own.is_complete):
                step = own.with_next_in_edition if goes_on else own.with_next
                decisions[metric] = step(its, TalliesByEpoch(tallies, metric), epochs.stop - 1)
        later = replace(self, decisions=tuple(decisions))
        return later._from(epochs.stop, plan) if goes_on and later.is_decided else later

    def has_all_ledgers(self, files: Sequence[ClosingFile]) -> bool:
        """Return whether every shard has stored its ledger. A commit without one would forget what its users spent."""
        return sorted(file.number for file in files if file.kind == "ledger") == list(range(self.shards))

    def records(self, tallies: Sequence[Tally], plan: Plan) -> list[EpochRecord]:
        """Return what the centers are told of each epoch and metric, given the tallies of the real messages."""
        by_metric = (TalliesByEpoch(tallies, metric) for metric in range(len(self.decisions)))
        return [
            EpochRecord(by_epoch[epoch], bulletins_of(own.bulletins, epoch)[1], follows_from_votes=True)
            for own, its, by_epoch in zip(self.decisions, plan.per_metric, by_metric, strict=True)
            for epoch in range(max(self.closed + 1, its.in_force.start), min(self.until + 1, its.in_force.stop))
        ]


@dataclass(frozen=True)
class ClosedEpochs:
    """All that a commit needs in order to close some epochs."""

    records: Sequence[EpochRecord]
    """For each metric, one for each epoch in which it is in force, in order."""
    files: Sequence[ClosingFile] = ()


def write_messages(number: int, kept: KeptMessages, store: Store) -> ClosingFile:
    """Store a shard's randomized messages in the order of their ids, which hides the order of the input."""
    records = (
        {"user": user, "epoch": sent.epoch, "kind": sent.kind, "value": value}
        for ids, messages in kept
        for sent in messages
        for user, value in sorted(zip(ids.take(sent.users).to_pylist(), sent.values.tolist(), strict=True))
    )
    return ClosingFile("reports", number, write_records(store, "report", records))


def write_messages_without_ids(tallies: Iterable[Tally], store: Store) -> Stored:
    """Store the messages that some tallies count, each with an empty id, sorted by epoch, metric, kind and value.

    Counts by segment are public, so a message with its id would show its user's segments: an item's answer is all but
    unique, and a small segment may have one answer in an epoch. A shard's file, or an order by id, would tell of ids
    too. These records are made from the tallies alone, and so cannot.
    """
    records = (
        {"user": "", "epoch": tally.epoch, "kind": kind, "value": value}
        for tally in sorted(tallies, key=attrgetter("epoch", "metric"))
        for kind, counts in (("vote", tally.votes), ("estimate", tally.answers))
        for value in counts.values.repeat(counts.times).tolist()
    )
    return write_records(store, "report", records)


def write_records(store: Store, schema: SchemaName, records: Iterator[dict[str, Any]]) -> Stored:
    """Store Avro records that a commit will publish."""
    name = store.new_name(schema, "avro")
    with store.files.create(store.path(name)) as file:
        write_avro(file, avro_schema(schema), records, store.fingerprint)
    return Stored(name)
