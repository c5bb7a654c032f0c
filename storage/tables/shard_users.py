"""Loads a shard for a closing, and takes its users from one edition of the study to the next.

A user has one ledger row for life, and the metric that it is filed under is the one in which it last took a turn. At
each amendment the rows are dealt again, whole, so all that a user has spent goes with it.
"""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.parts.metrics import Deal
from ldpstream.protocol.parts.reserve import RESPONDENT, VOTER
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.population import Population
from ldpstream.readers.cells.id_hashes import hashes_of
from ldpstream.readers.sums.buckets import shard_range, users_of
from ldpstream.readers.sums.tables import METRIC, through
from ldpstream.storage.tables.marks import apply_marks
from ldpstream.storage.tables.shards import Shards, by_metric, ledger_tables
from ldpstream.storage.tables.store import ClosingFile, Store, Stored

_READERS = 4


@dataclass(frozen=True)
class ShardUsers:
    """A shard's users as one edition deals them, and their summaries for the editions after it."""

    by_metric: Shards
    epochs: range
    """Those of the edition that are being closed."""
    later: tuple[pa.Table, ...] = ()
    marks: tuple[pa.Table, ...] = ()

    @classmethod
    def of(cls, tables: Iterable[pa.Table], plan: Plan, first: int = 1, marks: Sequence[pa.Table] = ()) -> "ShardUsers":
        """Return the users of the edition that is in force in an epoch, given ledgers and summaries from then on."""
        last, own, later = plan.edition_end(first), list(tables), list[pa.Table]()
        if len(plan.editions) > 1 and (edition := plan.edition_at(first)):
            summaries, ledgers = ([t for t in own if ("epoch" in t.column_names) == has] for has in (True, False))
            later = [rest for table in summaries if len(rest := table.filter(pc.field("epoch") > last))]
            own = [_dealt_ledger(table, edition.deal, plan.fingerprint) for table in ledgers]
            own += [_dealt_summaries(through(table, last), edition.deal, plan.fingerprint) for table in summaries]
        shards = by_metric(own, plan.at(first))
        for table, shard in ((table, shard) for table in marks for shard in shards):
            apply_marks(table, shard.population, plan.fingerprint)
        return cls(shards, range(first, last + 1), tuple(later), tuple(marks) if last < plan.epochs else ())

    @property
    def populations(self) -> list[Population]:
        """Each metric's users."""
        return [shard.population for shard in self.by_metric]

    @property
    def summary_epochs(self) -> Ints:
        """The epoch of each user's activity, and of each later summary."""
        own = [each.history.epochs for each in self.populations]
        return np.concatenate([*own, *(table["epoch"].to_numpy() for table in self.later)])

    def having(self, populations: Sequence[Population]) -> "ShardUsers":
        """Return the same users, with other ledgers or less activity."""
        pairs = zip(self.by_metric, populations, strict=True)
        return replace(self, by_metric=tuple(replace(shard, population=own) for shard, own in pairs))

    def in_next_edition(self, plan: Plan) -> "ShardUsers":
        """Return the users of the next edition. Their ledgers must have been through all the epochs of this one."""
        return ShardUsers.of([*ledger_tables(self.by_metric), *self.later], plan, self.epochs.stop, self.marks)


def _dealt(table: pa.Table, deal: Deal, fingerprint: str) -> tuple[Ints, Flags]:
    """Return the metric that each row's user has, and whether the row is filed under another."""
    users = users_of(table)
    metrics = deal.metrics_of(hashes_of(users.dictionary), fingerprint)[users.indices.to_numpy()]
    return metrics, metrics != (table[METRIC].fill_null(0).to_numpy() if METRIC in table.column_names else 0)


def _dealt_ledger(table: pa.Table, deal: Deal, fingerprint: str) -> pa.Table:
    """Return a ledger with each row filed under its user's metric.

    A voter who is moved stops voting, since what it remembers is of another metric. It keeps a role, and gets no other.
    """
    metrics, is_moved = _dealt(table, deal, fingerprint)
    roles = np.where(is_moved & (table["role"].to_numpy() == VOTER), np.uint8(RESPONDENT), table["role"].to_numpy())
    table = table.drop_columns([name for name in (METRIC, "role") if name in table.column_names])
    return table.append_column("role", pa.array(roles)).append_column(METRIC, pa.array(metrics.astype(np.int8)))


def _dealt_summaries(table: pa.Table, deal: Deal, fingerprint: str) -> pa.Table:
    """Return summaries without any that were read for another metric, before the amendment was known.

    `storage/amending.py` lets only strays come to this. Keeping one would give its user a second ledger row.
    """
    return table.filter(~_dealt(table, deal, fingerprint)[1]) if len(table) else table


@dataclass(frozen=True)
class StoredShard:
    """Where a shard lies in the private folder. Passing this on keeps the data out of the runner's shuffle."""

    store: Store
    ledgers: Sequence[Stored]
    summaries: Sequence[Stored]
    straddling: Sequence[tuple[int, Stored]]
    """The summaries that also have rows after `until`, each with the number of its input."""
    plan: Plan
    until: int
    number: int = 0
    shards: int = 1
    marks: Stored | None = None
    closed: int = 0

    def load(self, ledgers: Sequence[pa.Table] | None = None) -> ShardUsers:
        """Read the shard's summaries through `until`, and its ledgers unless they are given, and apply the marks."""
        buckets = shard_range(self.number, self.shards)

        def read(stored: Stored) -> list[pa.Table]:
            return [
                through(t, self.until) if "epoch" in t.column_names else t for t in self.store.read(stored, buckets)
            ]

        files, given = ([*self.ledgers, *self.summaries], []) if ledgers is None else (self.summaries, ledgers)
        marks = list(self.store.read(self.marks)) if self.marks else []
        with ThreadPoolExecutor(_READERS) as readers:
            return ShardUsers.of(chain(given, *readers.map(read, files)), self.plan, self.closed + 1, marks)

    def write(self, ledgers: Sequence[pa.Table]) -> list[ClosingFile]:
        """Store the shard's new ledgers (first), and its share of the work of cutting out the rows that stay open."""
        files = [ClosingFile("ledger", self.number, self.store.write("ledger", ledgers))]
        for place, stored in self.straddling[self.number :: self.shards]:
            tables = (table.filter(pc.field("epoch") > self.until) for table in self.store.read(stored))
            files.append(ClosingFile("rest", place, self.store.write("source", tables)))
        return files
