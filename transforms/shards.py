"""Brings each user's summaries together in one of several columnar shards."""

from typing import Any

import apache_beam as beam

from ldpstream.protocol.plan import Plan
from ldpstream.readers.buckets import by_shard
from ldpstream.storage.tables.shards import Shard
from ldpstream.transforms.hints import Collection, Keyed, Transform


class ShardUsers(Transform):
    """Tables of summaries → (number, Shard). Empty shards are left out."""

    def __init__(self, plan: Plan, shards: int) -> None:
        super().__init__()
        self._plan = plan
        self._shards = shards

    def expand(self, tables: Collection) -> Any:
        plan = self._plan
        return (
            tables
            | "Split" >> beam.FlatMap(by_shard, self._shards).with_output_types(Keyed)
            | "Group" >> beam.GroupByKey()
            | "Collate" >> beam.MapTuple(lambda n, pieces: (n, Shard.of(pieces, plan))).with_output_types(Keyed)
        )
