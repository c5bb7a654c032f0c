"""The on-device client."""

import json
import logging
import os
import secrets
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias
from urllib.error import HTTPError

import numpy as np

from ldpstream.devices.client.events import EventReader, Field
from ldpstream.devices.client.faults import Fault, Faults
from ldpstream.devices.client.network import fetch
from ldpstream.devices.client.phases import as_addressed, follow_phase
from ldpstream.devices.client.shipped import Shipped, read_shipped
from ldpstream.devices.client.state import Damaged, Device, DeviceFile
from ldpstream.devices.client.turns import epoch_of_event, follow_calls, still_due
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES, Noise, digest
from ldpstream.protocol.parts.metrics import metrics_of
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.user.activity import MOST_WEIGHT, ONE, to_fixed
from ldpstream.schemas.bulletins import AdaptiveBulletin, PhaseBulletin, plan_hash
from ldpstream.schemas.compiled_plan import CompiledPlan
from ldpstream.schemas.json_records import from_plain

Outcome: TypeAlias = Literal["sent", "idle", "refused", "damaged"] | Fault

_LOG = logging.getLogger("ldpstream.devices")
_ANSWER_SECONDS, _ITEM_ANSWER_SECONDS = 0.025, 0.15
"""An answer takes a whole multiple of this. It is several times what the values can add to the work."""
_FINAL_REFUSALS = (403, 409, 422)
_PASSING_FAULTS = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


