"""A device in a study with phases, which is one whose calibration is `tuned` or `paper`.

When an epoch has ended, the collector takes votes for one phase, decides, and takes answers for another. A device has
to sync in each. It sends at most one report in a phase, and nothing at all unless it is called.
"""

from dataclasses import dataclass, replace

from ldpstream.devices.client.events import Event
from ldpstream.devices.client.exchange import ANOTHER_PLAN, Mismatch
from ldpstream.devices.client.one_user import OneUser
from ldpstream.devices.client.state import Device, DeviceFile
from ldpstream.devices.client.sums import Slots
from ldpstream.protocol.noise import digest
from ldpstream.protocol.parts.roles import Cohorts
from ldpstream.schemas.bulletins import PhaseBulletin, plan_hash
from ldpstream.schemas.compiled_plan import Rules
from ldpstream.schemas.json_records import to_json

_EARLIER_EPOCHS = 2
"""The sums of this many ended epochs are kept. The phases of any before them are long over."""
_FINAL_STATUSES = (403, 409, 422)
_METRIC = "0"
"""What the sums of the study's one metric are filed under."""


@dataclass(frozen=True)
class PhasedExchange:
    """The `Exchange` of /v1. The outbox holds one report."""

    rules: Rules
    version = "v1"
    bulletin_type = PhaseBulletin

    def store_event(self, device: Device, file: DeviceFile, now: float, event: Event) -> None:
        if (own := event.sum_for(0)) and 1 <= (epoch := self.rules.epochs.at(now)) <= self.rules.epochs.last:
            file.keep_sums(epoch - _EARLIER_EPOCHS, epoch + 1)
            file.add(
                epoch, _METRIC, Slots.of(device.plan, device.user, len(self.rules.metrics[0].dictionary or ())), own
            )

    def mismatch(self, device: Device, bulletin: PhaseBulletin) -> Mismatch | None:
        return None if bulletin.plan == plan_hash(device.plan) else ANOTHER_PLAN

    def follow(
        self, device: Device, file: DeviceFile, bulletin: PhaseBulletin, now: float, age: float
    ) -> tuple[Device, int]:
        """Deal with each epoch once for each kind of message, in order, and only after it has ended here."""
        kind, epoch = "estimate" if _may_answer_early(device, bulletin) else bulletin.phase, bulletin.epoch
        is_new = device.answered.get(kind, 0) < epoch < self.rules.epochs.at(now)
        if not (kind in ("vote", "estimate") and is_new and file.has_events(epoch)):
            return device, 0
        device = device.having_dealt_with(kind, epoch)
        if not _is_called(device, kind, bulletin):
            return device, 0
        one = OneUser(device, len(self.rules.metrics[0].dictionary or ()))
        send = one.users.vote if kind == "vote" else one.users.answer
        values = send(bulletin.bulletin, one.activity(file.sums(epoch, _METRIC))).values
        outbox = to_json(device.report(epoch, kind, value=values.item())) if len(values) else device.outbox
        return replace(one.device(), outbox=outbox), 1

    def is_final_refusal(self, device: Device, bulletin: PhaseBulletin, status: int) -> bool:
        """An early answer is kept, since a collector of release 0.1.0 takes it only in the estimate phase."""
        return status in _FINAL_STATUSES and not _may_answer_early(device, bulletin)

    def after_reply(self, outbox: str | None, sent: str, reply: bytes | None) -> tuple[str | None, bool]:
        return None if outbox == sent else outbox, reply is not None


def _may_answer_early(device: Device, bulletin: PhaseBulletin) -> bool:
    """Return whether votes are being taken while the device is in the epoch's panel, which answers however they go."""
    roles = device.plan.roles
    if bulletin.phase != "vote" or not isinstance(roles, Cohorts):
        return False
    return bool(roles.in_panel(roles.assign(digest([device.user]), device.plan.fingerprint), bulletin.epoch)[0])


def _is_called(device: Device, kind: str, posted: PhaseBulletin) -> bool:
    """Return whether a bulletin asks this device to vote, to answer or to take an anchor. Anyone can tell."""
    roles, bulletin = device.plan.roles, posted.bulletin
    assignments = roles.assign(digest([device.user]), device.plan.fingerprint)
    is_voter = bool(roles.voting(assignments, bulletin)[0])
    if kind == "vote":
        return is_voter
    return bool(roles.answering(assignments, bulletin)[0]) or (is_voter and bulletin.is_update)
