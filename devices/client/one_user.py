"""One device in the protocol. It runs the very `Users` that a gateway does, with a ledger of one row."""

import secrets
from dataclasses import replace

import numpy as np

from ldpstream.devices.client.state import MOST_ITEMS, Device
from ldpstream.protocol.items import Items
from ldpstream.protocol.noise import KEY_BYTES, Noise, digest
from ldpstream.protocol.user.activity import Activity, History
from ldpstream.protocol.user.users import Ledger, Users


class OneUser:
    """A device's record as a ledger. `users` spends from it, and `device` returns the record to store afterwards.

    Give `dictionary_size` where the local test is the paper's, so that it takes the same work whatever the items are.
    """

    def __init__(self, device: Device, dictionary_size: int = 0) -> None:
        plan, digests = device.plan, digest([device.user])
        self._device, self._ledger = device, (ledger := Ledger.blank(plan, digests))
        ledger.yes_votes[0], ledger.answers[0] = device.yes_votes, device.estimates
        ledger.anchored_at[0] = device.anchored_at
        for name, column in ledger.turns.columns.items() if ledger.turns and device.turns else ():
            column[0] = device.turns[name]
        ledger.enlist()
        if device.memory:
            ledger.memory[(0, 0) if ledger.memory.dtype == object else 0] = np.array(device.memory)
        nonce = b"" if device.repeats_noise else secrets.token_bytes(KEY_BYTES)
        noise = Noise(bytes.fromhex(device.key), plan.fingerprint, nonce)
        self.users = Users(plan, noise, digests, ledger, min(dictionary_size + 1, 2 * MOST_ITEMS))

    def activity(self, sums: list[tuple[int, bytes | None, int, int]]) -> Activity:
        """Return an epoch's sums as the protocol takes them."""
        items, spellings, weights, totals = zip(*sums, strict=True)
        encoded = Items(np.array(items, np.int64), None if None in spellings else np.array(spellings, object))
        rows = np.zeros(len(sums), np.int64)
        values = encoded if self._device.plan.listing else np.array(totals).astype(np.int64)
        return History.of(rows + 1, rows, np.array(weights).astype(np.int64), values).activity

    def device(self) -> Device:
        """Return the record as it now stands."""
        ledger = self._ledger
        memory = ledger.memory[0, 0] if ledger.memory.dtype == object else ledger.memory.ravel()
        return replace(
            self._device,
            yes_votes=int(ledger.yes_votes[0]),
            estimates=int(ledger.answers[0]),
            anchored_at=int(ledger.anchored_at[0]),
            memory=tuple(memory.tolist()) if isinstance(memory, np.ndarray) else (),
            turns={name: column[0].item() for name, column in ledger.turns.columns.items()} if ledger.turns else {},
        )
