"""The center's side on Beam: the global sum of messages, GlobalUpdate, and the commit. Every kind of job runs these."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import apache_beam as beam

from ldpstream.protocol.center.bulletins import Bulletins
from ldpstream.protocol.center.global_update import next_update
from ldpstream.protocol.messages import Tally
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.plan import Plan
from ldpstream.storage.closing import Closing

_Parts = dict[int, list[Tally]]
_MOST_PARTS = 64


class SumTallies(beam.CombineFn):
    """Shards' tallies → one for each epoch, in order. They are integers, so the order of adding does not matter."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]

    def create_accumulator(self) -> _Parts:
        return {}

    def add_input(self, by_epoch: _Parts, tally: Tally) -> _Parts:
        parts = by_epoch.setdefault(tally.epoch, [])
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
    """GlobalUpdate: return the closing with the next decision that the messages call for, or as decided if none."""
    memory = None
    if isinstance(plan.roles, Reserve):
        bulletins = Bulletins(plan)
        bulletins.recall(closing.bulletins)
        bulletins.catch_up(tallies, closing.settled)
        decision, memory = bulletins.next_decision(tallies, closing.until), bulletins.memory()
    else:
        decision = next_update(plan, closing.standing, tallies)
    if decision is None:
        return closing.as_decided()
    extended = replace(closing, decisions=(*closing.decisions, decision), bulletins=memory, is_decided=False)
    return extended if extended.decisions_left(plan) else extended.as_decided()