class Client:
    """Keeps an application's events on the device, and sends only randomized messages about them.

    It keeps its own accounts against the plan that the application pins, so no server can make it
    exceed ε. Threads and processes may share its file.

    Args:
        study: The plan.json from `ldpstream compile`, or its parsed contents, shipped with the application.
            Where all of ldpstream is installed, a `Study` or its file will do.
        path: A SQLite file, made if it is not there. Keep it out of backups: an old copy would spend ε again.
        url: The collector.
        token: The collector's bearer token, or this device's own, if it asks for one.
        user: The id that messages carry. The default is random. It is fixed when the file is made.
        key: For tests only: the 32 bytes that noise is derived from.
        clock: Gives the time in Unix seconds.
    """

    def __init__(
        self,
        study: Shipped,
        path: str | os.PathLike[str],
        url: str,
        *,
        token: str | None = None,
        user: str | None = None,
        key: bytes | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._rules, compiled = read_shipped(study)
        if not url.startswith(("http://", "https://")):
            raise InputError(f"The collector's url should begin with https:// or http://, unlike {url!r}.")
        if user is not None and not 0 < len(user) <= 256:
            raise InputError("user should be text of 1 to 256 characters.")
        self._path, self._url, self._clock = Path(path), url.rstrip("/"), clock
        self._headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        self._readers, self._lock = list(map(EventReader, self._rules.metrics)), threading.RLock()
        self._faults, self._version = Faults(self._url), "v1"
        self._file: DeviceFile | None = None
        self._is_damaged = False
        if not self._path.exists():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            DeviceFile.create(self._path, _new_device(compiled(), user or secrets.token_hex(16), key))
        with self._guarded():
            if self._opened().load().plan.fingerprint != self._rules.fingerprint:
                self.close()
                raise InputError(f"{path} belongs to another study. A new study needs a new file, and spends ε again.")

    def record(self, value: bool | float | str | Mapping[str, Any] | None, weight: float = 1) -> None:
        """Note an event that happened now, or `weight` events with this mean.

        Give its value or, in a study with metrics, segments or `where`, a mapping of its fields. None, NaN and ""
        stand for the study's fill, and are skipped if it has none.
        """
        if not 1 / ONE <= weight <= MOST_WEIGHT:
            raise InputError(f"weight should be above 0 and at most {MOST_WEIGHT:g}, not {weight}.")
        first, *others = self._rules.metrics
        if not isinstance(value, Mapping) and (others or first.where):
            raise InputError(
                f"This study needs an event's fields, such as {{{first.value!r}: ...}}, and not one value."
            )
        event = value if isinstance(value, Mapping) else {first.value: value}
        # Every metric is read, so that an application's mistake shows on every device.
        values = [reader.read(event) for reader in self._readers]
        if self._is_damaged:
            return
        with self._guarded(), (file := self._opened()).transaction(durable=False):
            device = file.load()
            epoch = epoch_of_event(device, self._rules.epochs, self._clock())
            if (own := values[device.metric]) is None:
                return
            if _is_adaptive(device):
                file.note_turn(epoch, [each.value_of(Field(event, each.name).text()) for each in device.plan.segments])
            elif 1 <= epoch <= self._rules.epochs.last:
                file.keep_near(epoch)
            else:
                return
            file.add(epoch, own.item, own.spelling, *to_fixed(np.array([weight, weight * own.share])).tolist())

    def sync(self) -> Outcome:
        """Read the bulletin, and send what is due. Call it about once an epoch or, with phases, in each phase.

        Call it on a schedule that does not depend on the values. It never raises for a fault of the
        network or the disk. It returns "sent", "idle" (nothing was due), "retry" (a passing fault),
        "refused" (too late, or another study's collector), or "damaged" (it will never report again).
        "unauthorized", "wrong-url" and "redirected" need the application's settings put right; the message is kept.
        """
        outcome: Outcome = "retry"
        if not self._is_damaged:
            with self._guarded():
                outcome = self._sync()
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

    def _sync(self) -> Outcome:
        is_adaptive = _is_adaptive(self._opened().load())
        self._version = "v2" if is_adaptive else "v1"
        try:
            with self._unlocked():
                body = self._call("bulletin")
        except OSError as error:
            return self._faults.of_error(error)
        try:
            notice = from_plain(AdaptiveBulletin if is_adaptive else PhaseBulletin, json.loads(body))
        except (ValueError, RecursionError):
            return self._faults.of_reply(body)
        assert isinstance(notice, AdaptiveBulletin | PhaseBulletin)
        return self._follow(notice)

    def _follow(self, notice: PhaseBulletin | AdaptiveBulletin) -> Outcome:
        file, heard_at, epochs = self._opened(), time.monotonic(), self._rules.epochs
        with file.transaction(durable=True):
            before = file.load()
            plans = notice.plans if isinstance(notice, AdaptiveBulletin) else (notice.plan,)
            if (notice.fingerprint, *plans[before.metric :][:1]) != (before.plan.fingerprint, plan_hash(before.plan)):
                return "refused"
            if isinstance(notice, AdaptiveBulletin):
                device, answers = follow_calls(before, file, notice, epochs, self._clock())
            else:
                size, addressed = len(self._rules.metrics[0].dictionary or ()), as_addressed(before, notice)
                device, answers = follow_phase(before, file, addressed, epochs.at(self._clock()), size)
            if device != before:
                file.save(device)
        is_settled = device.outbox is not None and file.settle()
        if answers or (device.outbox and _is_adaptive(device)):  # even deleting an epoch's sums takes time
            self._hide_duration(
                heard_at, max(1, answers) * (_ITEM_ANSWER_SECONDS if device.plan.listing else _ANSWER_SECONDS)
            )
        if device.outbox is None:
            return "idle"
        # A collector of release 0.1.0 takes a panel's report only in the estimate phase.
        is_early = isinstance(notice, PhaseBulletin) and as_addressed(device, notice) != notice
        return self._deliver(device.outbox, may_be_early=is_early) if is_settled else "retry"

    def _hide_duration(self, heard_at: float, step: float) -> None:
        """The collector sees how long an answer took, which must not tell how many items the device has."""
        with self._unlocked():
            time.sleep(step - (time.monotonic() - heard_at) % step)

    def _deliver(self, message: str, *, may_be_early: bool) -> Outcome:
        reply: bytes | None = None
        try:
            with self._unlocked():
                reply = self._call("reports", message.encode())
        except OSError as error:
            # An array is refused report by report, so for that such a status comes from something in between.
            if message[0] == "[" or not (isinstance(error, HTTPError) and error.code in _FINAL_REFUSALS):
                return self._faults.of_error(error)
            if may_be_early:
                return "retry"
        with (file := self._opened()).transaction(durable=False):
            latest = file.load()
            left, is_accepted = None if latest.outbox == message else latest.outbox, reply is not None
            if reply is not None and _is_adaptive(latest):
                try:
                    left, is_accepted = still_due(latest.outbox, message, reply)
                except (ValueError, LookupError, TypeError, RecursionError):
                    return self._faults.of_reply(reply)
            file.save(replace(latest, outbox=left))
        return "sent" if is_accepted else "retry" if left else "refused"

    @contextmanager
    def _unlocked(self) -> Iterator[None]:
        """Recording must not wait for the network."""
        self._lock.release()
        try:
            yield
        finally:
            self._lock.acquire()

    def _call(self, route: str, body: bytes | None = None) -> bytes:
        return fetch(f"{self._url}/{self._version}/{route}", body, self._headers if body else {})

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


def _new_device(compiled: CompiledPlan, user: str, key: bytes | None) -> Device:
    own_key = secrets.token_bytes(KEY_BYTES) if key is None else key
    Noise(own_key, "")  # refuses a key of the wrong length
    shares = [metric.share for metric in compiled.metrics]
    metric = int(metrics_of(digest([user]).view("<i8")[:1], shares, compiled.fingerprint)[0])
    return Device(user, own_key.hex(), compiled.plans[metric], repeats_noise=key is not None, metric=metric)


def _is_adaptive(device: Device) -> bool:
    return isinstance(device.plan.roles, Reserve)
