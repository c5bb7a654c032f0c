"""The center's side on Beam: the global sum of messages, GlobalUpdate, and the commit. Every kind of job runs these."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import apache_beam as beam

from ldpstream.protocol.center.bulletins import Bulletins
from ldpstream.protocol.center.global_update import next_update
from ldpstream.protocol.messages import Tally
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.plan import Plan
from ldpstream.storage.closing import Closing, Search

_Parts = dict[tuple[int, int], list[Tally]]
_MOST_PARTS = 64


class SumTallies(beam.CombineFn):
    """Shards' tallies → one for each epoch and metric. They are integers, so the order of adding does not matter."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]

    def create_accumulator(self) -> _Parts:
        return {}

    def add_input(self, by_epoch: _Parts, tally: Tally) -> _Parts:
        parts = by_epoch.setdefault((tally.epoch, tally.metric), [])
        parts.append(tally)
        if len(parts) >= _MOST_PARTS:
            parts[:] = [Tally.sum(parts)]
        return by_epoch

    def merge_accumulators(self, accumulators: Iterable[_Parts]) -> _Parts:
        merged: _Parts = {}
        for tally in (tally for by_epoch in accumulators for parts in by_epoch.values() for tally in parts):
            self.add_input(merged, tally)
        return merged

    def compact(self, by_epoch: _Parts) -> _Parts:
        return {epoch: [Tally.sum(parts)] for epoch, parts in by_epoch.items()}

    def extract_output(self, by_epoch: _Parts) -> list[Tally]:
        return [Tally.sum(by_epoch[epoch]) for epoch in sorted(by_epoch)]


def decide(closing: Closing, tallies: Sequence[Tally], plan: Plan) -> Closing:
    """GlobalUpdate: return the closing with the next decision that the messages call for in each metric.

    Messages that were sent on the supposition that there are none may show that there is one after all.
    """
    searches = list(closing.searches)
    for metric, (search, own) in enumerate(zip(closing.searches, plan.per_metric, strict=True)):
        if closing.is_decided or not search.is_decided:
            searches[metric] = _next(closing, search, [tally for tally in tallies if tally.metric == metric], own)
    return replace(closing, searches=tuple(searches))


def _next(closing: Closing, search: Search, tallies: list[Tally], plan: Plan) -> Search:
    memory = None
    if isinstance(plan.roles, Reserve):
        bulletins = Bulletins(plan)
        bulletins.recall(search.bulletins)
        bulletins.catch_up(tallies, closing.settled_in(search))
        decision, memory = bulletins.next_decision(tallies, closing.until), bulletins.memory()
    else:
        decision = next_update(plan, search.standing, tallies)
    if decision is None:
        return replace(search, is_decided=True)
    extended = Search((*search.decisions, decision), memory)
    return replace(extended, is_decided=not closing.left_in(extended, plan))
