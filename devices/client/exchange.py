"""How a device and its collector exchange bulletins and reports. `client.py` picks the way, by the device's plan."""

from typing import NamedTuple, Protocol, TypeVar

from ldpstream.devices.client.events import Event
from ldpstream.devices.client.state import Device, DeviceFile

_Bulletin = TypeVar("_Bulletin")


class Mismatch(NamedTuple):
    """Why a collector does not know a device's plan."""

    reason: str
    is_fatal: bool = True
    """If not, it concerns only epochs that are yet to come, and the device goes on."""


ANOTHER_STUDY = Mismatch("it runs another study. Check the url, and that the top part of the study was not edited")
ANOTHER_PLAN = Mismatch(
    "it has other parameters for this study. Compile the plan with the release that began the study"
)


class Exchange(Protocol[_Bulletin]):
    """All that a client does differently in an adaptive study and in one with phases.

    `record` calls `store_event`. `sync` fetches a bulletin, looks for a `mismatch`, and calls `follow`. It stores
    the device, sends its outbox, and hands the outcome to `is_final_refusal` or `after_reply`.
    """

    version: str
    """The first part of the collector's routes."""
    bulletin_type: type[_Bulletin]

    def store_event(self, device: Device, file: DeviceFile, now: float, event: Event) -> None:
        """Add an event that happens now to the sums of its epoch, if it counts in any."""

    def mismatch(self, device: Device, bulletin: _Bulletin) -> Mismatch | None:
        """Return how the collector's plan differs from the device's, given that they are of one study."""

    def follow(
        self, device: Device, file: DeviceFile, bulletin: _Bulletin, now: float, age: float
    ) -> tuple[Device, int]:
        """Return the device with what is due in its outbox, and for how many epochs the work has to be hidden.

        That number may depend only on what is public: when the device was active, and whether it was called.
        `age` is for how many seconds a cache has had the bulletin.
        """

    def is_final_refusal(self, device: Device, bulletin: _Bulletin, status: int) -> bool:
        """Return whether an HTTP error of the collector's own means that it will never take the outbox."""

    def after_reply(self, outbox: str | None, sent: str, reply: bytes | None) -> tuple[str | None, bool]:
        """Return what is left of the outbox, and whether anything was accepted. A final refusal has no `reply`.

        Another thread or process may have changed the outbox since it was sent.
        """
