"""The users' side on Beam: keyed shards that vote and answer. Every kind of job runs these."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows

from ldpstream.protocol.messages import Tally
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.population import Population
from ldpstream.readers.buckets import by_shard
from ldpstream.storage.closing import Closing, write_shard
from ldpstream.storage.tables.shards import Shard, StoredShard
from ldpstream.storage.tables.store import Written
from ldpstream.transforms.beam_files import fetch_key
from ldpstream.transforms.hints import Collection, Keyed, Transform

Users: TypeAlias = Shard | Population
"""A shard, or as much of it as the search for a decision needs."""


@dataclass(frozen=True)
class Order:
    """Tells one shard to vote or, once all decisions are known, to answer."""

    plan: Plan
    closing: Closing
    stored: StoredShard | None = None
    """Where its users lie in the output folder. With none, they are sent to it."""
    keep_reports: bool = False

    def to_each_shard(self) -> Iterator[tuple[int, "Order"]]:
        """Yield a copy for every shard, empty or not."""
        for number in range(self.closing.shards):
            stored = self.stored and replace(self.stored, number=number, shards=self.closing.shards)
            yield number, replace(self, stored=stored)


@dataclass(frozen=True)
class ShardResult:
    """What one shard made of its order. None of it is public until a closing is committed."""

    shard: int
    closing: Closing
    tallies: list[Tally] = field(default_factory=list)
    written: list[Written] = field(default_factory=list)
    users: Population | None = None
    """Where there is a reserve, the users as they stood at the last decision, for the search for the next."""


def vote(number: int, users: Users, order: Order) -> ShardResult:
    """Send messages as if the last known decision were the last. Before the first, count who is active."""
    closing, plan = order.closing, order.plan
    population = users.population if isinstance(users, Shard) else users
    if not closing.decisions:
        first = [Tally(epoch, len(population.history.at(epoch))) for epoch in population.history.active_epochs()[:1]]
        return ShardResult(number, closing, first, users=population)
    noise, schedule = closing.key.noise(fetch_key, plan.fingerprint), closing.standing.schedule
    if schedule is None:
        voters = population.voters(plan, closing.standing)
        return ShardResult(number, closing, list(voters.foresee(plan, noise, closing.decisions)))
    population = population.copy()  # Beam forbids changing an element
    past = population.between(closing.closed, closing.settled).answer(plan, noise, closing.decisions)
    tallies = [exchange.tally() for exchange in past if exchange.votes.epoch == closing.settled]
    foreseen = population.between(closing.settled, schedule.next_review).copy().answer(plan, noise, closing.decisions)
    tallies += [exchange.tally() for exchange in foreseen]
    return ShardResult(number, closing, tallies, users=population.between(closing.settled, closing.until))


def answer(number: int, users: Shard, order: Order) -> tuple[ShardResult, Shard]:
    """Send the real messages, which repeat the votes' draws on the same data. Also return the spent users."""
    closing, noise = order.closing, order.closing.key.noise(fetch_key, order.plan.fingerprint)
    due = replace(users, population=users.population.between(closing.closed, closing.until))
    tallies, spent, sent = due.answer(order.plan, noise, closing.decisions, order.keep_reports)
    return ShardResult(number, closing, tallies, write_shard(order.stored, spent, sent) if order.stored else []), spent


class ShardUsers(Transform):
    """Tables of summaries → (number, Shard). Empty shards are left out."""

    def __init__(self, plan: Plan, shards: int) -> None:
        super().__init__()
        self._plan = plan
        self._shards = shards

    def expand(self, tables: Collection) -> Any:
        return (
            tables
            | "Split" >> beam.FlatMap(by_shard, self._shards).with_output_types(Keyed)
            | "Group" >> beam.GroupByKey()
            | "Collate" >> beam.Map(_collated, self._plan).with_output_types(Keyed)
        )


def _collated(shard: tuple[int, Iterable[pa.Table]], plan: Plan) -> tuple[int, Shard]:
    number, pieces = shard
    return number, Shard.of(pieces, plan)


class RunShardsOnce(beam.DoFn):
    """(number, Users or Order) → ShardResult, for bounded input. Whichever comes first waits in keyed state.

    Beam's in-process engine gives a stateful step one thread, so shards are run on threads of this step's own.
    """

    USERS = ReadModifyWriteStateSpec("users", beam.coders.PickleCoder())
    ORDER = ReadModifyWriteStateSpec("order", beam.coders.PickleCoder())

    def __init__(self, threads: int, *, only_votes: bool) -> None:
        self._threads, self._only_votes = threads, only_votes

    def start_bundle(self) -> None:
        self._pool, self._running = ThreadPoolExecutor(self._threads), deque[Future[ShardResult]]()

    def process(
        self,
        element: tuple[int, Users | Order],
        waiting_users: Any = beam.DoFn.StateParam(USERS),  # noqa: B008
        waiting_order: Any = beam.DoFn.StateParam(ORDER),  # noqa: B008
    ) -> Iterator[ShardResult]:
        number, message = element
        order, users = (
            (message, waiting_users.read()) if isinstance(message, Order) else (waiting_order.read(), message)
        )
        if order is None:
            waiting_users.write(users)
        elif users is None and order.stored is None:
            waiting_order.write(order)
        else:
            waiting_users.clear()
            waiting_order.clear()
            if not (self._only_votes and order.closing.is_decided):
                self._running.append(self._pool.submit(_run_once, number, users, order))
        while len(self._running) > self._threads:
            yield self._running.popleft().result()

    def finish_bundle(self) -> Iterator[Any]:
        with self._pool:
            while self._running:
                yield GlobalWindows.windowed_value(self._running.popleft().result())


def _run_once(number: int, sent: Users | None, order: Order) -> ShardResult:
    users = order.stored.load() if order.stored else sent
    assert users is not None
    if not order.closing.is_decided:
        return vote(number, users, order)
    assert isinstance(users, Shard)
    return answer(number, users, order)[0]
