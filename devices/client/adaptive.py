"""A device in an adaptive study. It may sync at any time, and about once an epoch is enough.

The bulletin lists the *open* epochs: those that have ended, and still take reports. In one request, a device sends:

- a "turn" for each open epoch in which it was active. That has the public numbers by which the center weights answers
  and paces its schedule, and also a vote or an answer if the device is called;
- "active", if it has had an event in the present epoch. This promises a turn, so the collector knows who is missing;
- "missed", with the number of its turns that were never promised, and whose epochs closed while it was offline.

The bulletin also has the study's editions, so a device follows the present deal even if its plan is older. In an epoch
in which that gives it a metric that its plan lacks, it sends nothing and spends nothing.

Under a plan that is `unlinked`, each report has an id of its own, and says of the device's past only what
`protocol/user/coarsening.py` leaves.
"""

import json
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from ldpstream.devices.client.events import Event, segments_of
from ldpstream.devices.client.exchange import ANOTHER_PLAN, Mismatch
from ldpstream.devices.client.one_user import OneUser
from ldpstream.devices.client.state import Device, DeviceFile
from ldpstream.devices.client.sums import Slots
from ldpstream.protocol.messages import STRATA, Bulletin, DeviceBulletin
from ldpstream.protocol.noise import digest
from ldpstream.protocol.parts.editions import Edition, edition_number
from ldpstream.protocol.parts.metrics import Deal
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import segment_key
from ldpstream.protocol.user.activity import Activity
from ldpstream.schemas.bulletins import MOST_OPEN_EPOCHS, NOT_OPEN_YET, AdaptiveBulletin, plan_hash
from ldpstream.schemas.compiled_plan import CompiledPlan
from ldpstream.schemas.json_records import to_json

_STEPS_OFF = 3
"""Two clocks agree if they are within this many of the collector's steps. A cached bulletin may be one behind."""
_MOST_REPORTS = 3 * MOST_OPEN_EPOCHS
"""In the outbox: one of each kind for each epoch."""


