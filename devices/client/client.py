"""The on-device client."""

import logging
import math
import os
import secrets
import sqlite3
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from http.client import HTTPException
from pathlib import Path
from typing import Literal, Self, TypeAlias
from urllib.error import HTTPError

import numpy as np

from ldpstream.devices.client.answers import answer, as_addressed, is_called
from ldpstream.devices.client.faults import OPENER, Fault, Faults
from ldpstream.devices.client.state import Damaged, Device, DeviceFile
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import ItemEncoder
from ldpstream.protocol.noise import KEY_BYTES, Noise
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.activity import MOST_WEIGHT, ONE, to_fixed
from ldpstream.schemas import Study
from ldpstream.schemas.study_file import as_study
from ldpstream.schemas.wire import Notice, plan_hash

Outcome: TypeAlias = Literal["sent", "idle", "refused", "damaged"] | Fault

_LOG = logging.getLogger("ldpstream.devices")
_TIMEOUT = 10.0
_MOST_BYTES = 1 << 16
_ANSWER_SECONDS, _ITEM_ANSWER_SECONDS = 0.025, 0.15
"""An answer takes a whole multiple of this. It is several times what the values can add to the work."""
_FINAL_REFUSALS = (403, 409, 422)
_PASSING_FAULTS = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


class Client:
    """Keeps an application's events on the device, and sends only randomized messages about them.

    It keeps its own accounts against the study that the application pins, so no server can make it
    exceed ε. Threads and processes may share its file.

    Args:
        study: A `Study` or its file, shipped with the application.
        path: A SQLite file, made if it is not there. Keep it out of backups: an old copy would spend ε again.
        url: The collector.
        token: The collector's bearer token, or this device's own, if it asks for one.
        user: The id that messages carry. The default is random. It is fixed when the file is made.
        key: For tests only: the 32 bytes that noise is derived from.
        clock: Gives the time in Unix seconds.
    """

    def __init__(
        self,
        study: Study | str | os.PathLike[str],
        path: str | os.PathLike[str],
        url: str,
        *,
        token: str | None = None,
        user: str | None = None,
        key: bytes | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._study = as_study(study)
        self._study.require_fit_for_devices()
        if not url.startswith(("http://", "https://")):
            raise InputError(f"The collector's url should begin with https:// or http://, unlike {url!r}.")
        if user is not None and not 0 < len(user) <= 256:
            raise InputError("user should be text of 1 to 256 characters.")
        self._path, self._url, self._clock = Path(path), url.rstrip("/"), clock
        self._headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        self._encoder, self._lock = ItemEncoder(self._study.statistic.dictionary), threading.RLock()
        self._faults = Faults(self._url)
        self._file: DeviceFile | None = None
        self._is_damaged = False
        if not self._path.exists():
            is_given, key = key is not None, secrets.token_bytes(KEY_BYTES) if key is None else key
            Noise(key, "")  # refuses a key of the wrong length
            self._path.parent.mkdir(parents=True, exist_ok=True)
            DeviceFile.create(
                self._path, Device(user or secrets.token_hex(16), key.hex(), _plan(self._study), repeats_noise=is_given)
            )
        with self._guarded():
            if self._opened().load().plan.fingerprint != self._study.fingerprint:
                self.close()
                raise InputError(f"{path} belongs to another study. A new study needs a new file, and spends ε again.")

    def record(self, value: bool | float | str | None, weight: float = 1) -> None:
        """Note an event that happened now, or `weight` events with this mean.

        None, NaN and "" stand for the study's input.fill, and are skipped if it has none.
        """
        if not 1 / ONE <= weight <= MOST_WEIGHT:
            raise InputError(f"weight should be above 0 and at most {MOST_WEIGHT:g}, not {weight}.")
        statistic, epoch = self._study.statistic, self._epoch_now()
        if value is None or (isinstance(value, float) and math.isnan(value)) or not str(value).strip():
            value = self._study.input.fill
        if value is None:
            return
        if isinstance(value, str) != (statistic.kind == "frequency"):
            wanted = "text" if statistic.kind == "frequency" else "a number or a bool"
            raise InputError(
                f"A value in a study of a {statistic.kind} should be {wanted}, not {type(value).__name__}."
            )
        item, spelling, share = 0, None, 0.0
        if isinstance(value, str):
            encoded = self._encoder.encode([value])
            item = int(encoded.keys[0])
            spelling = None if encoded.spellings is None else encoded.spellings[0][: statistic.longest]
        else:
            share = statistic.shares(np.array([value], np.float64))[0]
        if 1 <= epoch <= self._study.epochs.last and not self._is_damaged:
            with self._guarded(), self._opened().transaction(durable=False):
                self._opened().add(epoch, item, spelling, *to_fixed(np.array([weight, weight * share])).tolist())

    def sync(self) -> Outcome:
        """Read the bulletin, and answer it if this device is called. Call it a few times in each phase.

        Call it on a schedule that does not depend on the values. It never raises for a fault of the
        network or the disk. It returns "sent", "idle" (nothing was due), "retry" (a passing fault),
        "refused" (too late, or another study's collector), or "damaged" (it will never report again).
        "unauthorized", "wrong-url" and "redirected" need the application's settings put right; the message is kept.
        """
        if self._is_damaged:
            return "damaged"
        try:
            body = self._call("bulletin")
        except (OSError, HTTPException, ValueError) as error:
            return self._faults.of_error(error)
        try:
            notice = Notice.model_validate_json(body)
        except ValueError:
            return self._faults.of_reply(body)
        outcome: Outcome = "retry"
        with self._guarded():
            outcome = self._follow(notice)
        return "damaged" if self._is_damaged else outcome

    def close(self) -> None:
        """Let go of the file. The client may be used again."""
        with self._lock:
            if self._file:
                self._file.close()
            self._file = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _follow(self, heard: Notice) -> Outcome:
        file, heard_at, has_answered = self._opened(), time.monotonic(), False
        with file.transaction(durable=True):
            device = file.load()
            notice = as_addressed(device, heard)
            if (notice.fingerprint, notice.plan) != (device.plan.fingerprint, plan_hash(device.plan)):
                return "refused"
            # Each epoch is answered once, in order, and only after it has ended here.
            is_new = device.answered.get(notice.phase, 0) < notice.epoch < self._epoch_now()
            if notice.phase in ("vote", "estimate") and is_new and file.has_events(notice.epoch):
                if has_answered := is_called(device, notice):
                    answer(device, notice, file.sums(notice.epoch), len(self._study.statistic.dictionary or ()))
                device.answered[notice.phase] = notice.epoch
                file.save(device)
        is_settled = device.outbox is not None and file.settle()
        if has_answered:
            self._hide_duration(heard_at)
        if device.outbox is None:
            return "idle"
        outcome = self._deliver(device.outbox) if is_settled else "retry"
        if outcome == "refused" and notice.phase != heard.phase:
            return "retry"  # a collector of release 0.1.0 takes it only in the estimate phase
        if outcome in ("sent", "refused"):
            with self._opened().transaction(durable=False):
                if (latest := self._opened().load()).outbox == device.outbox:
                    latest.outbox = None
                    self._opened().save(latest)
        return outcome

    def _hide_duration(self, heard_at: float) -> None:
        """The collector sees how long an answer took, which must not tell how many items the device has."""
        step = _ITEM_ANSWER_SECONDS if self._study.statistic.kind == "frequency" else _ANSWER_SECONDS
        with self._unlocked():
            time.sleep(step - (time.monotonic() - heard_at) % step)

    def _deliver(self, message: str) -> Outcome:
        try:
            with self._unlocked():
                self._call("reports", message.encode())
        except (OSError, HTTPException, ValueError) as error:
            is_final = isinstance(error, HTTPError) and error.code in _FINAL_REFUSALS
            return "refused" if is_final else self._faults.of_error(error)
        return "sent"

    @contextmanager
    def _unlocked(self) -> Iterator[None]:
        """Recording must not wait for the network."""
        self._lock.release()
        try:
            yield
        finally:
            self._lock.acquire()

    def _call(self, route: str, body: bytes | None = None) -> bytes:
        request = urllib.request.Request(f"{self._url}/v1/{route}", body, self._headers if body else {})
        with OPENER.open(request, timeout=_TIMEOUT) as response:
            return bytes(response.read(_MOST_BYTES))

    def _epoch_now(self) -> int:
        return self._study.epochs.at(self._clock())

    def _opened(self) -> DeviceFile:
        self._file = self._file or DeviceFile(self._path)
        return self._file

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Keep threads apart, and faults of the file away from the application."""
        with self._lock:
            try:
                yield
            except InputError:
                raise
            except (sqlite3.Error, Damaged, ValueError, TypeError, LookupError) as error:
                if getattr(error, "sqlite_errorcode", 0) & 0xFF in _PASSING_FAULTS:
                    _LOG.warning("Cannot use %s for now: %s", self._path, error)
                    return
                self._is_damaged = True
                _LOG.error(
                    "%s is damaged, so this device has stopped reporting (%s).", self._path, type(error).__name__
                )


@lru_cache(maxsize=4)
def _plan(study: Study) -> Plan:
    return study.plan()
