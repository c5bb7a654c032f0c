"""Keeps a study's centers between commits, and works out the state in which more epochs are closed.

Two things are stored. The *records* have every closed epoch's tally and bulletin, in a form that no release changes.
The *snapshot* has what the schedulers and estimators have made of them, so that a commit costs the same at any age. It
has versions, and a release that cannot read it builds the centers again from the records.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ldpstream.protocol.center import Center, EpochRecord
from ldpstream.protocol.messages import Tally
from ldpstream.protocol.results import Reading
from ldpstream.protocol.statistics.sufficiency import small_segments
from ldpstream.schemas.public_tables import ANSWERS, ORACLES
from ldpstream.schemas.records import SchemaName, oracle_records, to_estimates
from ldpstream.schemas.study import Study
from ldpstream.storage.alerts.watch import Watch
from ldpstream.storage.closing import ClosedEpochs, write_messages_without_ids, write_records
from ldpstream.storage.state.expected_turnout import epochs_remembered
from ldpstream.storage.state.migrations import migrated_snapshot
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.codecs import read_records, read_snapshot, write_epoch_records, write_snapshot
from ldpstream.storage.tables.store import Store, Stored

_RECENT_EPOCHS = 64
"""A study with a reserve may have no end, so it remembers the turnout of only this many epochs, or of a few weeks."""
_MOST_RECORD_FILES = 16


@dataclass(frozen=True)
class _Loaded:
    """The centers of one state, which is known by its last closed epoch and its snapshot."""

    identity: tuple[int, Stored | None]
    centers: list[Center]
    schedulers: list[dict[str, Any]]


class Centers:
    """One study's centers. Those of the latest state stay in memory, so a process that closes often loads them once."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._latest: _Loaded | None = None

    def load(self, state: State, store: Store) -> list[Center]:
        """Return new centers, one for each metric, as they stand in a state."""
        snapshots, centers = read_snapshot(state.center, store)["metrics"] if state.center else [], []
        for metric, plan in zip(self._study.all_metrics, state.plan.per_metric, strict=True):
            centers.append(center := Center(plan, metric.statistic, self._study.false_changes))
            # One that has not begun may have been added since the snapshot, or have been another then.
            snapshot = snapshots[metric.number] if snapshots and plan.in_force.start <= state.closed else None
            past = _past(state, store, metric.number)
            center.resume(state.standing[metric.number], snapshot and migrated_snapshot(snapshot, plan), past)
        return centers

    def schedulers(self, state: State, store: Store) -> list[dict[str, Any]]:
        """Return a snapshot of each metric's scheduler, as it stands in a state."""
        return self._loaded(state, store).schedulers

    def after_closing(self, state: State, store: Store, closed: ClosedEpochs) -> State:
        """Estimate some epochs, and return the state in which they are closed. It has yet to be committed."""
        centers = self._loaded(state, store).centers
        self._latest = None  # they are about to move on, and this state may never be committed
        readings, watch = [], Watch(self._study, state.alerts, state.closed + 1)
        for record in closed.records:
            readings.append((center := centers[record.tally.metric]).close(record))
            watch.check(readings[-1], center)
        until, turnout = max(each.epoch for each in readings), state.open_turnout
        past_turnout = state.past_turnout | {e: turnout.get(e, 0) for e in range(state.closed + 1, until + 1)}
        forgotten = until - max(_RECENT_EPOCHS, epochs_remembered(self._study.epochs)) if state.plan.has_reserve else 0
        rows = state.estimates + to_estimates(self._study, readings)
        archive, estimates = state.archive.absorbing(rows, self._study, store)
        records = [EpochRecord(each.tally, each.bulletin, each.updated, each.received) for each in readings]
        state = replace(
            state.without_rows_through(until, closed.files),
            estimates=estimates,
            archive=archive,
            alerts=watch.log_through(until, state.plan),
            past_turnout={epoch: users for epoch, users in past_turnout.items() if epoch > forgotten},
            small_segments=small_segments(state.plan, [r.tally for r in closed.records if r.tally.epoch == until]),
            bulletins=[center.scheduler.bulletin for center in centers],
            tallies=_in_few_files([*state.tallies, write_epoch_records(records, store)], store),
            center=write_snapshot({"metrics": [center.snapshot() for center in centers]}, store),
            deliveries=state.deliveries | self._deliveries(state.closed + 1, readings, closed, store),
        )
        self._remember(state, centers)
        return state

    def _loaded(self, state: State, store: Store) -> _Loaded:
        if (latest := self._latest) and latest.identity == (state.closed, state.center):
            return latest
        return self._remember(state, self.load(state, store))

    def _remember(self, state: State, centers: list[Center]) -> _Loaded:
        self._latest = _Loaded((state.closed, state.center), centers, [each.scheduler.snapshot() for each in centers])
        return self._latest

    def _deliveries(self, first: int, readings: list[Reading], closed: ClosedEpochs, store: Store) -> dict[str, str]:
        """Return where in public/ the kept messages go, and the tallied answers, which this writes."""
        span = f"epochs-{first:06}-{max(each.epoch for each in readings):06}"
        kept = _messages_to_publish(self._study, closed, store)
        deliveries = {stored.name: f"public/reports/{span}-part-{number:04}.avro" for number, stored in kept}
        folders = [ORACLES if metric.statistic.has_oracle else ANSWERS for metric in self._study.all_metrics]
        for folder in (ORACLES, ANSWERS):
            if added := [
                each for each in readings if folders[each.tally.metric] == folder and each.tally.answers.total
            ]:
                schema: SchemaName = "weighted_oracle" if added[0].tally.turns else "oracle"
                deliveries[write_records(store, schema, oracle_records(added)).name] = f"public/{folder}/{span}.avro"
        return deliveries


def _messages_to_publish(study: Study, closed: ClosedEpochs, store: Store) -> list[tuple[int, Stored]]:
    """Return the numbered files of a closing's kept messages. With segments, one that has no ids takes their place."""
    kept = [(file.number, file.stored) for file in closed.files if file.kind == "reports"]
    if kept and study.segments:
        return [(0, write_messages_without_ids((record.tally for record in closed.records), store))]
    return kept


def _past(state: State, store: Store, metric: int) -> Iterator[EpochRecord]:
    """Yield one metric's kept records, in order. Releases before format 3 stored none for an epoch with no users."""
    by_epoch = {each.tally.epoch: each for each in read_records(state.tallies, store) if each.tally.metric == metric}
    in_force = state.plan.per_metric[metric].in_force
    for epoch in range(max(state.tallies_from, in_force.start), min(state.closed + 1, in_force.stop)):
        yield by_epoch.get(epoch) or EpochRecord(Tally(epoch, metric=metric))


def _in_few_files(files: Sequence[Stored], store: Store) -> list[Stored]:
    """Return files of records, with the newest merged if there are many.

    An older file joins the merge only if it is no larger than the newer ones together. So each record is rewritten a
    logarithmic number of times, and a commit seldom touches the old ones.
    """
    if len(files) <= _MOST_RECORD_FILES:
        return list(files)
    first = len(files) - 2
    while first and files[first - 1].rows <= sum(file.rows for file in files[first:]):
        first -= 1
    return [*files[:first], write_epoch_records(list(read_records(files[first:], store)), store)]
