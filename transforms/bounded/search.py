"""Finds the decisions in one step, where one worker can hold all the users.

It takes the turns that `stages.py` unrolls. A stage costs a runner a fixed time, which small studies would spend
mostly on stages that turn out not to be needed.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce
from typing import Any

import apache_beam as beam

from ldpstream.protocol.messages import Tally
from ldpstream.transforms.center import SumTallies, decide
from ldpstream.transforms.hints import Collection, Transform
from ldpstream.transforms.shards import Order, Users, vote

MOST_SHARDS_HELD = 16
_THREADS = 2


class FindDecisionsAtOnce(Transform):
    """One Order, and the users unless they are stored → that Order, with all its decisions."""

    def expand(self, inputs: tuple[Collection, ...]) -> Any:
        order, *users = inputs
        return order | "Search" >> beam.Map(_searched, *map(beam.pvalue.AsList, users))


def _searched(order: Order, sent: Sequence[tuple[int, Users]] = ()) -> Order:
    held: dict[int, Users] = dict(sent)
    combine = SumTallies()

    def voted(number: int, own: Order) -> list[Tally]:
        users = held.get(number) or (own.stored.load() if own.stored else None)
        if users is None:
            return []
        result = vote(number, users, own)
        if own.stored is None or own.closing.shards <= MOST_SHARDS_HELD:  # otherwise each turn loads them again
            held[number] = result.users
        return result.tallies

    with ThreadPoolExecutor(_THREADS) as pool:
        while not order.closing.is_decided:
            tallies = [tally for part in pool.map(lambda shard: voted(*shard), order.to_each_shard()) for tally in part]
            summed = combine.extract_output(reduce(combine.add_input, tallies, combine.create_accumulator()))
            order = replace(order, closing=decide(order.closing, summed, order.plan))
    return order
