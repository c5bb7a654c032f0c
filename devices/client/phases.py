"""What a device does with a bulletin in a study with phases."""

from dataclasses import replace

from ldpstream.devices.client.answers import OneUser
from ldpstream.devices.client.state import Device, DeviceFile
from ldpstream.protocol.noise import digest
from ldpstream.protocol.parts.roles import Cohorts
from ldpstream.schemas.bulletins import PhaseBulletin
from ldpstream.schemas.json_records import to_json


def as_addressed(device: Device, notice: PhaseBulletin) -> PhaseBulletin:
    """Return the bulletin as it applies to a device. The panel need not wait for the vote, which cannot affect it."""
    roles = device.plan.roles
    if notice.phase != "vote" or not isinstance(roles, Cohorts):
        return notice
    is_in_panel = roles.in_panel(roles.assign(digest([device.user]), device.plan.fingerprint), notice.epoch)[0]
    return replace(notice, phase="estimate") if is_in_panel else notice


def follow_phase(
    device: Device, file: DeviceFile, notice: PhaseBulletin, epoch_now: int, dictionary_size: int
) -> tuple[Device, bool]:
    """Return the device with any message in its outbox, and whether it had to look at its values."""
    # Each epoch is answered once, in order, and only after it has ended here.
    is_new = device.answered.get(notice.phase, 0) < notice.epoch < epoch_now
    if not (notice.phase in ("vote", "estimate") and is_new and file.has_events(notice.epoch)):
        return device, False
    device = replace(device, answered=device.answered | {notice.phase: notice.epoch})
    if not _is_called(device, notice):
        return device, False
    one, bulletin = OneUser(device, dictionary_size), notice.bulletin
    activity = one.activity(file.sums(notice.epoch))
    sent = one.users.vote(bulletin, activity) if notice.phase == "vote" else one.users.answer(bulletin, activity)
    report = {"fingerprint": device.plan.fingerprint, "user": device.user, "epoch": sent.epoch, "kind": sent.kind}
    outbox = to_json(report | {"value": sent.values.item()}) if len(sent.values) else device.outbox
    return replace(one.device(), outbox=outbox), True


def _is_called(device: Device, notice: PhaseBulletin) -> bool:
    """Return whether the bulletin asks this device to vote, to estimate or to take an anchor. Anyone can tell."""
    roles, bulletin = device.plan.roles, notice.bulletin
    assignments = roles.assign(digest([device.user]), device.plan.fingerprint)
    is_voter = bool(roles.voting(assignments, bulletin)[0])
    if notice.phase == "vote":
        return is_voter
    return bool(roles.answering(assignments, bulletin)[0]) or (is_voter and bulletin.is_update)
