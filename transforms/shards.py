"""The users' side on Beam: keyed shards that vote and answer. Every kind of job runs these."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, cast

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows

from ldpstream.protocol.messages import Tally
from ldpstream.protocol.noise import Noise
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.population import Population
from ldpstream.readers.sums.buckets import by_shard
from ldpstream.storage.closing import Closing, Search, write_shard
from ldpstream.storage.tables.shards import Shard, Shards, StoredShard, by_metric
from ldpstream.storage.tables.store import Written
from ldpstream.transforms.beam_files import fetch_key
from ldpstream.transforms.checkpoints import Checkpoints
from ldpstream.transforms.hints import Collection, Keyed, Transform
from ldpstream.transforms.local_refs import LocalRef
from ldpstream.transforms.shard_cache import Cache

Users: TypeAlias = tuple[Shard | Population, ...]
"""A shard's users by metric, or as much of them as the search for a decision needs."""


@dataclass(frozen=True)
class Order:
    """Tells one shard to vote or, once all decisions are known, to answer."""

    plan: Plan
    closing: Closing
    stored: StoredShard | None = None
    """Where its users lie in the output folder. With none, they are sent to it."""
    keep_reports: bool = False
    cache: LocalRef[Cache] = field(default_factory=LocalRef)
    on_shard: LocalRef[Callable[[Closing], None]] = field(default_factory=LocalRef)
    """Is told whenever a shard has voted or answered."""

    @property
    def cache_for_answer(self) -> Cache | None:
        """The cache from which the answer can go on where the search left off.

        A search takes a reserve's users through epochs without keeping their messages, so to keep those it starts over.
        """
        return None if self.keep_reports and isinstance(self.plan.roles, Reserve) else self.cache.get()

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
    users: tuple[Population, ...] = ()
    """After a vote, the users as the search for the next decision needs them."""
    settled: list[Tally] = field(default_factory=list)
    """The tallies of the epochs that this vote took those users through: the last or, if they were asked for, all."""


def populations(users: Users) -> tuple[Population, ...]:
    """Return each metric's users without their ids."""
    return tuple(each.population if isinstance(each, Shard) else each for each in users)


def vote(number: int, users: Users, order: Order, *, with_settled: bool = False) -> ShardResult:
    """Send each metric's messages as if its last known decision were the last."""
    closing, tallies, kept, settled = order.closing, [], [], []
    noise = closing.key.noise(fetch_key, order.plan.fingerprint)
    for metric, (plan, population) in enumerate(zip(order.plan.per_metric, populations(users), strict=True)):
        search = closing.searches[metric]
        if not search.is_decided:
            past, foreseen, population = _vote(plan, noise, population, closing, search, with_settled)
            latest = [tally for tally in past if tally.epoch == closing.settled_in(search)]
            tallies += [replace(tally, metric=metric) for tally in [*latest, *foreseen]]
            settled += [replace(tally, metric=metric) for tally in past]
        kept.append(population)
    _tell(order)
    return ShardResult(number, closing, tallies, users=tuple(kept), settled=settled)


def _vote(
    plan: Plan, noise: Noise, population: Population, closing: Closing, search: Search, with_settled: bool
) -> tuple[list[Tally], list[Tally], Population]:
    """Return a reserve's settled tallies, the foreseen ones, and the users as they stood between.

    Without `with_settled`, the first is only that of the last decision. Before any, it only counts who is active.
    """
    decisions, schedule, settled = search.decisions, search.standing.schedule, closing.settled_in(search)
    if not decisions:
        history = population.history
        return [], [Tally(epoch, len(history.at(epoch))) for epoch in history.active_epochs()[:1]], population
    if schedule is None:
        return [], list(population.voters(plan, search.standing).foresee(plan, noise, decisions)), population
    population = population.copy()  # Beam forbids changing an element
    past = population.between(closing.closed, settled).answer(plan, noise, decisions)
    tallies = [exchange.tally() for exchange in past if with_settled or exchange.votes.epoch == settled]
    last = min(schedule.next_review, closing.until)
    foreseen = population.between(settled, last).copy().foresee_turns(plan, noise, decisions, last)
    return tallies, list(foreseen), population.between(settled, closing.until)


def answer(number: int, users: Shards, order: Order) -> tuple[ShardResult, Shards]:
    """Send the real messages, which repeat the votes' draws on the same data. Also return the spent users."""
    closing, noise = order.closing, order.closing.key.noise(fetch_key, order.plan.fingerprint)
    tallies, spent, sent = [], [], []
    for metric, (plan, shard) in enumerate(zip(order.plan.per_metric, users, strict=True)):
        due = replace(shard, population=shard.population.between(closing.closed, closing.until))
        own, after, messages = due.answer(plan, noise, closing.decisions[metric], order.keep_reports, closing.shards)
        tallies += [replace(tally, metric=metric) for tally in own]
        spent.append(after)
        sent.append((shard.ids, messages))
    written = write_shard(order.stored, tuple(spent), sent) if order.stored else []
    _tell(order)
    return ShardResult(number, closing, tallies, written), tuple(spent)


def _tell(order: Order) -> None:
    if on_shard := order.on_shard.get():
        on_shard(order.closing)


class ShardUsers(Transform):
    """Tables of summaries → (number, Shards). Empty shards are left out."""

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


def _collated(shard: tuple[int, Iterable[pa.Table]], plan: Plan) -> tuple[int, Shards]:
    number, pieces = shard
    return number, by_metric(pieces, plan)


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
    if order.closing.is_decided and (result := _answer_after_search(number, order)):
        return result
    users = order.stored.load() if order.stored else sent
    assert users is not None
    if not order.closing.is_decided:
        return vote(number, users, order)
    return answer(number, cast(Shards, users), order)[0]


def _answer_after_search(number: int, order: Order) -> ShardResult | None:
    """Go on from where a search in this process left the users, if there was one."""
    checkpoints = order.cache_for_answer and Checkpoints(order.cache_for_answer, number)
    if not (checkpoints and (users := checkpoints.users())):
        return None
    earlier = [tally.named(users[tally.metric].segment_names, order.closing.shards) for tally in checkpoints.tallies()]
    result, _ = answer(number, users, order)
    return replace(result, tallies=[*earlier, *result.tallies])
