"""Finds the decisions in one step, where there are few users or only one process.

It takes the turns that `stages.py` unrolls. A stage costs a runner a fixed time, which small studies would spend
mostly on stages that turn out not to be needed.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import apache_beam as beam

from ldpstream.protocol.messages import Tally
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.storage.tables.shards import Shards
from ldpstream.transforms.center import SumTallies, decide
from ldpstream.transforms.checkpoints import Checkpoints
from ldpstream.transforms.hints import Collections, Transform
from ldpstream.transforms.shard_cache import Cache
from ldpstream.transforms.shards import Order, vote

MOST_SHARDS_HELD = 16
_THREADS = min(8, os.cpu_count() or 1)


class FindDecisionsAtOnce(Transform):
    """One Order, and the users unless they are stored → that Order, with all its decisions."""

    def expand(self, inputs: Collections) -> Any:
        order, *users = inputs
        return order | "Search" >> beam.Map(_searched, *map(beam.pvalue.AsList, users))


def _searched(order: Order, sent: Sequence[tuple[int, Shards]] = ()) -> Order:
    given, combine = dict(sent), SumTallies()
    own_cache = Cache(order.stored.store.folder if order.stored else None)
    cache = order.cache_for_answer or own_cache

    def voted(turn: int, shard: tuple[int, Order]) -> list[Tally]:
        number, own = shard
        checkpoints = Checkpoints(cache, number)
        if turn:
            users = checkpoints.users()
        elif users := own.stored.load() if own.stored else given.get(number):
            checkpoints.start(users)
        if users is None:
            return []
        result = vote(number, users, own, with_settled=cache is not own_cache)
        if _has_checkpoint(own):
            checkpoints.keep(turn, result.users, result.settled)
        return result.tallies

    with closing(own_cache), ThreadPoolExecutor(_THREADS) as pool:
        turn = 0
        while not order.closing.is_decided:
            tallies = [tally for part in pool.map(partial(voted, turn), order.to_each_shard()) for tally in part]
            summed = combine.extract_output(reduce(combine.add_input, tallies, combine.create_accumulator()))
            order = replace(order, closing=decide(order.closing, summed, order.plan))
            turn += 1
    return order


def _has_checkpoint(order: Order) -> bool:
    """Return whether a turn takes users through any epochs. Only a reserve's does, from the first decision on."""
    return isinstance(order.plan.roles, Reserve) and any(order.closing.decisions)