@dataclass(frozen=True)
class AdaptiveExchange:
    """The `Exchange` of /v2. The outbox holds an array of reports."""

    plan: CompiledPlan
    keeps_id: bool
    """Whether reports must carry the device's lasting id, for which its token was made."""
    version = "v2"
    bulletin_type = AdaptiveBulletin

    def store_event(self, device: Device, file: DeviceFile, now: float, event: Event) -> None:
        """An event never counts in an epoch whose turn has been taken, even if the clock goes back."""
        epoch, editions = self.plan.epochs.at(now - device.clock_error), self.plan.all_editions
        if "turn" in device.answered:
            epoch = max(epoch, device.answered["turn"] + 1)
        edition = editions[edition_number(editions, epoch)]
        segments = segments_of(event.fields, edition.segments, self.plan.by_value)
        for metric in edition.deal.shares:
            if own := event.sum_for(metric):
                file.note_turn(epoch, key := self.plan.metric_key(metric), segments)
                file.add(epoch, key, Slots.of(self._plan_of(device, metric), device.user, 0), own)

    def mismatch(self, device: Device, bulletin: AdaptiveBulletin) -> Mismatch | None:
        """The collector may know amendments that the plan lacks, but not the other way round."""
        amendments = self.plan.editions[1:]
        unknown = [own for own, theirs in zip_longest(amendments, bulletin.amendments) if own and own.digest != theirs]
        known = self.plan.all_editions[: len(self.plan.all_editions) - len(unknown)]
        for metric in {metric for edition in known for metric in edition.deal.metrics}:
            if bulletin.plans[metric : metric + 1] not in (("",), (self._hash_of(device, metric),)):
                return ANOTHER_PLAN
        if not unknown:
            return None
        reason = (
            f"it lacks the amendment from epoch {unknown[0].first}, or has another. Restart it with that study file"
        )
        return Mismatch(reason, is_fatal=unknown[0].first <= bulletin.epoch)

    def follow(
        self, device: Device, file: DeviceFile, bulletin: AdaptiveBulletin, now: float, age: float
    ) -> tuple[Device, int]:
        """Even deleting an epoch's sums takes time, so any report at all counts as the work of one epoch."""
        device = self._with_clock_set(device, file, bulletin.time + age, bulletin.time_step, now)
        last, present = self.plan.epochs.last, self.plan.epochs.at(now - device.clock_error)
        posted = {each.epoch: each.metrics for each in bulletin.open if each.epoch <= last}
        promised, epochs_read = device.answered.get("active", 0), 0
        reports = [each for each in json.loads(device.outbox or "[]") if each["epoch"] > bulletin.closed]
        for epoch, by_metric in file.turns().items():
            is_over = epoch < present and (epoch in posted or epoch <= bulletin.closed)
            if device.suspected_error is not None and epoch < bulletin.epoch and not is_over:
                continue  # it has ended, or been passed over, only by a clock that is in doubt
            metric = self._metric_in(device, bulletin, epoch)
            segments = None if metric is None else by_metric.get(self.plan.metric_key(metric))
            if metric is None or segments is None:  # it sits this epoch out, or has had no event that counts
                if epoch >= bulletin.epoch:
                    continue
            elif epoch in posted and epoch > device.answered.get("turn", 0):
                device = device if metric == device.metric else device.moved(metric, self.plan.plans[metric])
                device, fields, was_read = self._take_turn(device, file, bulletin, posted[epoch][metric], segments)
                reports.append(self._report(device, epoch, "turn", metric=metric, **fields))
                epochs_read += was_read
            elif epoch >= bulletin.epoch:
                if epoch == bulletin.epoch and promised < epoch <= last:
                    device = replace(
                        device.having_dealt_with("active", epoch), promised_apart=epoch if self._has_fresh_ids else 0
                    )
                    reports.append(self._report(device, epoch, "active", metric=metric))
                continue
            elif epoch >= 1 and epoch != promised:
                device = replace(device, missed=min(MOST_OPEN_EPOCHS, device.missed + 1))
            file.forget(epoch)
        if device.missed and posted:
            if (metric := self._metric_in(device, bulletin, min(posted))) is not None:
                reports.append(self._report(device, min(posted), "missed", metric=metric, number=device.missed))
            device = replace(device, missed=0)
        if not reports:
            return replace(device, outbox=None), 0
        return replace(device, outbox=to_json(reports[-_MOST_REPORTS:])), max(1, epochs_read)

    def is_final_refusal(self, device: Device, bulletin: AdaptiveBulletin, status: int) -> bool:
        """An array is refused report by report, in a reply. So an HTTP error comes from something in between."""
        return False

    def after_reply(self, outbox: str | None, sent: str, reply: bytes | None) -> tuple[str | None, bool]:
        """Every report that was sent is settled, unless its epoch was not open yet."""
        outcome, reports = json.loads(reply or b""), json.loads(sent)
        early = [reports[each["index"]] for each in outcome["refused"] if each["reason"] == NOT_OPEN_YET]
        left = [each for each in json.loads(outbox or "[]") if each in early or each not in reports]
        return to_json(left) if left else None, outcome["accepted"] > 0

    @property
    def _has_fresh_ids(self) -> bool:
        return self.plan.unlinked and not self.keeps_id

    def _report(self, device: Device, epoch: int, kind: str, **fields: Any) -> dict[str, Any]:
        return device.report(epoch, kind, **fields, **({"user": secrets.token_hex(16)} if self._has_fresh_ids else {}))

    def _plan_of(self, device: Device, metric: int) -> Plan:
        return device.plan if metric == device.metric else self.plan.plans[metric]

    def _hash_of(self, device: Device, metric: int) -> str:
        return plan_hash(device.plan) if metric == device.metric else self.plan.plan_hashes[metric]

    def _edition_in(self, bulletin: AdaptiveBulletin, epoch: int) -> Edition:
        """Return the edition by which the collector goes in an epoch."""
        editions = bulletin.editions or self.plan.all_editions[:1]
        return editions[edition_number(editions, epoch)]

    def _metric_in(self, device: Device, bulletin: AdaptiveBulletin, epoch: int) -> int | None:
        """Return the metric that the device has in an epoch, or None if its plan lacks that."""
        metric = metric_under(self._edition_in(bulletin, epoch).deal, device.user, self.plan.fingerprint)
        is_known = metric < min(len(self.plan.plans), len(bulletin.plans))
        return metric if is_known and bulletin.plans[metric] == self._hash_of(device, metric) else None

    def _take_turn(
        self,
        device: Device,
        file: DeviceFile,
        bulletin: AdaptiveBulletin,
        posted: DeviceBulletin,
        segments: Mapping[str, str],
    ) -> tuple[Device, dict[str, Any], bool]:
        """Return the device after a turn, the fields of that turn's report, and whether it had to read its values."""
        epoch = posted.decision.epoch
        known = edition_number(self.plan.all_editions, epoch)
        columns = self.plan.all_editions[known].segments
        values = [column.value_of(segments.get(column.name, "")) for column in columns]
        is_amended = bool(bulletin.editions or self.plan.editions or device.plan.segments != columns)
        one = OneUser(
            device, edition=replace(self._edition_in(bulletin, epoch), segments=columns) if is_amended else None
        )
        activity = _OwnEpoch(one, values, partial(file.sums, epoch, self.plan.metric_key(device.metric)))
        sent = one.users.run_epoch(posted.before_vote, activity, lambda _: posted.decision)
        fields: dict[str, Any] = one.past(epoch, is_coarse=self.plan.unlinked, has_answer=len(sent.answers.values) > 0)
        messages = {"vote": sent.votes.values, "estimate": sent.answers.values // STRATA}
        fields |= {kind: values.item() for kind, values in messages.items() if len(values)} | {"segments": values}
        fields |= {"edition": known} if bulletin.editions else {}
        fields |= {"promised": True} if device.promised_apart == epoch else {}
        return one.device().having_dealt_with("turn", epoch), fields, activity.was_read

    def _with_clock_set(self, device: Device, file: DeviceFile, time: float, step: float, clock: float) -> Device:
        """Return the device going by the collector's time, if that can be believed.

        A bulletin may be an old copy, or be from a collector whose clock has jumped. So only the first is believed by
        itself. A later one must agree with the device's clock, as it is or as corrected, or with the bulletin before.

        Until the first bulletin, all events went by the same wrong clock, so all are moved. Later it is not known since
        when the clock has been wrong, so only those that lie in the future are brought back.
        """
        error, margin, suspected = clock - (time + step / 2), _STEPS_OFF * step, device.suspected_error
        if abs(error - device.clock_error) <= margin:
            error = device.clock_error
        elif abs(error) <= margin:
            error = 0.0
        elif device.collector_time:
            if suspected is None or abs(error - suspected) > margin:
                return replace(device, suspected_error=error, collector_time=time)
            if time <= device.collector_time + margin:  # too soon to tell from the same copy
                return device
        present = self.plan.epochs.at(clock - error)
        shift = 0 if device.collector_time else present - self.plan.epochs.at(clock)
        file.renumber(lambda epoch: min(epoch + shift, max(present, device.answered.get("turn", 0) + 1)))
        if device.answered.get("active", 0) > present + 1:  # a promise that was made by a clock that was ahead
            device = replace(device.having_dealt_with("active", 0), promised_apart=0)
        return replace(device, clock_error=error, collector_time=time, suspected_error=None)


def metric_under(deal: Deal, user: str, fingerprint: str) -> int:
    """Return the metric to which a deal gives a device, by its lasting id."""
    return int(deal.metrics_of(digest([user]).view("<i8")[:1], fingerprint)[0])


class _OwnEpoch:
    """A device's epoch, as the `EpochActivity` of `Users.run_epoch`. Its sums are read only if the device is called."""

    users = np.zeros(1, np.int64)

    def __init__(self, one: OneUser, segments: Sequence[str], sums: Callable[[], bytes]) -> None:
        self._one, self._sums = one, sums
        self.segments = np.array([list(map(segment_key, segments))], np.int64) if segments else None
        self.was_read = False

    def __len__(self) -> int:
        return 1

    def of_voters(self, bulletin: Bulletin) -> Activity:
        users = self._one.users
        return self._activity(bool(users.plan.roles.voting(users.assignments, bulletin)[0]))

    def of_called(self, bulletin: Bulletin) -> Activity:
        return self._activity(self.was_read or self._one.users.assignments.cohort[0] == bulletin.epoch)

    def _activity(self, is_called: bool) -> Activity:
        if not is_called:
            return Activity(self.users[:0], np.zeros(0), np.zeros(0))
        self.was_read = True
        return self._one.activity(self._sums())
