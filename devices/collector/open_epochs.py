"""Takes an adaptive study of devices through its epochs, each of which stays open for a grace after it has ended."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Protocol

from ldpstream.protocol.center import EpochRecord
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import TalliesByEpoch, Tally
from ldpstream.protocol.schedule.open_bulletins import OpenBulletins
from ldpstream.schemas.bulletins import (
    BULLETIN_FILE,
    MOST_GRACE,
    MOST_OPEN_EPOCHS,
    AdaptiveBulletin,
    EpochBulletins,
    plan_hash,
)
from ldpstream.schemas.json_records import to_json
from ldpstream.schemas.public_tables import PROVISIONAL, public_tables
from ldpstream.schemas.records import to_estimates
from ldpstream.schemas.study import Study
from ldpstream.storage.closing import ClosedEpochs
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.archive import Archive
from ldpstream.storage.state.inputs import Cursor
from ldpstream.storage.state.state import OpenEpoch, OpenEpochsRecord, State
from ldpstream.storage.tables.store import ClosingFile

_USUAL_GRACE = 3
_LOOKS = 4
"""Reports are counted this many times in an epoch."""
_ALIVE = "private/alive"
"""When reports could last be taken."""
_Tallies = list[TalliesByEpoch]


@dataclass(frozen=True)
class TurnCount:
    """The reports that have come for the epochs that are not closed."""

    tallies: list[Tally]
    written: list[ClosingFile] = field(default_factory=list)
    """The messages of the epochs that are being closed, if they are kept."""
    cursors: dict[str, Cursor] = field(default_factory=dict)


class TurnCounter(Protocol):
    """Where reports are kept."""

    def count_turns(self, notice: AdaptiveBulletin, closing: int, state: State) -> TurnCount:
        """Count what a bulletin allowed. The epochs through `closing` are about to be closed."""


def check_timing(study: Study, phase: timedelta | None, grace: int | None) -> None:
    """Refuse a study that devices cannot follow, and a flag that is not for its calibration."""
    study.require_fit_for_devices()
    if study.is_adaptive and phase is not None:
        raise InputError("An adaptive study has no phases. Leave out --phase; --grace says how long an epoch is open.")
    if grace is not None and not study.is_adaptive:
        raise InputError('--grace needs calibration = "adaptive". This study has phases, which --phase sets.')
    if grace is not None and not 1 <= grace <= MOST_GRACE:
        raise InputError(f"--grace should be from 1 to {MOST_GRACE} epochs, not {grace}.")


def heartbeat(study: Study) -> float:
    """Return how many seconds may pass between two signs that reports can be taken."""
    return min(60.0, max(0.25, study.epochs.shortest.total_seconds() / 48))


class OpenEpochs:
    """Opens each epoch when it ends, looks at its reports a few times, and closes it when its grace is over."""

    def __init__(
        self,
        study: Study,
        folder: Folder,
        state: State,
        counter: TurnCounter,
        grace: int | None,
        clock: Callable[[], float],
    ) -> None:
        self._clock = clock
        self._grace = grace or _USUAL_GRACE
        self._study, self._folder, self._counter, self._edges = study, folder, counter, study.epochs.edges
        self._length, self._heartbeat = study.epochs.shortest.total_seconds(), heartbeat(study)
        self._longest_pause = max(self._length / 16, 4 * self._heartbeat)
        self._hashes = tuple(map(plan_hash, state.plan.per_metric))
        if not state.runs:
            collection = OpenEpochsRecord([OpenBulletins()] * len(self._hashes))
            state = folder.commit(replace(state, collection=collection, archive=Archive(with_received=True)))
        self.state = state
        self._alive_at = self._noted_at = max(folder.number(_ALIVE), self._collection.looked_at)
        self._notice: AdaptiveBulletin | None = None
        """As it was last published, unless this has just started or has failed since."""

    def advance(self) -> AdaptiveBulletin:
        """Do what is due, and return the bulletin, which is then public. Call it only while reports can be taken."""
        now, notice, self._notice = self._clock(), self._notice, None
        if notice is None:
            # A commit that failed may have failed after the state was replaced.
            self.state = self._folder.state() or self.state
            self._folder.publish(self.state)
        if self._alive_at and now - self._alive_at > (self._longest_pause if notice else 0):
            self._allow_for_downtime(now)
            notice = None
        if abs(now - self._noted_at) >= self._heartbeat:
            self._folder.write(_ALIVE, repr(now).encode())
            self._noted_at = now
        if notice is None or self._is_due(now):
            self._look(now)
            notice = self._published(self._collection.open_epochs)
        self._notice, self._alive_at = notice, self._clock()
        return notice

    @property
    def _collection(self) -> OpenEpochsRecord:
        assert self.state.collection
        return self.state.collection

    def _end_of(self, epoch: int) -> float:
        last = len(self._edges) - 1
        return self._edges[min(epoch, last)] / 10**6 + max(0, epoch - last) * self._length

    def _ended(self, now: float) -> int:
        return min(self._study.epochs.last_ended(now), self.state.plan.epochs)

    def _last_opened(self, open_epochs: Sequence[OpenEpoch]) -> int:
        return open_epochs[-1].epoch if open_epochs else self.state.closed

    def _is_due(self, now: float) -> bool:
        open_epochs, ended = self._collection.open_epochs, self._ended(now)
        if ended != self._last_opened(open_epochs) and ended >= self.state.closed:
            return True
        step = self._length / _LOOKS
        last_look = now - (now - self._end_of(ended)) % step
        return bool(open_epochs) and (open_epochs[0].deadline <= now or self._collection.looked_at < last_look - 1e-3)

    def _allow_for_downtime(self, now: float) -> None:
        downtime = now - self._alive_at
        later = [replace(each, deadline=each.deadline + downtime) for each in self._collection.open_epochs]
        collection = replace(self._collection, open_epochs=later, looked_at=now)
        self.state = self._folder.commit(replace(self.state, collection=collection))
        self._alive_at = now

    def _look(self, now: float) -> None:
        self._forget_unended(now)
        open_epochs, plans = self._collection.open_epochs, self.state.plan.per_metric
        staying = next((n for n, each in enumerate(open_epochs) if each.deadline > now), len(open_epochs))
        due, allowed = open_epochs[:staying], self._calling(open_epochs)
        if due:  # so that no report is acknowledged after the count
            self._published(open_epochs, without=len(due))
        count = self._counter.count_turns(allowed, self._last_opened(due), self.state)
        tallies = [TalliesByEpoch(count.tallies, metric) for metric in range(len(plans))]
        given = list(zip(plans, self._folder.centers.schedulers(self.state, self._folder.store), tallies, strict=True))
        counts = _LOOKS * self._grace
        calls = [own.after_count(*each, counts) for own, each in zip(self._collection.calls, given, strict=True)]
        ended, opened = self._ended(now), []
        for epoch in range(max(self._last_opened(open_epochs), ended - MOST_OPEN_EPOCHS) + 1, ended + 1):
            calls = [own.opened(*each, epoch) for own, each in zip(calls, given, strict=True)]
            delay = now - self._end_of(epoch)
            deadline = self._end_of(epoch + self._grace) + delay * (delay > self._longest_pause)
            opened.append(OpenEpoch(epoch, deadline, count.cursors))
        state, closed = self.state, None
        if due:
            calls, records = _closing(state, calls, tallies, due[-1].epoch, is_final=True)
            state, closed = replace(state, cursors=due[-1].cursors), ClosedEpochs(records, count.written)
        collection = OpenEpochsRecord(calls, open_epochs[staying:] + opened, now)
        self.state = self._folder.commit(replace(state, collection=collection), closed)
        self._publish_provisional(tallies)

    def _forget_unended(self, now: float) -> None:
        """A clock that was ahead has been put right."""
        collection, ended = self._collection, self._ended(now)
        kept = [each for each in collection.open_epochs if each.epoch <= ended]
        calls = [replace(own, by_epoch={e.epoch: own.by_epoch[e.epoch] for e in kept}) for own in collection.calls]
        if len(kept) < len(collection.open_epochs):
            latest = now + self._grace * self._length
            kept = [replace(each, deadline=min(each.deadline, latest)) for each in kept]
            self.state = replace(
                self.state, collection=OpenEpochsRecord([replace(c, fired_in=0) for c in calls], kept, now)
            )

    def _publish_provisional(self, tallies: _Tallies) -> None:
        centers = self._folder.centers.load(self.state, self._folder.store)
        until = self._last_opened(self._collection.open_epochs)
        _, records = _closing(self.state, self._collection.calls, tallies, until, is_final=False)
        rows = to_estimates(self._study, [centers[record.tally.metric].close(record) for record in records])
        for name, content in public_tables(self._study, rows, with_received=True).items():
            self._folder.put(f"public/{PROVISIONAL}/{name}", content)

    def _calling(self, open_epochs: Sequence[OpenEpoch]) -> AdaptiveBulletin:
        calls = self._collection.calls
        listed = (
            EpochBulletins(e.epoch, e.deadline, tuple(own.by_epoch[e.epoch] for own in calls)) for e in open_epochs
        )
        current = self._last_opened(open_epochs) + 1
        return AdaptiveBulletin(
            self.state.plan.fingerprint,
            self._hashes,
            current,
            self.state.closed,
            tuple(listed),
            self._collection.looked_at,
        )

    def _published(self, open_epochs: Sequence[OpenEpoch], without: int = 0) -> AdaptiveBulletin:
        notice = self._calling(open_epochs)
        notice = replace(notice, open=notice.open[without:])
        self._folder.put(f"public/{BULLETIN_FILE}", to_json(notice).encode())
        return notice


def _closing(
    state: State, open_bulletins: list[OpenBulletins], tallies: _Tallies, until: int, *, is_final: bool
) -> tuple[list[OpenBulletins], list[EpochRecord]]:
    """Return each metric's bulletins after an epoch, and the records of the open epochs through it."""
    left, records = [], []
    for plan, standing, own, by_epoch in zip(
        state.plan.per_metric, state.standing, open_bulletins, tallies, strict=True
    ):
        for epoch in range(state.closed + 1, until + 1):
            tally, posted = by_epoch[epoch], own.posted(replace(standing, epoch=epoch))
            records.append(
                EpochRecord(tally, posted.decision, posted.changed, own.share_received(tally, is_final=is_final))
            )
            standing, own = posted.decision, own.closed(plan, tally)
        left.append(own)
    return left, records
