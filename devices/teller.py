"""Lets many requests share one durable write."""

import asyncio
import logging
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice

from ldpstream.devices.clerk import Refusal, refusals
from ldpstream.devices.desks import Desk
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.schemas.wire import Notice, Report

_LOG = logging.getLogger("ldpstream.devices")
_LOOK_EVERY = 0.05
_FAULTS = (Unreachable, OSError, InputError)
Verdicts = list[Refusal | None]


class Teller:
    """Checks and stores whatever has queued up while the last write was under way."""

    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._waiting: list[tuple[list[Report], asyncio.Future[Verdicts]]] = []
        self._wake = asyncio.Event()
        self.notice: Notice = desk.notice()
        self.fault: str | None = None
        self.outcomes: Counter[str] = Counter()

    async def submit(self, reports: list[Report]) -> Verdicts:
        """Return once the reports that were not refused are durable. Raises `Unreachable` if they may not be."""
        verdicts: asyncio.Future[Verdicts] = asyncio.get_running_loop().create_future()
        self._waiting.append((reports, verdicts))
        self._wake.set()
        return await verdicts

    async def run(self) -> None:
        """Serve the queue, and keep the bulletin up to date, until cancelled."""
        with ThreadPoolExecutor(1) as thread:
            while True:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), _LOOK_EVERY)
                self._wake.clear()
                batch, self._waiting = self._waiting, []
                reports = [report for sent, _ in batch for report in sent]
                verdicts = await asyncio.get_running_loop().run_in_executor(thread, self._handle, reports)
                remaining = iter(verdicts or ())
                for sent, future in batch:
                    own = list(islice(remaining, len(sent)))
                    if not future.done():
                        future.set_exception(Unreachable()) if verdicts is None else future.set_result(own)

    def _handle(self, reports: list[Report]) -> Verdicts | None:
        verdicts: Verdicts = []
        try:
            self.notice = self._desk.notice()
            if reports:
                verdicts = refusals(self._desk.plan, self.notice, reports)
                self._desk.keep(self.notice, [r for r, refusal in zip(reports, verdicts, strict=True) if not refusal])
        except Exception as error:
            if str(error) != self.fault:
                _LOG.error("%s", error, exc_info=not isinstance(error, _FAULTS))
            self.fault = str(error)
            return None
        self.outcomes.update(refusal or "accepted" for refusal in verdicts)
        self.fault = None
        return verdicts
