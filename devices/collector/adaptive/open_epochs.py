"""Takes an adaptive study of devices through its epochs.

Devices are often offline, so an epoch cannot close when it ends. It is *opened* then: it gets its bulletin, and takes
reports for a *grace* of a few epochs. Several times in each epoch, the collector *looks*. In one commit, a look

1. counts the reports that have come, and tests the votes among them for a change (`OpenBulletins`);
2. opens the epochs that have ended since the last look;
3. closes those whose grace is over.

It then publishes provisional estimates for the epochs that are still open.

Closing cannot be undone, so only time in which reports could be taken counts towards a grace. The collector notes in
`private/alive` when it was last able to take any, and after a gap it moves every deadline on by that gap. A clock that
jumps ahead looks like such a gap, and so closes nothing.
"""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ldpstream.devices.collector.adaptive.reports import AdaptiveRules
from ldpstream.devices.collector.interface import Exchange, ReportCounter, Served, Timeline
from ldpstream.protocol.center import EpochRecord
from ldpstream.protocol.messages import Bulletin, DeviceBulletin, Schedule, TalliesByEpoch
from ldpstream.protocol.parts.editions import edition_number
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule.open_bulletins import OpenBulletins
from ldpstream.schemas.bulletins import MOST_OPEN_EPOCHS, AdaptiveBulletin, EpochBulletins, plan_hash
from ldpstream.schemas.json_records import to_json
from ldpstream.schemas.public_tables import PROVISIONAL, public_tables
from ldpstream.schemas.records import to_estimates
from ldpstream.schemas.study import Study
from ldpstream.storage.closing import ClosedEpochs
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.archive import Archive
from ldpstream.storage.state.state import OpenEpoch, OpenEpochsRecord, State

_LOG = logging.getLogger("ldpstream.devices")
_USUAL_GRACE = 3
"""In epochs."""
_LOOKS = 4
"""In each epoch. More would find a change sooner, but each test of the votes takes a share of the false alarms."""
_ALIVE = "private/alive"
"""When reports could last be taken."""
_STEPS_IN_AN_EPOCH, _LONGEST_STEP = 48, 600.0
"""The served time moves in steps, so that a bulletin can be cached for one. They also set the heartbeat."""


