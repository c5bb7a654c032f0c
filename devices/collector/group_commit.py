"""Lets many requests share one durable write."""

import asyncio
import logging
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice

from ldpstream.devices.collector.report_stores import Refusals, ReportStore
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.schemas.bulletins import AdaptiveBulletin, PhaseBulletin
from ldpstream.schemas.wire import Report, TurnReport

_LOG = logging.getLogger("ldpstream.devices")
_LOOK_EVERY = 0.05
_FAULTS = (Unreachable, OSError, InputError)
_Reports = Sequence[Report | TurnReport]


class GroupCommit:
    """Checks and stores whatever has queued up while the last write was under way."""

    def __init__(self, store: ReportStore) -> None:
        self._store = store
        self._waiting: list[tuple[_Reports, asyncio.Future[Refusals]]] = []
        self._wake = asyncio.Event()
        self.notice: PhaseBulletin | AdaptiveBulletin = store.notice()
        self.fault: str | None = None
        self.outcomes: Counter[str] = Counter()

    async def submit(self, reports: _Reports) -> Refusals:
        """Return once the reports that were not refused are durable. Raises `Unreachable` if they may not be."""
        outcomes: asyncio.Future[Refusals] = asyncio.get_running_loop().create_future()
        self._waiting.append((reports, outcomes))
        self._wake.set()
        return await outcomes

    async def run(self) -> None:
        """Serve the queue, and keep the bulletin up to date, until cancelled."""
        with ThreadPoolExecutor(1) as thread:
            while True:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), _LOOK_EVERY)
                self._wake.clear()
                batch, self._waiting = self._waiting, []
                reports = [report for sent, _ in batch for report in sent]
                outcomes = await asyncio.get_running_loop().run_in_executor(thread, self._handle, reports)
                remaining = iter(outcomes or ())
                for sent, future in batch:
                    own = list(islice(remaining, len(sent)))
                    if not future.done():
                        future.set_exception(Unreachable()) if outcomes is None else future.set_result(own)

    def _handle(self, reports: _Reports) -> Refusals | None:
        outcomes: Refusals = []
        try:
            self.notice = self._store.notice()
            if reports:
                outcomes = self._store.keep(self.notice, reports)
        except Exception as error:
            if str(error) != self.fault:
                _LOG.error("%s", error, exc_info=not isinstance(error, _FAULTS))
            self.fault = str(error)
            return None
        self.outcomes.update(refusal or "accepted" for refusal in outcomes)
        self.fault = None
        return outcomes
