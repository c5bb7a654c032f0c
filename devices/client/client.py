"""The on-device client. `record` adds events up in a file, and `sync` sends what a bulletin calls for.

Three rules keep the guarantee, whatever the collector and the disk do:

- What a message spends is stored together with the message, durably, before it is sent. A retry sends the same bytes.
- A file that cannot be trusted is never replaced by a new one, which would spend ε again. The device falls silent.
- The time from a bulletin to its report is rounded up, so that it tells nothing of the values.
"""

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

from ldpstream.devices.client.adaptive import AdaptiveExchange
from ldpstream.devices.client.connection import Connection, Fault
from ldpstream.devices.client.events import Field, value_of
from ldpstream.devices.client.exchange import Exchange
from ldpstream.devices.client.phased import PhasedExchange
from ldpstream.devices.client.shipped import Shipped, read_shipped
from ldpstream.devices.client.state import Damaged, Device, DeviceFile
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES, Noise, digest
from ldpstream.protocol.parts.metrics import metrics_of
from ldpstream.protocol.user.activity import MOST_WEIGHT, ONE, to_fixed
from ldpstream.schemas.bulletins import plan_hash
from ldpstream.schemas.compiled_plan import CompiledPlan
from ldpstream.schemas.json_records import from_plain

Outcome: TypeAlias = Literal["sent", "idle", "refused", "damaged"] | Fault

_LOG = logging.getLogger("ldpstream.devices")
_ANSWER_SECONDS, _ITEM_ANSWER_SECONDS = 0.025, 0.15
"""An answer takes a whole multiple of this. It is several times what the values can add to the work."""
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
        self._path, self._clock, self._lock = Path(path), clock, threading.RLock()
        self._statistics = [metric.statistic for metric in self._rules.metrics]
        self._connection = Connection(url, token)
        self._call = self._connection.fetch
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
        values = [value_of(event, *each) for each in zip(self._rules.metrics, self._statistics, strict=True)]
        if self._is_damaged:
            return
        with self._guarded(), (file := self._opened()).transaction(durable=False):
            device = file.load()
            if (own := values[device.metric]) is None:
                return
            segments = [each.value_of(Field(event, each.name).text()) for each in device.plan.segments]
            if (epoch := self._exchange(device).epoch_for_event(device, file, self._clock(), segments)) is not None:
                file.add(epoch, own.item, own.spelling, *to_fixed(np.array([weight, weight * own.share])).tolist())

    def sync(self) -> Outcome:
        """Read the bulletin, and send what is due. Call it about once an epoch or, with phases, in each phase.

        Call it on a schedule that does not depend on the values. It never raises for a fault of the
        network or the disk. It returns "sent", "idle" (nothing was due), "retry" (a passing fault),
        "refused" (too late, or another study's collector), or "damaged" (it will never send again).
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

    def _exchange(self, device: Device) -> Exchange[Any]:
        """This is the client's one choice by calibration."""
        return AdaptiveExchange(self._rules.epochs) if device.plan.has_reserve else PhasedExchange(self._rules)

    def _sync(self) -> Outcome:
        exchange = self._exchange(self._opened().load())
        try:
            with self._unlocked():
                body = self._call(f"{exchange.version}/bulletin")
        except OSError as error:
            return self._connection.fault_of_error(error)
        try:
            bulletin = from_plain(exchange.bulletin_type, json.loads(body))
        except (ValueError, RecursionError):
            return self._connection.fault_of_reply(body)
        return self._follow(exchange, bulletin)

    def _follow(self, exchange: Exchange[Any], bulletin: Any) -> Outcome:
        """Do what a bulletin asks, if it is for this device's own plan: spend, store, wait, and only then send."""
        file, began_at = self._opened(), time.monotonic()
        with file.transaction(durable=True):
            before = file.load()
            theirs = exchange.plan_hashes(bulletin)[before.metric : before.metric + 1]
            if bulletin.fingerprint != before.plan.fingerprint or theirs != (plan_hash(before.plan),):
                return "refused"
            device, epochs = exchange.follow(before, file, bulletin, self._clock())
            if device != before:
                file.save(device)
        is_settled = device.outbox is not None and file.settle()
        if epochs:
            self._hide_duration(began_at, epochs * (_ITEM_ANSWER_SECONDS if device.plan.listing else _ANSWER_SECONDS))
        if device.outbox is None:
            return "idle"
        return self._deliver(exchange, bulletin, device, device.outbox) if is_settled else "retry"

    def _hide_duration(self, began_at: float, step: float) -> None:
        """Wait for a whole number of steps. The collector sees how long an answer took, and more items take longer."""
        with self._unlocked():
            time.sleep(step - (time.monotonic() - began_at) % step)

    def _deliver(self, exchange: Exchange[Any], bulletin: Any, device: Device, sent: str) -> Outcome:
        """Send the outbox, and take out of it whatever the collector has accepted or will never accept."""
        reply: bytes | None = None
        try:
            with self._unlocked():
                reply = self._call(f"{exchange.version}/reports", sent.encode())
        except OSError as error:
            if not (isinstance(error, HTTPError) and exchange.is_final_refusal(device, bulletin, error.code)):
                return self._connection.fault_of_error(error)
        with (file := self._opened()).transaction(durable=False):
            latest = file.load()
            try:
                left, is_accepted = exchange.after_reply(latest.outbox, sent, reply)
            except (ValueError, LookupError, TypeError, RecursionError):
                return self._connection.fault_of_reply(reply or b"")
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
    """Return the record of a device that has spent nothing. A public hash of its id gives it one metric for life."""
    own_key = secrets.token_bytes(KEY_BYTES) if key is None else key
    Noise(own_key, "")  # refuses a key of the wrong length
    shares = [metric.share for metric in compiled.metrics]
    metric = int(metrics_of(digest([user]).view("<i8")[:1], shares, compiled.fingerprint)[0])
    return Device(user, own_key.hex(), compiled.plans[metric], repeats_noise=key is not None, metric=metric)
