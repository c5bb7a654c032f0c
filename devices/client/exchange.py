"""How a device and its collector exchange bulletins and reports. `client.py` picks the way, by the device's plan."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from ldpstream.devices.client.state import Device, DeviceFile

_Bulletin = TypeVar("_Bulletin")


class Exchange(Protocol[_Bulletin]):
    """All that a client does differently in an adaptive study and in one with phases.

    `record` calls `epoch_for_event`. `sync` fetches a bulletin, checks its `plan_hashes`, and calls `follow`. It stores
    the device, sends its outbox, and hands the outcome to `is_final_refusal` or `after_reply`.
    """

    version: str
    """The first part of the collector's routes."""
    bulletin_type: type[_Bulletin]

    def epoch_for_event(self, device: Device, file: DeviceFile, now: float, segments: Sequence[str]) -> int | None:
        """Ready the file for an event that happens now, and return its epoch, or None if it counts in none."""

    def plan_hashes(self, bulletin: _Bulletin) -> tuple[str, ...]:
        """Return the hash of each metric's plan, as the collector has it."""

    def follow(self, device: Device, file: DeviceFile, bulletin: _Bulletin, now: float) -> tuple[Device, int]:
        """Return the device with what is due in its outbox, and for how many epochs the work has to be hidden.

        That number may depend only on what is public: when the device was active, and whether it was called.
        """

    def is_final_refusal(self, device: Device, bulletin: _Bulletin, status: int) -> bool:
        """Return whether an HTTP error means that the outbox will never be taken, and should be dropped."""

    def after_reply(self, outbox: str | None, sent: str, reply: bytes | None) -> tuple[str | None, bool]:
        """Return what is left of the outbox, and whether anything was accepted. A final refusal has no `reply`.

        Another thread or process may have changed the outbox since it was sent.
        """
