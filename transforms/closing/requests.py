"""What a shard of users is asked to do in a closing, and the two things that it does: look ahead, and answer."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import pyarrow as pa

from ldpstream.protocol.messages import Tally
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.users import EpochMessages
from ldpstream.storage.closing import ClosingAttempt, KeptMessages, write_messages
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.shard_users import ShardUsers, StoredShard
from ldpstream.storage.tables.shards import Shard, Shards, ledger_tables
from ldpstream.storage.tables.store import ClosingFile
from ldpstream.transforms.closing.cache import Cache
from ldpstream.transforms.closing.local_refs import LocalRef
from ldpstream.transforms.files.beam_files import fetch_key
from ldpstream.transforms.job import JobSettings


@dataclass(frozen=True)
class ShardRequest:
    """The plan, the epochs to close with the decisions found so far, and where the users are.

    A job passes one request from step to step. `for_each_shard` copies it, with the place of each shard's own users.
    """

    plan: Plan
    attempt: ClosingAttempt
    stored: StoredShard | None = None
    """Where the users lie in the output folder. A pipeline that has no folder sends them in `users`."""
    users: ShardUsers | None = None
    shard: int = 0
    keep_reports: bool = False
    cache: LocalRef[Cache] = field(default_factory=LocalRef)
    """In one process, it has the users as the look-ahead loaded them, so that they need not be loaded again."""
    on_progress: LocalRef[Callable[[ClosingAttempt], None]] = field(default_factory=LocalRef)
    """Is told whenever a shard has looked ahead or answered."""

    @classmethod
    def of(cls, job: JobSettings, state: State, attempt: ClosingAttempt) -> "ShardRequest":
        """Return the request for the users of a state: its ledgers, and its summaries with rows in those epochs."""
        until, store = attempt.until, job.folder.store_for(state.runs)
        due = [(n, each) for n, each in enumerate(state.pending) if any(epoch <= until for epoch in each.open_epochs)]
        summaries = [stored for _, each in due for stored in each.summaries]
        straddling = [(n, stored) for n, each in due if each.turnout.after(until).sketches for stored in each.summaries]
        stored = StoredShard(
            store, state.ledgers, summaries, straddling, state.plan, until, marks=state.marks, closed=state.closed
        )
        return cls(state.plan, attempt, stored, keep_reports=job.keep_reports)

    def for_each_shard(self) -> Iterator["ShardRequest"]:
        """Yield a copy for every shard, empty or not."""
        for number in range(self.attempt.shards):
            stored = self.stored and replace(self.stored, number=number, shards=self.attempt.shards)
            yield replace(self, stored=stored, shard=number)

    def load(self, ledgers: Sequence[pa.Table] | None = None) -> ShardUsers:
        """Return this shard's users: with these ledgers if any are given, or else the committed ones."""
        if self.stored is None:
            assert self.users is not None
            return self.users
        if (cache := self.cache.get()) and (users := cache.get(self.shard)):
            cache.discard(self.shard)
            return cast(ShardUsers, users)
        return self.stored.load(ledgers)


@dataclass(frozen=True)
class ShardResult:
    """What one shard sent. None of it is public until the attempt is committed."""

    shard: int
    attempt: ClosingAttempt
    tallies: list[Tally] = field(default_factory=list)
    files: list[ClosingFile] = field(default_factory=list)


def in_searched_edition(request: ShardRequest, users: ShardUsers) -> ShardUsers:
    """Return a look-ahead's users in the edition that is now searched, having been through the earlier ones."""
    while users.epochs.stop <= request.attempt.edition(request.plan).start:
        users = _sent(request, users, lambda *_: None).in_next_edition(request.plan)
    return users


def look_ahead(request: ShardRequest, users: ShardUsers) -> tuple[ShardResult, ShardUsers]:
    """Return the tallies that show each metric's next decision, and the users from whom to look for the one after."""
    attempt, users, tallies = request.attempt, in_searched_edition(request, users), []
    epochs, later = attempt.edition(request.plan), users.populations
    noise = attempt.key.noise(fetch_key, request.plan.noise_name(epochs.start))
    # Users stop at the votes of the last epoch that they are given. The next edition needs all of this one's.
    until = min(attempt.until, epochs.stop)
    for metric, (plan, decisions) in enumerate(zip(request.plan.per_metric, attempt.decisions, strict=True)):
        if not decisions.is_complete:
            own, later[metric] = later[metric].look_ahead(plan, noise, decisions.bulletins, until)
            tallies += [replace(tally, metric=metric) for tally in own]
    request.on_progress.tell(attempt)
    return ShardResult(request.shard, attempt, tallies), users.having(later)


def answer(request: ShardRequest, users: ShardUsers) -> tuple[ShardResult, Shards]:
    """Send the real messages of every epoch. Return their tallies, and the users with what they have spent.

    With a folder, the new ledgers and any kept messages are written to it, where they count for nothing until a commit.
    """
    attempt, tallies, kept = request.attempt, [], KeptMessages()

    def keep(metric: int, shard: Shard, sent: EpochMessages) -> None:
        tallies.append(replace(sent.tally.named(shard.segment_names, attempt.shards), metric=metric))
        if request.keep_reports:
            kept.append((shard.ids, [sent.votes, sent.answers]))

    users = _sent(request, users, keep)
    while users.epochs.stop <= attempt.until:
        users = _sent(request, users.in_next_edition(request.plan), keep)
    files = request.stored.write(ledger_tables(users.by_metric)) if request.stored else []
    if request.stored and kept:
        files.append(write_messages(request.shard, kept, request.stored.store))
    request.on_progress.tell(attempt)
    return ShardResult(request.shard, attempt, tallies, files), users.by_metric


def _sent(request: ShardRequest, users: ShardUsers, keep: Callable[[int, Shard, EpochMessages], None]) -> ShardUsers:
    """Take a copy of the users through what is left of their edition, whose decisions are known, and return it."""
    attempt, spent = request.attempt, []
    noise = attempt.key.noise(fetch_key, request.plan.noise_name(users.epochs.start))
    for metric, (plan, shard) in enumerate(zip(request.plan.per_metric, users.by_metric, strict=True)):
        spent.append(shard.population.between(attempt.closed, attempt.until).copy())  # Beam forbids changing an element
        for sent in spent[-1].send(plan, noise, attempt.decisions[metric].bulletins):
            keep(metric, shard, sent)
    return users.having(spent)
