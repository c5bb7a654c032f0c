"""What a device does with a bulletin in an adaptive study: a turn in each open epoch that it was active in."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from ldpstream.devices.client.answers import OneUser
from ldpstream.devices.client.state import Device, DeviceFile
from ldpstream.protocol.messages import STRATA, Bulletin, DeviceBulletin
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.turns import in_reserve_units
from ldpstream.schemas.bulletins import MOST_OPEN_EPOCHS, NOT_OPEN_YET, AdaptiveBulletin
from ldpstream.schemas.compiled_plan import Calendar
from ldpstream.schemas.json_records import to_json

_STEPS_OFF = 3
"""A clock is put right if it is off by this many of the collector's steps. A cached bulletin may be one behind."""


def epoch_of_event(device: Device, epochs: Calendar, clock: float) -> int:
    """Return the epoch that an event counts in now. It is never one that has been dealt with."""
    epoch = epochs.at(clock - device.clock_error)
    return max(epoch, device.answered["turn"] + 1) if "turn" in device.answered else epoch


def follow_calls(
    device: Device, file: DeviceFile, notice: AdaptiveBulletin, epochs: Calendar, clock: float
) -> tuple[Device, int]:
    """Return the device with its reports in its outbox, and in how many epochs it had to look at its values."""
    device = _with_clock_set(device, file, notice, epochs, clock)
    calls = {each.epoch: each.metrics[device.metric] for each in notice.open if each.epoch <= epochs.last}
    promised, answers = device.answered.get("active", 0), 0
    reports = [each for each in json.loads(device.outbox or "[]") if each["epoch"] > notice.closed]
    for epoch, segments in file.turns().items():
        if epoch in calls and epoch > device.answered.get("turn", 0):
            device, report, is_called = _take_turn(device, file, calls[epoch])
            reports.append(_report(device, epoch, "turn") | report | {"segments": segments})
            answers += is_called
        elif epoch >= notice.epoch:
            if epoch == notice.epoch and promised < epoch <= epochs.last:
                device = replace(device, answered=device.answered | {"active": epoch})
                reports.append(_report(device, epoch, "active"))
            continue
        elif epoch >= 1 and epoch != promised:
            device = replace(device, missed=min(MOST_OPEN_EPOCHS, device.missed + 1))
        file.forget(epoch)
    if device.missed and calls:
        reports.append(_report(device, min(calls), "missed") | {"number": device.missed})
        device = replace(device, missed=0)
    return replace(device, outbox=to_json(reports[-3 * MOST_OPEN_EPOCHS :]) if reports else None), answers


def still_due(outbox: str | None, sent: str, reply: bytes) -> tuple[str | None, bool]:
    """Return the outbox without the reports that a reply has settled, and whether any of them was accepted."""
    answer, reports = json.loads(reply), json.loads(sent)
    early = [reports[each["index"]] for each in answer["refused"] if each["reason"] == NOT_OPEN_YET]
    left = [each for each in json.loads(outbox or "[]") if each in early or each not in reports]
    return to_json(left) if left else None, answer["accepted"] > 0


def _with_clock_set(
    device: Device, file: DeviceFile, notice: AdaptiveBulletin, epochs: Calendar, clock: float
) -> Device:
    """Go by the collector's time, unless this is an old copy of its bulletin."""
    if notice.time <= device.collector_time:
        return device
    error, is_first = clock - (notice.time + notice.time_step / 2), not device.collector_time
    if abs(error - device.clock_error) <= _STEPS_OFF * notice.time_step:
        error = device.clock_error
    # Until the first bulletin, all events went by the same wrong clock. Later it is not known since when it is wrong.
    now = epochs.at(clock - error)
    shift = now - epochs.at(clock) if is_first else 0
    file.renumber(lambda epoch: min(epoch + shift, max(now, device.answered.get("turn", 0) + 1)))
    return replace(device, clock_error=error, collector_time=notice.time)


class _OwnEpoch:
    """A device's epoch, as `Users.run_epoch` takes it. Who is called is public, and nobody else looks at its values."""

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
    """Return the device after an epoch, what it reports of that epoch, and whether it had to look at its values."""
    decision, one = posted.decision, OneUser(device)
    epoch = _OwnEpoch(one, file, decision.epoch)
    sent = one.users.run_epoch(posted.before_vote, epoch, lambda _: decision)
    messages = {"vote": sent.votes.values, "estimate": sent.answers.values // STRATA}
    report = {kind: values.item() for kind, values in messages.items() if len(values)}
    device = replace(one.device(), answered=device.answered | {"turn": decision.epoch})
    turns = device.turns
    public = {
        "number": turns["turns"],
        "age": decision.epoch - turns["first_turn"],
        "stratum": turns["stratum"],
        "reserve": in_reserve_units(np.array([turns["uncalled"]])).item(),
    }
    return device, public | report, epoch.was_read


def _report(device: Device, epoch: int, kind: str) -> dict[str, Any]:
    return {
        "fingerprint": device.plan.fingerprint,
        "user": device.user,
        "epoch": epoch,
        "kind": kind,
        "metric": device.metric,
    }
