"""A device in an adaptive study. It may sync at any time, and about once an epoch is enough.

The bulletin lists the *open* epochs: those that have ended, and still take reports. In one request, a device sends:

- a "turn" for each open epoch in which it was active. That has the public numbers by which the center weights answers
  and paces its schedule, and also a vote or an answer if the device is called;
- "active", if it has had an event in the present epoch. This promises a turn, so the collector knows who is missing;
- "missed", with the number of its turns that were never promised, and whose epochs closed while it was offline.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ldpstream.devices.client.one_user import OneUser
from ldpstream.devices.client.state import Device, DeviceFile
from ldpstream.protocol.messages import STRATA, Bulletin, DeviceBulletin
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.turns import in_reserve_units
from ldpstream.schemas.bulletins import MOST_OPEN_EPOCHS, NOT_OPEN_YET, AdaptiveBulletin
from ldpstream.schemas.compiled_plan import Calendar
from ldpstream.schemas.json_records import to_json

_STEPS_OFF = 3
"""A clock is put right if it is off by this many of the collector's steps. A cached bulletin may be one behind."""
_MOST_REPORTS = 3 * MOST_OPEN_EPOCHS
"""In the outbox: one of each kind for each epoch."""


@dataclass(frozen=True)
class AdaptiveExchange:
    """The `Exchange` of /v2. The outbox holds an array of reports."""

    epochs: Calendar
    version = "v2"
    bulletin_type = AdaptiveBulletin

    def epoch_for_event(self, device: Device, file: DeviceFile, now: float, segments: Sequence[str]) -> int:
        """An event never counts in an epoch whose turn has been taken, even if the clock goes back."""
        epoch = self.epochs.at(now - device.clock_error)
        if "turn" in device.answered:
            epoch = max(epoch, device.answered["turn"] + 1)
        file.note_turn(epoch, segments)
        return epoch

    def plan_hashes(self, bulletin: AdaptiveBulletin) -> tuple[str, ...]:
        return bulletin.plans

    def follow(self, device: Device, file: DeviceFile, bulletin: AdaptiveBulletin, now: float) -> tuple[Device, int]:
        """Even deleting an epoch's sums takes time, so any report at all counts as the work of one epoch."""
        device, last, metric = self._with_clock_set(device, file, bulletin, now), self.epochs.last, device.metric
        posted = {each.epoch: each.metrics[metric] for each in bulletin.open if each.epoch <= last}
        promised, epochs_read = device.answered.get("active", 0), 0
        reports = [each for each in json.loads(device.outbox or "[]") if each["epoch"] > bulletin.closed]
        for epoch, segments in file.turns().items():
            if epoch in posted and epoch > device.answered.get("turn", 0):
                device, fields, was_read = _take_turn(device, file, posted[epoch])
                reports.append(device.report(epoch, "turn", metric=metric, **fields, segments=segments))
                epochs_read += was_read
            elif epoch >= bulletin.epoch:
                if epoch == bulletin.epoch and promised < epoch <= last:
                    device = device.having_dealt_with("active", epoch)
                    reports.append(device.report(epoch, "active", metric=metric))
                continue
            elif epoch >= 1 and epoch != promised:
                device = replace(device, missed=min(MOST_OPEN_EPOCHS, device.missed + 1))
            file.forget(epoch)
        if device.missed and posted:
            reports.append(device.report(min(posted), "missed", metric=metric, number=device.missed))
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

    def _with_clock_set(self, device: Device, file: DeviceFile, bulletin: AdaptiveBulletin, clock: float) -> Device:
        """Return the device going by the collector's time, unless this is an old copy of its bulletin.

        Until the first bulletin, all events went by the same wrong clock, so all are moved. Later it is not known since
        when the clock has been wrong, so only those that lie in the future are brought back.
        """
        if bulletin.time <= device.collector_time:
            return device
        error = clock - (bulletin.time + bulletin.time_step / 2)
        if abs(error - device.clock_error) <= _STEPS_OFF * bulletin.time_step:
            error = device.clock_error
        present = self.epochs.at(clock - error)
        shift = 0 if device.collector_time else present - self.epochs.at(clock)
        file.renumber(lambda epoch: min(epoch + shift, max(present, device.answered.get("turn", 0) + 1)))
        return replace(device, clock_error=error, collector_time=bulletin.time)


class _OwnEpoch:
    """A device's epoch, as the `EpochActivity` of `Users.run_epoch`. Its sums are read only if the device is called."""

    users, segments = np.zeros(1, np.int64), None

    def __init__(self, one: OneUser, file: DeviceFile, epoch: int) -> None:
        self._one, self._file, self._epoch = one, file, epoch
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
        return self._one.activity(self._file.sums(self._epoch))


def _take_turn(device: Device, file: DeviceFile, posted: DeviceBulletin) -> tuple[Device, dict[str, Any], bool]:
    """Return the device after a turn, the fields of that turn's report, and whether it had to read its values."""
    epoch, one = posted.decision.epoch, OneUser(device)
    activity = _OwnEpoch(one, file, epoch)
    sent = one.users.run_epoch(posted.before_vote, activity, lambda _: posted.decision)
    device = one.device().having_dealt_with("turn", epoch)
    public = {
        "number": device.turns["turns"],
        "age": epoch - device.turns["first_turn"],
        "stratum": device.turns["stratum"],
        "reserve": in_reserve_units(np.array([device.turns["uncalled"]])).item(),
    }
    messages = {"vote": sent.votes.values, "estimate": sent.answers.values // STRATA}
    return device, public | {kind: values.item() for kind, values in messages.items() if len(values)}, activity.was_read
