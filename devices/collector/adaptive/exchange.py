"""The `Exchange` of /v2."""

import hashlib
from collections.abc import Callable
from dataclasses import replace

from ldpstream.devices.collector.adaptive.open_epochs import OpenEpochs, heartbeat_of
from ldpstream.devices.collector.adaptive.reports import AdaptiveRules
from ldpstream.devices.collector.interface import Exchange, ReportCounter, Served
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.bulletins import AdaptiveBulletin
from ldpstream.schemas.json_records import to_json
from ldpstream.schemas.study import Study
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.state import State

_STEPS_IN_AN_EPOCH, _LONGEST_STEP = 48, 600.0
"""The served time moves in steps, in seconds, so that a bulletin can be cached for one."""


class AdaptiveExchange(Exchange):
    """Deadlines move with downtime, so a forwarding collector goes by the bulletin alone, and never by its clock."""

    version, bulletin_type, tally_lag, tally_wait = "v2", AdaptiveBulletin, 0.0, 1.0

    def __init__(self, study: Study, plan: Plan, grace: int | None) -> None:
        self.plan, self.rules, self.heartbeat = plan, AdaptiveRules(plan), heartbeat_of(study)
        self._study, self._grace = study, grace
        in_a_day = plan.model.epochs_in_a_day if isinstance(plan.model, AdaptiveModel) else None
        self._step = min(_LONGEST_STEP, 86_400 / in_a_day / _STEPS_IN_AN_EPOCH) if in_a_day else _LONGEST_STEP

    def timeline(self, folder: Folder, state: State, counter: ReportCounter, clock: Callable[[], float]) -> OpenEpochs:
        return OpenEpochs(self._study, folder, state, counter, clock, self._grace)

    def served(self, bulletin: AdaptiveBulletin, now: float) -> Served:
        """It gets the time, by which devices set their clocks."""
        time = now - now % self._step
        body = to_json(replace(bulletin, time=time, time_step=self._step)).encode()
        return Served(bulletin, body, hashlib.sha256(body).hexdigest()[:32], time, time + self._step)

    def progress(self, bulletin: AdaptiveBulletin) -> tuple[int, tuple[str, str, int]]:
        return bulletin.closed, ("ldpstream_open_epochs", "Ended epochs that take reports.", len(bulletin.open))

    def before_forwarding(self, bulletin: AdaptiveBulletin, now: float) -> AdaptiveBulletin:
        return bulletin

    def after_forwarding(self, bulletin: object, read_latest: Callable[[], object], now: float) -> object:
        """An epoch leaves the bulletin before its final count, so a report whose epoch is still there will count."""
        return read_latest()
