"""Closes epochs on bounded input: `FindDecisions`, and then `AnswerEpochs`.

Both take a collection with one ShardRequest. Where there is no output folder, they also take the users, as
(shard, ShardUsers).
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.pvalue import AsList, AsSingleton
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner

from ldpstream.protocol.messages import Tally
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.epochs import Epochs
from ldpstream.storage.closing import ClosedEpochs, ClosingAttempt
from ldpstream.storage.tables.shard_users import ShardUsers
from ldpstream.storage.tables.store import ClosingFile
from ldpstream.transforms.bounded.look_ahead import find_all_decisions
from ldpstream.transforms.closing.combine import SumByEpoch
from ldpstream.transforms.closing.requests import ShardRequest, ShardResult, look_ahead
from ldpstream.transforms.closing.shards import RunShards
from ldpstream.transforms.job import Collection, Collections, Keyed, Transform, side_copy

MOST_STAGES = 64
MOST_SHARDS_FOR_ONE_WORKER = 16
"""About a gigabyte. A stage costs a runner a fixed time, which is more than one worker needs for all of so few."""
_CALLS_FOR_A_STAGE = 50
"""Runners walk a graph recursively, and each stage deepens that by fewer calls than this."""


class FindDecisions(Transform):
    """The request → the same request, with its decisions. Nothing that this computes is published.

    With `stages` of None, one worker finds them all. Otherwise the loop is unrolled into that many stages, each of
    which spreads one look-ahead over the cluster, and finds one more decision. Those that are not needed get no users.
    """

    def __init__(self, epochs: Epochs, stages: int | None) -> None:
        super().__init__()
        self._epochs, self._stages = epochs, stages

    def expand(self, inputs: Collections) -> Any:
        request, *sent = inputs
        if self._stages is None:
            aside = [AsList(side_copy(users, "Users")) for users in sent]
            return request | "Look ahead" >> beam.Map(find_all_decisions, *aside)
        if not self._stages:
            return request
        sys.setrecursionlimit(max(sys.getrecursionlimit(), (10 + self._stages) * _CALLS_FOR_A_STAGE))
        users = _shard_requests(*inputs) | beam.Reshuffle() | "Load" >> beam.Map(lambda r: (r.shard, r.load()))
        for stage in range(1, self._stages + 1):
            so_far = AsSingleton(side_copy(request, f"Request {stage}"))
            looked = users | f"Look ahead {stage}" >> beam.FlatMap(_look_ahead, so_far)
            tallies = looked | f"Results {stage}" >> beam.Keys() | f"Sum {stage}" >> SumByEpoch(self._epochs)
            users = looked | f"Users {stage}" >> beam.MapTuple(lambda result, users: (result.shard, users))
            request = request | f"GlobalUpdate {stage}" >> beam.Map(_with_next_decision, AsList(tallies))
        return request


def _look_ahead(keyed: tuple[int, ShardUsers], request: ShardRequest) -> Iterator[tuple[ShardResult, ShardUsers]]:
    shard, users = keyed
    if not request.attempt.is_decided:
        yield look_ahead(replace(request, shard=shard), users)


def _with_next_decision(request: ShardRequest, tallies: Sequence[Any]) -> ShardRequest:
    attempt = request.attempt
    return request if attempt.is_decided else replace(request, attempt=attempt.after(list(tallies), request.plan))


@dataclass(frozen=True)
class AllAnswers:
    """What all the shards sent in an attempt whose decisions were known, and the files that they wrote."""

    attempt: ClosingAttempt
    tallies: list[Tally]
    files: list[ClosingFile]

    def closed_epochs(self, plan: Plan) -> ClosedEpochs:
        """Return what is to be committed."""
        if not self.attempt.has_all_ledgers(self.files):
            raise RuntimeError("The runner ended the job before every shard had answered. Nothing was closed.")
        return ClosedEpochs(self.attempt.records(self.tallies, plan), self.files)


class AnswerEpochs(Transform):
    """The request, with all its decisions → one AllAnswers, by way of the stateful DoFn and the global combine."""

    def __init__(self, epochs: Epochs) -> None:
        super().__init__()
        self._epochs = epochs

    def expand(self, inputs: Collections) -> Any:
        request = inputs[0]
        threads = max(1, request.pipeline.options.view_as(DirectOptions).direct_num_workers)
        results = (
            _shard_requests(*inputs)
            | "Key" >> beam.Map(lambda each: (0 if threads > 1 else each.shard, each)).with_output_types(Keyed)
            # By default a group is stamped with the end of time, and Prism then drops the epochs' windows as late.
            | "Keep time" >> beam.WindowInto(GlobalWindows(), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST)
            | "Group" >> beam.GroupByKey()
            | "Answer" >> beam.ParDo(RunShards(threads))
        )
        tallies, files = results | SumByEpoch(self._epochs), results | "Files" >> beam.FlatMap(lambda each: each.files)
        turns = results | "Turns" >> beam.Map(lambda each: sum(tally.active for tally in each.tallies))
        return request | "Collect" >> beam.Map(_all_answers, AsList(tallies), AsList(files), AsList(turns))


def _all_answers(
    request: ShardRequest, tallies: Sequence[Any], files: Sequence[Any], turns_by_shard: Sequence[Any]
) -> AllAnswers:
    """Gather what the shards sent, and check that the combine's output has as many active users as they counted.

    An epoch whose tallies a runner has dropped would otherwise close as if it had no users.
    """
    if sum(tally.active for tally in tallies) != sum(turns_by_shard):
        raise RuntimeError("The runner lost some of the shards' tallies. Nothing was closed.")
    return AllAnswers(request.attempt, list(tallies), list(files))


def _shard_requests(request: Collection, users: Collection | None = None) -> Any:
    """Return a request for each shard. Of users who are sent, only the shards that have any get one."""
    if users is None:
        return request | "Each shard" >> beam.FlatMap(ShardRequest.for_each_shard)
    return users | "Each shard" >> beam.Map(_with_users, AsSingleton(side_copy(request, "Request")))


def _with_users(keyed: tuple[int, ShardUsers], request: ShardRequest) -> ShardRequest:
    shard, users = keyed
    return replace(request, shard=shard, users=users)
