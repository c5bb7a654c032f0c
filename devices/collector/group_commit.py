"""Lets many requests share one durable write.

A request may be acknowledged only once its reports are on disk or in Kafka, and waiting for that takes far longer than
all else. So requests queue up while one write is under way, and the next write takes them all. One thread does the
writes and also moves the bulletin on, so a report is always stored under the bulletin that it was checked against.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice

from ldpstream.devices.collector.interface import Refusals
from ldpstream.devices.collector.report_stores import ReportStore
from ldpstream.protocol.errors import InputError, Unreachable

_LOG = logging.getLogger("ldpstream.devices")
_IDLE_SECONDS = 0.05
"""With no requests, the bulletin is still brought up to date this often."""
_EXPECTED_FAULTS = (Unreachable, OSError, InputError)


class GroupCommit:
    """Checks and stores whatever has queued up while the last write was under way."""

    def __init__(self, store: ReportStore) -> None:
        self._store = store
        self._waiting: list[tuple[Sequence[object], asyncio.Future[Refusals]]] = []
        self._wake = asyncio.Event()
        self.bulletin = store.bulletin()
        self.fault: str | None = None
        self.outcomes: Counter[str] = Counter()

    async def submit(self, reports: Sequence[object]) -> Refusals:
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
                    await asyncio.wait_for(self._wake.wait(), _IDLE_SECONDS)
                self._wake.clear()
                batch, self._waiting = self._waiting, []
                reports = [report for sent, _ in batch for report in sent]
                outcomes = await asyncio.get_running_loop().run_in_executor(thread, self._handle, reports)
                remaining = iter(outcomes or ())
                for sent, future in batch:
                    own = list(islice(remaining, len(sent)))
                    if not future.done():
                        future.set_exception(Unreachable()) if outcomes is None else future.set_result(own)

    def _handle(self, reports: Sequence[object]) -> Refusals | None:
        """Return why each report was refused, or None after a fault. A fault that lasts is logged once."""
        try:
            self.bulletin = self._store.bulletin()
            outcomes = self._store.keep(self.bulletin, reports) if reports else []
        except Exception as error:
            if str(error) != self.fault:
                _LOG.error("%s", error, exc_info=not isinstance(error, _EXPECTED_FAULTS))
            self.fault = str(error)
            return None
        self.outcomes.update(refusal or "accepted" for refusal in outcomes)
        self.fault = None
        return outcomes
