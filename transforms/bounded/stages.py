"""The protocol's loop, unrolled into a stage for each decision: an update, or a review of the schedule.

Messages depend on the decisions before them, and a Beam graph has no cycles. So stage j lets users act as if
decision j were the last, and the first epoch in which the center would say otherwise is decision j + 1. Nothing
that a stage computes is published. Once the decisions are known, `AnswerEpochs` sends the real messages.
"""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.transforms.window import GlobalWindows

from ldpstream.protocol.messages import Bulletin, Tally
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.parts.roles import Cohorts, Everyone
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.epochs import Epochs
from ldpstream.storage.closing import Closing, write_tallies
from ldpstream.storage.tables.store import Written
from ldpstream.transforms.center import SumTallies, decide
from ldpstream.transforms.hints import Collection, Collections, Keyed, Transform
from ldpstream.transforms.shards import Order, RunShardsOnce, ShardResult, Users, populations
from ldpstream.transforms.windows import WindowByEpoch

MOST_STAGES = 64
_MOST_WINDOWS = 512
"""In Beam's in-process engine, the time of a combine grows with the square of its windows."""


class FindDecisions(Transform):
    """One Order, and the users unless they are stored → that Order, with up to `stages` more decisions.

    With fixed roles, `known` is how many updates the Order already has.
    """

    def __init__(self, plan: Plan, epochs: Epochs, known: int, stages: int) -> None:
        super().__init__()
        self._plan, self._epochs, self._known, self._stages = plan, epochs, known, stages

    def expand(self, inputs: Collections) -> Any:
        # Runners walk a graph recursively, and each stage deepens it by about 30 calls.
        sys.setrecursionlimit(max(sys.getrecursionlimit(), 500 + 50 * self._stages))
        order, *users = inputs
        # Where everyone votes, each stage loads the shards if it is reached. Otherwise they are handed out.
        if not users and self._stages and not isinstance(self._plan.roles, Everyone):
            users = [
                order
                | "Shards" >> beam.FlatMap(Order.to_each_shard)
                | beam.Reshuffle()
                | "Load" >> beam.MapTuple(_load)
            ]
        for done in range(self._known, self._known + self._stages):
            order, *users = (order, *users) | f"Decision {done + 1}" >> _FindDecision(self._plan, self._epochs, done)
        return order


def _load(number: int, order: Order) -> tuple[int, Users]:
    assert order.stored is not None
    return number, populations(order.stored.load())


class _FindDecision(Transform):
    """An Order and any users → the next Order, and the users for the next stage."""

    def __init__(self, plan: Plan, epochs: Epochs, done: int) -> None:
        super().__init__()
        self._plan, self._epochs, self._done = plan, epochs, done

    def expand(self, inputs: Collections) -> Any:
        (order, *users), plan = inputs, self._plan
        asked = users
        if self._done and isinstance(plan.roles, Cohorts):
            asked = [users[0] | "Voters" >> beam.Map(_voters, plan, self._done)]
        results = _run_shards(order, asked, only_votes=True)
        if isinstance(plan.roles, Reserve):
            users = [results | "Users" >> beam.Map(lambda result: (result.shard, result.users))]
        tallies = _tallies(results, self._epochs)
        return order | "GlobalUpdate" >> beam.Map(_decided, beam.pvalue.AsList(tallies)), *users


def _voters(shard: tuple[int, Users], plan: Plan, updates: int) -> tuple[int, Users]:
    number, users = shard
    return number, tuple(population.voters(plan, Bulletin(0, updates)) for population in populations(users))


def _decided(order: Order, tallies: list[Any]) -> Order:
    return order if order.closing.is_decided else replace(order, closing=decide(order.closing, tallies, order.plan))


class AnswerEpochs(Transform):
    """One Order whose decisions are known, and the users unless they are stored → tallies, and each shard's result."""

    def __init__(self, epochs: Epochs) -> None:
        super().__init__()
        self._epochs = epochs

    def expand(self, inputs: Collections) -> Any:
        order, *users = inputs
        results = _run_shards(order, users, only_votes=False)
        return _tallies(results, self._epochs), results


@dataclass(frozen=True)
class Answered:
    """All that is needed to commit a closing."""

    closing: Closing
    written: list[Written]


class AnswerStored(Transform):
    """One Order for stored shards, whose decisions are known → one Answered."""

    def __init__(self, epochs: Epochs) -> None:
        super().__init__()
        self._epochs = epochs

    def expand(self, order: Collection) -> Any:
        tallies, results = (order,) | AnswerEpochs(self._epochs)
        written = results | "Files" >> beam.FlatMap(lambda result: result.written)
        return order | "Collect" >> beam.Map(_answered, beam.pvalue.AsList(tallies), beam.pvalue.AsList(written))


def _answered(order: Order, tallies: list[Any], written: list[Written]) -> Answered:
    assert order.stored is not None
    if sum(file.kind == "ledger" for file in written) != order.closing.shards:
        raise RuntimeError("The runner ended the job before every shard had answered. Nothing was closed.")
    return Answered(order.closing, [*written, write_tallies(tallies, order.stored.store)])


def _run_shards(order: Collection, users: list[Collection], *, only_votes: bool) -> Any:
    is_sent, threads = bool(users), max(1, order.pipeline.options.view_as(DirectOptions).direct_num_workers)
    copies = order | "Broadcast" >> beam.FlatMap(
        lambda each: (replace(each, stored=None) if is_sent else each).to_each_shard()
    )
    return (
        (copies, *users)
        | "Address" >> beam.Flatten()
        | "Keyed" >> beam.Map(lambda pair: pair).with_output_types(Keyed)
        | ("Vote" if only_votes else "Answer") >> beam.ParDo(RunShardsOnce(threads, only_votes=only_votes))
    )


@dataclass(frozen=True)
class _WindowTallies:
    """A shard's tallies for the window of one epoch. In a long closing, the next few epochs share that window."""

    epoch: int
    tallies: list[Tally]


def _by_window(result: ShardResult) -> Iterator[_WindowTallies]:
    sharing = max(1, math.ceil((result.closing.until - result.closing.closed) / _MOST_WINDOWS))
    for first, tallies in groupby(result.tallies, lambda tally: tally.epoch - (tally.epoch - 1) % sharing):
        yield _WindowTallies(first, list(tallies))


def _tallies(results: Collection, epochs: Epochs) -> Any:
    return (
        results
        | "By window" >> beam.FlatMap(_by_window)
        | WindowByEpoch(epochs)
        | "Tallies" >> beam.FlatMap(lambda window: window.tallies)
        | "Sum" >> beam.CombineGlobally(SumTallies()).without_defaults()
        | "Each" >> beam.FlatMap(iter)
        | "Unwindow" >> beam.WindowInto(GlobalWindows())
    )
