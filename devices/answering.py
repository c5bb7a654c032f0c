"""One device's turn in the protocol: `protocol.Users`, with a single user."""

import numpy as np

from ldpstream.devices.vault import Device
from ldpstream.protocol.activity import History
from ldpstream.protocol.items import Words
from ldpstream.protocol.noise import Noise, digest
from ldpstream.protocol.users import Ledger, Users
from ldpstream.schemas.wire import REPORT, Notice, Report


def answer(device: Device, notice: Notice, sums: list[tuple[int, bytes | None, int, int]]) -> None:
    """Spend what the bulletin calls for, if the device can afford it, and leave any message in its outbox."""
    plan, bulletin, digests = device.plan, notice.bulletin, digest([device.user])
    items, spellings, weights, totals = zip(*sums, strict=True)
    words = Words(np.array(items, np.int64), {i: s for i, s in zip(items, spellings, strict=True) if s is not None})
    rows = np.zeros(len(sums), np.int64)
    values = words if plan.listing else np.array(totals).astype(np.int64)
    activity = History.of(rows + 1, rows, np.array(weights).astype(np.int64), values).activity

    ledger = Ledger.blank(plan, digests)
    ledger.yes_votes[0], ledger.estimates[0] = device.yes_votes, device.estimates
    ledger.anchored_at[0] = device.anchored_at
    is_ragged = ledger.memory.dtype == object
    if device.memory:
        ledger.memory[(0, 0) if is_ragged else 0] = np.array(device.memory)

    users = Users(plan, Noise(bytes.fromhex(device.key), plan.fingerprint), digests, ledger)
    if notice.phase == "vote":
        sent = users.vote(bulletin, activity)
    else:
        users.anchor(bulletin, activity)
        sent = users.estimate(bulletin, activity)

    device.yes_votes, device.estimates = int(ledger.yes_votes[0]), int(ledger.estimates[0])
    device.anchored_at = int(ledger.anchored_at[0])
    memory = ledger.memory[0, 0] if is_ragged else ledger.memory.ravel()
    device.memory = memory.tolist() if isinstance(memory, np.ndarray) else []
    device.answered[sent.kind] = bulletin.epoch
    for value in sent.values.tolist():
        report = Report(fingerprint=plan.fingerprint, user=device.user, epoch=sent.epoch, kind=sent.kind, value=value)
        device.outbox = REPORT.dump_json(report).decode()
