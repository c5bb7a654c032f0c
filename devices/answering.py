"""One device's turn in the protocol: `protocol.Users`, with a single user."""

import secrets
from dataclasses import replace

import numpy as np

from ldpstream.devices.vault import MOST_ITEMS, Device
from ldpstream.protocol.activity import History
from ldpstream.protocol.items import Words
from ldpstream.protocol.ladders import FixedWorkLadder, HeavyLadder
from ldpstream.protocol.noise import KEY_BYTES, Noise, digest
from ldpstream.protocol.users import Ledger, Users
from ldpstream.schemas.wire import REPORT, Notice, Report


def is_called(device: Device, notice: Notice) -> bool:
    """Return whether the bulletin asks this device to vote, to estimate or to take an anchor. Anyone can tell."""
    roles, bulletin = device.plan.roles, notice.bulletin
    seats = roles.seat(digest([device.user]), device.plan.fingerprint)
    is_voter = bool(roles.voting(seats, bulletin.updates)[0])
    if notice.phase == "vote":
        return is_voter
    return bool(roles.estimating(seats, bulletin)[0]) or (is_voter and bulletin.is_update)


def answer(
    device: Device, notice: Notice, sums: list[tuple[int, bytes | None, int, int]], dictionary_size: int
) -> None:
    """Spend what the bulletin calls for, if the device can afford it, and leave any message in its outbox."""
    plan, bulletin, digests = device.plan, notice.bulletin, digest([device.user])
    if isinstance(heavy := plan.ladder, HeavyLadder):
        most_keys = min(dictionary_size + 1, 2 * MOST_ITEMS)
        plan = replace(plan, ladder=FixedWorkLadder(heavy.rungs, heavy.projection, most_keys))
    items, spellings, weights, totals = zip(*sums, strict=True)
    words = Words(np.array(items, np.int64), None if None in spellings else np.array(spellings, object))
    rows = np.zeros(len(sums), np.int64)
    values = words if plan.listing else np.array(totals).astype(np.int64)
    activity = History.of(rows + 1, rows, np.array(weights).astype(np.int64), values).activity

    ledger = Ledger.blank(plan, digests)
    ledger.yes_votes[0], ledger.estimates[0] = device.yes_votes, device.estimates
    ledger.anchored_at[0] = device.anchored_at
    is_ragged = ledger.memory.dtype == object
    if device.memory:
        ledger.memory[(0, 0) if is_ragged else 0] = np.array(device.memory)

    nonce = b"" if device.repeats_noise else secrets.token_bytes(KEY_BYTES)
    users = Users(plan, Noise(bytes.fromhex(device.key), plan.fingerprint, nonce), digests, ledger)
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
