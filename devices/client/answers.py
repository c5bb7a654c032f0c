"""One device's turn in the protocol: `protocol.Users`, with a single user."""

import secrets

import numpy as np

from ldpstream.devices.client.state import MOST_ITEMS, Device
from ldpstream.protocol.items import Items
from ldpstream.protocol.noise import KEY_BYTES, Noise, digest
from ldpstream.protocol.parts.roles import Cohorts
from ldpstream.protocol.user.activity import History
from ldpstream.protocol.user.users import Ledger, Users
from ldpstream.schemas.wire import REPORT, Notice, Report


def as_addressed(device: Device, notice: Notice) -> Notice:
    """Return the bulletin as it applies to a device. The panel need not wait for the vote, which cannot affect it."""
    roles = device.plan.roles
    if notice.phase != "vote" or not isinstance(roles, Cohorts):
        return notice
    is_in_panel = roles.in_panel(roles.assign(digest([device.user]), device.plan.fingerprint), notice.epoch)[0]
    return notice.model_copy(update={"phase": "estimate"}) if is_in_panel else notice


def is_called(device: Device, notice: Notice) -> bool:
    """Return whether the bulletin asks this device to vote, to estimate or to take an anchor. Anyone can tell."""
    roles, bulletin = device.plan.roles, notice.bulletin
    assignments = roles.assign(digest([device.user]), device.plan.fingerprint)
    is_voter = bool(roles.voting(assignments, bulletin)[0])
    if notice.phase == "vote":
        return is_voter
    return bool(roles.estimating(assignments, bulletin)[0]) or (is_voter and bulletin.is_update)


def answer(
    device: Device, notice: Notice, sums: list[tuple[int, bytes | None, int, int]], dictionary_size: int
) -> None:
    """Spend what the bulletin calls for, if the device can afford it, and leave any message in its outbox."""
    plan, bulletin, digests = device.plan, notice.bulletin, digest([device.user])
    items, spellings, weights, totals = zip(*sums, strict=True)
    encoded = Items(np.array(items, np.int64), None if None in spellings else np.array(spellings, object))
    rows = np.zeros(len(sums), np.int64)
    values = encoded if plan.listing else np.array(totals).astype(np.int64)
    activity = History.of(rows + 1, rows, np.array(weights).astype(np.int64), values).activity

    ledger = Ledger.blank(plan, digests)
    ledger.yes_votes[0], ledger.estimates[0] = device.yes_votes, device.estimates
    ledger.anchored_at[0] = device.anchored_at
    is_ragged = ledger.memory.dtype == object
    if device.memory:
        ledger.memory[(0, 0) if is_ragged else 0] = np.array(device.memory)

    nonce = b"" if device.repeats_noise else secrets.token_bytes(KEY_BYTES)
    padded_keys = min(dictionary_size + 1, 2 * MOST_ITEMS)
    users = Users(plan, Noise(bytes.fromhex(device.key), plan.fingerprint, nonce), digests, ledger, padded_keys)
    if notice.phase == "vote":
        sent = users.vote(bulletin, activity)
    else:
        users.anchor(bulletin, activity)
        sent = users.estimate(bulletin, activity)

    device.yes_votes, device.estimates = int(ledger.yes_votes[0]), int(ledger.estimates[0])
    device.anchored_at = int(ledger.anchored_at[0])
    memory = ledger.memory[0, 0] if is_ragged else ledger.memory.ravel()
    device.memory = memory.tolist() if isinstance(memory, np.ndarray) else []
    for value in sent.values.tolist():
        report = Report(fingerprint=plan.fingerprint, user=device.user, epoch=sent.epoch, kind=sent.kind, value=value)
        device.outbox = REPORT.dump_json(report).decode()