@dataclass
class OpenEpochs(Timeline[AdaptiveBulletin]):
    """Opens, looks at and closes epochs. Call `advance` often, and only while reports can be taken."""

    grace: int
    """In epochs."""
    heartbeat: float
    """The seconds between two notes in `private/alive`."""

    def __post_init__(self) -> None:
        self._length = self.study.epochs.shortest.total_seconds()
        self._longest_pause = max(self._length / 16, 4 * self.heartbeat)
        """A longer time between two calls of `advance` is downtime."""
        if not self.state.runs:
            record, archive = OpenEpochsRecord([]), Archive(with_received=True)
            self.state = self.folder.commit(replace(self.state, collection=record, archive=archive))
        self._alive_at = self._noted_at = max(self.folder.number(_ALIVE), self._record.looked_at)

    def _advance(self, posted: AdaptiveBulletin | None, now: float) -> AdaptiveBulletin:
        """After a restart or a fault, all the time since the last sign of life is downtime, however short."""
        if self._alive_at and now - self._alive_at > (self._longest_pause if posted else 0):
            self._allow_for_downtime(now)
            posted = None
        if abs(now - self._noted_at) >= self.heartbeat:
            self.folder.write(_ALIVE, repr(now).encode())
            self._noted_at = now
        if posted is None or self._is_look_due(now):
            self._look(now)
            posted = self._post(self._bulletin())
        self._alive_at = self.clock()
        return posted

    @property
    def _record(self) -> OpenEpochsRecord:
        """The open epochs, with bulletins for each metric that the study now has."""
        record = self.state.collection
        assert record
        calls = (*record.calls, *[OpenBulletins()] * len(self.state.plan.per_metric))
        return replace(record, calls=list(calls[: len(self.state.plan.per_metric)]))

    def _end_of(self, epoch: int) -> float:
        """Return when an epoch ends. The numbering goes on after the study, for the grace of its last epochs."""
        edges = self.study.epochs.edges
        last = len(edges) - 1
        return edges[min(epoch, last)] / 10**6 + max(0, epoch - last) * self._length

    def _last_ended(self, now: float) -> int:
        return min(self.study.epochs.last_ended(now), self.state.plan.epochs)

    def _last_of(self, open_epochs: Sequence[OpenEpoch]) -> int:
        return open_epochs[-1].epoch if open_epochs else self.state.closed

    def _is_look_due(self, now: float) -> bool:
        """Return whether an epoch has ended, a grace has run out, or the time for a regular look has come."""
        open_epochs, ended = self._record.open_epochs, self._last_ended(now)
        if ended != self._last_of(open_epochs) and ended >= self.state.closed:
            return True
        regular = now - (now - self._end_of(ended)) % (self._length / _LOOKS)
        return bool(open_epochs) and (open_epochs[0].deadline <= now or self._record.looked_at < regular - 1e-3)

    def _allow_for_downtime(self, now: float) -> None:
        """A deadline moves to at most a grace from now: the gap may only be that of a clock that was behind."""
        downtime, latest = now - self._alive_at, now + self.grace * self._length
        later = [
            replace(each, deadline=max(each.deadline, min(each.deadline + downtime, latest)))
            for each in self._record.open_epochs
        ]
        record = replace(self._record, open_epochs=later, looked_at=now)
        self.state = self.folder.commit(replace(self.state, collection=record))
        self._alive_at = now

    def _look(self, now: float) -> None:
        self._forget_unended(now)
        state, open_epochs, allowed = self.state, self._record.open_epochs, self._bulletin()
        staying = next((n for n, each in enumerate(open_epochs) if each.deadline > now), len(open_epochs))
        if due := open_epochs[:staying]:  # they leave the bulletin first, so that no report is accepted after the count
            self._post(replace(allowed, open=allowed.open[staying:]))
        count = self.counter.count(allowed, self._last_of(due), state)
        counted = [replace(tally, absent=max(0, tally.absent)) for tally in count.tallies]
        tallies = [TalliesByEpoch(counted, metric) for metric in range(len(state.plan.per_metric))]
        schedulers = self.folder.centers.schedulers(state, self.folder.store)
        metrics, tests = list(zip(state.plan.per_metric, schedulers, tallies, strict=True)), _LOOKS * self.grace
        bulletins = [own.after_count(*metric, tests) for own, metric in zip(self._record.calls, metrics, strict=True)]
        ended, opened, closed = self._last_ended(now), [], None
        for epoch in range(max(self._last_of(open_epochs), ended - MOST_OPEN_EPOCHS) + 1, ended + 1):
            bulletins = [own.opened(*metric, epoch) for own, metric in zip(bulletins, metrics, strict=True)]
            opened.append(OpenEpoch(epoch, self._first_deadline(epoch, now), count.cursors))
        if due:
            bulletins, records = self._closed_through(due[-1].epoch, bulletins, tallies, is_final=True)
            state, closed = replace(state, cursors=due[-1].cursors), ClosedEpochs(records, count.written)
        record = OpenEpochsRecord(bulletins, open_epochs[staying:] + opened, now)
        self.state = self.folder.commit(replace(state, collection=record), closed)
        self._publish_provisional(tallies)

    def _first_deadline(self, epoch: int, now: float) -> float:
        """Return the deadline of an epoch that is opened now. One that is opened late still gets its whole grace."""
        deadline, delay = self._end_of(epoch + self.grace), now - self._end_of(epoch)
        return deadline + delay if delay > self._longest_pause else deadline

    def _forget_unended(self, now: float) -> None:
        """Take back the epochs that were opened by a clock that was ahead, and has been put right."""
        record, ended, latest = self._record, self._last_ended(now), now + self.grace * self._length
        kept = [replace(e, deadline=min(e.deadline, latest)) for e in record.open_epochs if e.epoch <= ended]
        if len(kept) < len(record.open_epochs):
            _LOG.warning("The clock has gone back to before the end of epoch %d, so that is no longer open.", ended + 1)
            bulletins = [
                replace(
                    own, by_epoch={epoch: each for epoch, each in own.by_epoch.items() if epoch <= ended}, fired_in=0
                )
                for own in record.calls
            ]
            self.state = replace(self.state, collection=OpenEpochsRecord(bulletins, kept, now))

    def _publish_provisional(self, tallies: list[TalliesByEpoch]) -> None:
        """Estimate the open epochs as if they closed now, with copies of the centers that are then thrown away."""
        centers, until = (
            self.folder.centers.load(self.state, self.folder.store),
            self._last_of(self._record.open_epochs),
        )
        _, records = self._closed_through(until, self._record.calls, tallies, is_final=False)
        rows = to_estimates(self.study, [centers[record.tally.metric].close(record) for record in records])
        for name, content in public_tables(self.study, rows, with_received=True).items():
            self.folder.put(f"public/{PROVISIONAL}/{name}", content)

    def _closed_through(
        self, until: int, bulletins: list[OpenBulletins], tallies: list[TalliesByEpoch], *, is_final: bool
    ) -> tuple[list[OpenBulletins], list[EpochRecord]]:
        """Return each metric's bulletins after an epoch, and the records of the open epochs through it."""
        state, left, records = self.state, [], []
        for plan, standing, own, by_epoch in zip(
            state.plan.per_metric, state.standing, bulletins, tallies, strict=True
        ):
            for epoch in range(max(state.closed + 1, plan.in_force.start), min(until + 1, plan.in_force.stop)):
                tally, posted = by_epoch[epoch], own.posted(replace(standing, epoch=epoch))
                received = own.share_received(tally, is_final=is_final)
                records.append(EpochRecord(tally, posted.decision, posted.changed, received))
                standing, own = posted.decision, own.closed(plan, tally)
            left.append(own)
        return left, records

    def _bulletin(self) -> AdaptiveBulletin:
        state, record = self.state, self._record
        listed = tuple(
            EpochBulletins(
                each.epoch,
                each.deadline,
                tuple(own.by_epoch.get(each.epoch) or _idle(each.epoch) for own in record.calls),
            )
            for each in record.open_epochs
        )
        present = self._last_of(record.open_epochs) + 1
        plan, amendments = state.plan, tuple(edition.digest for edition in state.plan.editions[1:])
        is_retired = (own.in_force.stop <= min(state.closed + 1, plan.epochs) for own in plan.per_metric)
        hashes = tuple(
            "" if retired else plan_hash(own) for own, retired in zip(plan.per_metric, is_retired, strict=True)
        )
        editions = plan.editions[edition_number(plan.editions, state.closed + 1) :] if amendments else ()
        bulletin = AdaptiveBulletin(plan.fingerprint, hashes, present, state.closed, listed, record.looked_at)
        return replace(bulletin, amendments=amendments, editions=editions)


