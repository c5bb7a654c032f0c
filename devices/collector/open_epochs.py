"""Takes an adaptive study of devices through its epochs, each of which stays open for a grace after it has ended."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Protocol

from ldpstream.protocol.center.adaptive.calls import Calls, by_metric
from ldpstream.protocol.center.center import Center
from ldpstream.protocol.center.readings import Reading
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Tally
from ldpstream.schemas.notices import MOST_GRACE, MOST_OPEN_EPOCHS, NOTICE, Calling, OpenCall, plan_hash
from ldpstream.schemas.plain import to_json
from ldpstream.schemas.public_tables import PROVISIONAL, public_tables
from ldpstream.schemas.records import to_estimates
from ldpstream.schemas.study import Study
from ldpstream.storage.epoch_closer import EpochCloser
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.archive import Archive
from ldpstream.storage.state.collection import Collection, OpenEpoch
from ldpstream.storage.state.cursors import Cursor
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import Written

_USUAL_GRACE = 3
_LOOKS = 4
"""Reports are counted this many times in an epoch."""
_ALIVE = "private/alive"
"""When reports could last be taken."""
_Tallies = list[dict[int, Tally]]


@dataclass(frozen=True)
class TurnCount:
    """The reports that have come for the epochs that are not closed."""

    tallies: list[Tally]
    written: list[Written] = field(default_factory=list)
    """The messages of the epochs that are being closed, if they are kept."""
    cursors: dict[str, Cursor] = field(default_factory=dict)


class TurnCounter(Protocol):
    """Where reports are kept."""

    def count_turns(self, notice: Calling, closing: int, state: State) -> TurnCount:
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
            collection = Collection([Calls()] * len(self._hashes))
            state = folder.commit(replace(state, collection=collection, archive=Archive(with_received=True)))
        self.state = state
        self._alive_at = self._noted_at = max(folder.note(_ALIVE), self._collection.looked_at)
        self._notice: Calling | None = None
        """As it was last published, unless this has just started or has failed since."""

    def advance(self) -> Calling:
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
    def _collection(self) -> Collection:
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
        self._commit(replace(self.state, collection=replace(self._collection, open_epochs=later, looked_at=now)))
        self._alive_at = now

    def _look(self, now: float) -> None:
        self._forget_unended(now)
        open_epochs, plans = self._collection.open_epochs, self.state.plan.per_metric
        staying = next((n for n, each in enumerate(open_epochs) if each.deadline > now), len(open_epochs))
        due, allowed = open_epochs[:staying], self._calling(open_epochs)
        if due:  # so that no report is acknowledged after the count
            self._published(open_epochs, without=len(due))
        count = self._counter.count_turns(allowed, self._last_opened(due), self.state)
        tallies, looks = by_metric(count.tallies, len(plans)), _LOOKS * self._grace
        memories = self.state.bulletins or [{}] * len(plans)
        given = list(zip(plans, memories, tallies, strict=True))
        calls = [own.after_look(*each, looks) for own, each in zip(self._collection.calls, given, strict=True)]
        ended, opened = self._ended(now), []
        for epoch in range(max(self._last_opened(open_epochs), ended - MOST_OPEN_EPOCHS) + 1, ended + 1):
            calls = [own.opening(*each, epoch) for own, each in zip(calls, given, strict=True)]
            delay = now - self._end_of(epoch)
            deadline = self._end_of(epoch + self._grace) + delay * (delay > self._longest_pause)
            opened.append(OpenEpoch(epoch, deadline, count.cursors))
        state = replace(self.state, collection=Collection(calls, open_epochs[staying:] + opened, now), deliveries={})
        self._commit(self._closed(state, due[-1], tallies, count.written) if due else state)
        self._publish_provisional(tallies)

    def _forget_unended(self, now: float) -> None:
        """A clock that was ahead has been put right."""
        collection, ended = self._collection, self._ended(now)
        kept = [each for each in collection.open_epochs if each.epoch <= ended]
        calls = [replace(own, by_epoch={e.epoch: own.by_epoch[e.epoch] for e in kept}) for own in collection.calls]
        if len(kept) < len(collection.open_epochs):
            latest = now + self._grace * self._length
            kept = [replace(each, deadline=min(each.deadline, latest)) for each in kept]
            self.state = replace(self.state, collection=Collection([replace(c, fired_in=0) for c in calls], kept, now))

    def _closed(self, state: State, last: OpenEpoch, tallies: _Tallies, written: list[Written]) -> State:
        closer, store = EpochCloser(self._study), self._folder.store_for(state.runs)
        centers, _ = closer.centers_for(state, store)
        calls, readings = _closing(state, centers, tallies, last.epoch, is_final=True)
        assert state.collection
        state = replace(state, collection=replace(state.collection, calls=calls), cursors=last.cursors)
        return closer.with_readings(state, store, written, centers, readings)

    def _publish_provisional(self, tallies: _Tallies) -> None:
        centers, _ = EpochCloser(self._study).centers_for(self.state, self._folder.store)
        until = self._last_opened(self._collection.open_epochs)
        rows = to_estimates(self._study, _closing(self.state, centers, tallies, until, is_final=False)[1])
        for name, content in public_tables(self._study, rows, with_received=True).items():
            self._folder.put(f"public/{PROVISIONAL}/{name}", content)

    def _commit(self, state: State) -> None:
        self.state = self._folder.commit(state)
        self._folder.sweep()

    def _calling(self, open_epochs: Sequence[OpenEpoch]) -> Calling:
        calls = self._collection.calls
        listed = (OpenCall(e.epoch, e.deadline, tuple(own.by_epoch[e.epoch] for own in calls)) for e in open_epochs)
        current = self._last_opened(open_epochs) + 1
        return Calling(
            self.state.plan.fingerprint,
            self._hashes,
            current,
            self.state.closed,
            tuple(listed),
            self._collection.looked_at,
        )

    def _published(self, open_epochs: Sequence[OpenEpoch], without: int = 0) -> Calling:
        notice = self._calling(open_epochs)
        notice = replace(notice, open=notice.open[without:])
        self._folder.put(f"public/{NOTICE}", to_json(notice).encode())
        return notice


def _closing(
    state: State, centers: list[Center], tallies: _Tallies, until: int, *, is_final: bool
) -> tuple[list[Calls], list[Reading]]:
    """Close each metric's center through an epoch, and return the calls that are left and the readings."""
    assert state.collection
    closed = [
        calls.closing(state.plan.per_metric[n], centers[n], tallies[n], until, metric=n, is_final=is_final)
        for n, calls in enumerate(state.collection.calls)
    ]
    return [calls for calls, _ in closed], [reading for _, readings in closed for reading in readings]
