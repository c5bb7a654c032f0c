"""Finds all of a closing's decisions on one worker, where the users are few or there is only one process.

It goes round the same loop as the stages of `close.py`. Each shard is loaded once, and waits in a cache between steps.
The answer then starts again from the committed counters, so no message that is published comes from here.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from ldpstream.protocol.user.population import Population
from ldpstream.protocol.user.users import Ledger
from ldpstream.storage.tables.shard_users import ShardUsers
from ldpstream.transforms.closing.cache import Cache
from ldpstream.transforms.closing.combine import summed
from ldpstream.transforms.closing.requests import ShardRequest, ShardResult, in_searched_edition, look_ahead

_THREADS = min(8, os.cpu_count() or 1)


def find_all_decisions(request: ShardRequest, sent: Sequence[tuple[int, ShardUsers]] = ()) -> ShardRequest:
    """Return a request with all its decisions, given the users of each shard unless they are stored."""
    users = dict(sent)
    with (
        closing(Cache(request.stored.store.folder if request.stored else None)) as own,
        ThreadPoolExecutor(_THREADS) as pool,
    ):
        step = partial(_look_ahead, cache := request.cache.get() or own)
        while not request.attempt.is_decided:
            shards = [
                replace(r, users=users.get(r.shard)) for r in request.for_each_shard() if r.stored or r.shard in users
            ]
            request = replace(request, attempt=request.attempt.after(summed(pool.map(step, shards)), request.plan))
        for shard in range(request.attempt.shards):
            cache.discard(("ahead", shard))
            cache.discard(("edition", shard))
    return request


@dataclass(frozen=True)
class _AdvancedLedger:
    """Stands for a population that has all the loaded users, so that the cache need not hold their activity twice."""

    ledger: Ledger
    through: int
    """The last epoch that the ledger has been through."""


def _look_ahead(cache: Cache, request: ShardRequest) -> ShardResult:
    """Take one shard one step on, from where the last step left it."""
    attempt, shard = request.attempt, request.shard
    if (loaded := cache.get(("edition", shard)) or request.users or cache.get(shard)) is None:
        cache.put(shard, loaded := request.load())
    kept: dict[int, Population | _AdvancedLedger] = cache.get(("ahead", shard)) or {}
    resumed = loaded.having([_resumed(own, kept.get(n), attempt.until) for n, own in enumerate(loaded.populations)])
    if (before := in_searched_edition(request, resumed)) is not resumed:
        loaded, kept = before, {}
        cache.put(("edition", shard), loaded)
    result, after = look_ahead(request, before)
    for metric, own in enumerate(after.populations):
        if own is not before.populations[metric]:
            is_whole = len(own.digests) == len(loaded.populations[metric].digests)
            kept[metric] = _AdvancedLedger(own.ledger, attempt.decisions[metric].settled) if is_whole else own
    cache.put(("ahead", shard), kept)
    return result


def _resumed(loaded: Population, kept: Population | _AdvancedLedger | None, until: int) -> Population:
    if isinstance(kept, _AdvancedLedger):
        return replace(loaded.between(kept.through, until), ledger=kept.ledger)
    return kept or loaded