def _idle(epoch: int) -> DeviceBulletin:
    """Return the bulletin of a metric that is not in force. It calls nobody, whatever a device's plan says."""
    return DeviceBulletin(Bulletin(epoch, schedule=Schedule(next_review=epoch, pace=0.0)), voters_since=0)


class AdaptiveExchange(Exchange):
    """The exchange of /v2. Deadlines move, so a forwarding collector goes by the bulletin, never by its clock."""

    version, bulletin_type, tally_lag, tally_wait = "v2", AdaptiveBulletin, 0.0, 1.0

    def __init__(self, study: Study, plan: Plan, grace: int | None) -> None:
        self.plan, self.rules, self._study, self._grace = plan, AdaptiveRules(plan), study, grace or _USUAL_GRACE
        self.heartbeat: float = min(60.0, max(0.25, study.epochs.shortest.total_seconds() / _STEPS_IN_AN_EPOCH))
        in_a_day = plan.model.epochs_in_a_day if isinstance(plan.model, AdaptiveModel) else None
        self._step = min(_LONGEST_STEP, 86_400 / in_a_day / _STEPS_IN_AN_EPOCH) if in_a_day else _LONGEST_STEP

    def timeline(self, folder: Folder, state: State, counter: ReportCounter, clock: Callable[[], float]) -> OpenEpochs:
        return OpenEpochs(self._study, folder, state, counter, clock, self._grace, self.heartbeat)

    def served(self, bulletin: AdaptiveBulletin, now: float) -> Served:
        """It gets the time, by which devices set their clocks."""
        time = now - now % self._step
        body = to_json(replace(bulletin, time=time, time_step=self._step)).encode()
        return Served(bulletin, body, hashlib.sha256(body).hexdigest()[:32], time, time + self._step)

    def progress(self, bulletin: AdaptiveBulletin) -> tuple[int, tuple[str, str, int]]:
        return bulletin.closed, ("ldpstream_open_epochs", "Ended epochs that take reports.", len(bulletin.open))

    def before_forwarding(
        self, bulletin: AdaptiveBulletin, read_plan: Callable[[], Plan], now: float
    ) -> AdaptiveBulletin:
        """Once `tally` has taken in an amendment, reports are checked by the plan that it has published."""
        if bulletin.amendments != tuple(edition.digest for edition in self.plan.editions[1:]):
            self.plan = read_plan()
            self.rules = AdaptiveRules(self.plan)
        return bulletin

    def after_forwarding(self, bulletin: object, read_latest: Callable[[], object], now: float) -> object:
        """An epoch leaves the bulletin before its final count, so a report whose epoch is still there will count."""
        return read_latest()
