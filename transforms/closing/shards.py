"""The keyed stateful DoFn in which users' randomizers run. Every message that a Beam job publishes is drawn in it."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from ldpstream.storage.tables.shards import ledger_tables
from ldpstream.storage.tables.store import Stored, compressed, decompressed
from ldpstream.transforms.closing.requests import ShardRequest, ShardResult, answer, look_ahead
from ldpstream.transforms.keyed_state import value_state


@dataclass(frozen=True)
class _Counters:
    """One shard's privacy counters and anchors, as keyed state holds them."""

    ledgers: list[bytes]
    """A compressed table for each metric."""
    shards: int
    """How many shards there were, which decides whose these are."""
    file: Stored | None
    """Their copy in the output folder, if there is one."""

    def are_committed(self, request: ShardRequest) -> bool:
        """Return whether these are what the shard's users had spent by the commit that a request builds on."""
        return (
            request.stored is not None and self.file in request.stored.ledgers and self.shards == request.attempt.shards
        )


class RunShards(beam.DoFn):
    """(key, requests for the shards of that key) → a ShardResult for each.

    Keyed state holds each shard's privacy counters. An answer leaves them as *proposed*, since its attempt may yet be
    given up, and they become the *committed* ones once a later request shows that it was not. Counters must outlive any
    one job, so each answer also writes them to the output folder. A shard whose state is missing or out of date, as in
    a new job or after a restore, starts from there.

    A key has one shard, except in Beam's in-process engine. That gives a stateful step one thread, so there one key has
    all the shards, and `threads` of them are run at a time.
    """

    COMMITTED = value_state("committed")
    PROPOSED = value_state("proposed")

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads

    def process(
        self, element: tuple[int, Iterable[ShardRequest]], committed: Any = COMMITTED, proposed: Any = PROPOSED
    ) -> Iterator[ShardResult]:
        requests = list(element[1])
        if counters := _committed_among(proposed.read(), requests):
            committed.write(counters)
            proposed.clear()
        counters = counters or _committed_among(committed.read(), requests)
        with ThreadPoolExecutor(self._threads) as threads:
            outcomes = list(threads.map(self.run, requests, [counters.get(each.shard) for each in requests]))
        if spent := {result.shard: own for result, own in outcomes if own}:
            proposed.write(spent)
        yield from (result for result, _ in outcomes)

    def run(self, request: ShardRequest, counters: _Counters | None) -> tuple[ShardResult, _Counters | None]:
        """Return what one shard sends, and its counters afterwards if it has answered."""
        users = request.load(list(map(decompressed, counters.ledgers)) if counters else None)
        if not request.attempt.is_decided:
            return look_ahead(request, users)[0], None
        result, spent = answer(request, users)
        # With a row for every user, the size of the state is steady from the first epoch on.
        ledgers = [bytes(compressed(table)) for table in ledger_tables(spent, everyone=True)]
        return result, _Counters(ledgers, request.attempt.shards, result.files[0].stored if result.files else None)


def _committed_among(held: dict[int, _Counters] | None, requests: list[ShardRequest]) -> dict[int, _Counters]:
    held = held or {}
    return {r.shard: held[r.shard] for r in requests if r.shard in held and held[r.shard].are_committed(r)}
