"""One device in the protocol. It runs the very `Users` that a gateway does, with a ledger of one row."""

import secrets
from dataclasses import replace
from functools import partial

import numpy as np

from ldpstream.devices.client.state import Device, packed_memory, unpacked_memory
from ldpstream.devices.client.sums import MOST_PAPER_SLOTS, Slots
from ldpstream.protocol.noise import KEY_BYTES, Noise, digest
from ldpstream.protocol.parts.editions import Edition
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.coarsening import coarsened, exact_past
from ldpstream.protocol.user.users import Ledger, Users


class OneUser:
    """A device's record as a ledger. `users` spends from it, and `device` returns the record to store afterwards.

    Give `dictionary_size` where the local test is the paper's, so that it takes the same work whatever the items are.
    Give the `edition` whose horizon and segments hold, if they may not be those of the device's own plan.
    """

    def __init__(self, device: Device, dictionary_size: int = 0, edition: Edition | None = None) -> None:
        plan, digests = device.plan.under(edition) if edition else device.plan, digest([device.user])
        self._device, self._ledger = device, (ledger := Ledger.blank(plan, digests))
        ledger.yes_votes[0], ledger.answers[0] = device.yes_votes, device.estimates
        ledger.anchored_at[0] = device.anchored_at
        for name, column in ledger.turns.columns.items() if ledger.turns and device.turns else ():
            column[0] = device.turns[name]
        ledger.enlist()
        if device.memory:
            ledger.memory[(0, 0) if ledger.memory.dtype == object else 0] = unpacked_memory(device.memory)
        nonce = b"" if device.repeats_noise else secrets.token_bytes(KEY_BYTES)
        key = bytes.fromhex(device.key)
        noise, lots = Noise(key, plan.fingerprint, nonce), Noise(key, plan.fingerprint) if device.has_own_lot else None
        self.users = Users(plan, noise, digests, ledger, min(dictionary_size + 1, 2 * MOST_PAPER_SLOTS), lots)
        self._draw = partial(noise.draw, digests)
        self._slots = Slots.of(plan, device.user, dictionary_size)

    def activity(self, table: bytes) -> Activity:
        """Return an epoch's table of sums as the protocol takes it."""
        return self._slots.activity(table)

    def past(self, epoch: int, *, is_coarse: bool, has_answer: bool) -> dict[str, int]:
        """Return what the device's report says of the turn that it has just taken."""
        assert self._ledger.turns
        past = exact_past(self._ledger.turns, epoch)
        if is_coarse:
            past = coarsened(past, epoch, np.array([has_answer]), partial(self._draw, epoch))
        return {name: column.item() for name, column in past._asdict().items()}

    def device(self) -> Device:
        """Return the record as it now stands."""
        ledger = self._ledger
        memory = ledger.memory[0, 0] if ledger.memory.dtype == object else ledger.memory.ravel()
        return replace(
            self._device,
            yes_votes=int(ledger.yes_votes[0]),
            estimates=int(ledger.answers[0]),
            anchored_at=int(ledger.anchored_at[0]),
            memory=packed_memory(memory) if isinstance(memory, np.ndarray) else "",
            turns={name: column[0].item() for name, column in ledger.turns.columns.items()} if ledger.turns else {},
        )
