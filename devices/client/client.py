"""The on-device client. `record` adds events up in a file, and `sync` sends what a bulletin calls for.

Three rules keep the guarantee, whatever the collector and the disk do:

- What a message spends is stored together with the message, durably, before it is sent. A retry sends the same bytes.
- A file that cannot be trusted is never replaced by a new one, which would spend ε again. The device falls silent.
- A sync does the same work whatever the values are (`sums.py`), so its timing tells nothing of them.
"""

import errno
import json
import logging
import os
import secrets
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias
from urllib.error import HTTPError

import numpy as np

from ldpstream.devices.client.adaptive import AdaptiveExchange, metric_under
from ldpstream.devices.client.connection import Connection, Fault, is_from_the_collector
from ldpstream.devices.client.events import Event, has_only_other_fields, values_of
from ldpstream.devices.client.exchange import ANOTHER_STUDY, Exchange
from ldpstream.devices.client.forks import FileHolder
from ldpstream.devices.client.phased import PhasedExchange
from ldpstream.devices.client.shipped import Shipped, read_shipped
from ldpstream.devices.client.state import Damaged, Device, DeviceFile
from ldpstream.devices.client.sums import Slots
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES, Noise
from ldpstream.protocol.user.activity import MOST_WEIGHT, ONE
from ldpstream.schemas.compiled_plan import CompiledPlan
from ldpstream.schemas.json_records import from_plain

Outcome: TypeAlias = Literal["sent", "idle", "refused", "damaged", "disabled"] | Fault

_LOG = logging.getLogger("ldpstream.devices")
_ANSWER_SECONDS = 0.025
"""An answer takes a whole multiple of this, which covers what equal work leaves: the processor's and disk's caches."""
_PASSING_FAULTS = (
    *(sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL),
    *(sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN),
)
"""Faults of the machine, which say nothing against the file. Running out of file descriptors gives the last."""
_WRONG_PATH = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENOTDIR, errno.EEXIST)
"""The application's mistakes, which it is told of when it makes or enables a client."""


class Client:
    """Keeps an application's events on the device, and sends only randomized messages about them.

    It keeps its own accounts against the plan that the application pins, so no server can make it
    exceed ε. Threads and processes may share its file, and a process may fork.

    Args:
        study: The plan.json from `ldpstream compile`, or its parsed contents, shipped with the application.
            Where all of ldpstream is installed, a `Study` or its file will do.
        path: A SQLite file, made if it is not there. Keep it out of backups: an old copy would spend ε again.
            A path that may not be written to raises `OSError`. A full disk does not: the file is made once it can be.
        url: The collector.
        token: The collector's bearer token, or this device's own, if it asks for one.
        user: The device's lasting id. The default is random. It is fixed when the file is made. In an adaptive study,
            messages carry it only if a `token` is given too, or if the plan was compiled by release 0.2.0.
        key: For tests only: the 32 bytes that noise is derived from.
        clock: Gives the time in Unix seconds.
        enabled: If false, the client stores and sends nothing until its `set_enabled(True)`. Give that while consent
            is not known. True does not undo an earlier `set_enabled(False)`.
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
        enabled: bool = True,
    ) -> None:
        self._rules, self._compiled = read_shipped(study)
        if not url.startswith(("http://", "https://")):
            raise InputError(f"The collector's url should begin with https:// or http://, unlike {url!r}.")
        if user is not None and not 0 < len(user) <= 256:
            raise InputError("user should be text of 1 to 256 characters.")
        if key is not None:
            Noise(key, "")  # refuses a key of the wrong length
        self._path, self._clock, self._user, self._key = Path(path), clock, user, key
        self._statistics = [metric.statistic for metric in self._rules.metrics]
        self._connection = Connection(url, token)
        self._keeps_id, self._logged = bool(user and token), set[str]()
        self._call = self._connection.fetch
        self._holder = FileHolder()
        self._is_damaged, self._is_enabled, self._has_file = False, enabled, False
        if enabled:
            with self._guarded(is_setting_up=True):
                self._opened()

    def record(self, value: bool | float | str | Mapping[str, Any] | None, weight: float = 1) -> None:
        """Note an event that happened now, or `weight` events with this mean.

        Give its value or, in a study with metrics, segments or `where`, a mapping of its fields. None, NaN and ""
        stand for the study's fill. With none, the event is skipped, unless the filter is private.
        """
        if not 1 / ONE <= weight <= MOST_WEIGHT:
            raise InputError(f"weight should be above 0 and at most {MOST_WEIGHT:g}, not {weight}.")
        first, *others = self._rules.metrics
        if not isinstance(value, Mapping) and (others or first.where):
            raise InputError(
                f"This study needs an event's fields, such as {{{first.value!r}: ...}}, and not one value."
            )
        event = value if isinstance(value, Mapping) else {first.value: value}
        if has_only_other_fields(event, self._rules, self._compiled):
            found = f"An event has none of the plan's fields ({', '.join(self._rules.fields)})"
            self._log(f"{found}, so it is taken to have no value. Is a name misspelt?")
        # Every metric is read, so that an application's mistake shows on every device. It is raised only afterwards, or
        # whether the device takes part would depend on another metric's value.
        values, mistakes = values_of(event, self._rules, self._statistics)
        with self._guarded():
            if self._is_enabled and not self._is_damaged:
                self._store(Event(event, values, weight))
        if mistakes:
            raise mistakes[0]

    def sync(self) -> Outcome:
        """Read the bulletin, and send what is due. Call it about once an epoch or, with phases, in each phase.

        Call it on a schedule that does not depend on the values. It never raises for a fault of the
        network or the disk. It returns "sent", "idle" (nothing was due), "retry" (a passing fault),
        "refused" (too late, or the collector does not know the plan, which is logged), "disabled", or "damaged"
        (it will never send again). "unauthorized", "wrong-url" and "redirected" need the application's settings put
        right; the message is kept.
        """
        outcome: Outcome = "retry"
        if not self._is_damaged:
            with self._guarded():
                outcome = self._sync()
        return "damaged" if self._is_damaged else outcome

    def set_enabled(self, enabled: bool) -> bool:
        """Stop or resume taking part, for every process that shares the file, and across restarts.

        Stopping erases all that is waiting. Only the accounts stay, so resuming gives no new budget. A client that
        began disabled, and has no file, makes none in order to stop.

        Returns:
            Whether the choice was stored. If the disk failed, this client follows it all the same. Call again later.
        """
        if not isinstance(enabled, bool | np.bool_):
            raise InputError(f"set_enabled takes True or False, not {enabled!r}.")
        with self._guarded(is_setting_up=enabled):
            self._is_enabled = enabled
            self._has_file &= not enabled  # as for a new client, since a damaged file may have been deleted
            if not enabled:
                return not self._path.exists() or self._opened().disable()
            with (file := self._opened()).transaction(durable=True):
                file.save(replace(file.load(), is_enabled=True))
            return True
        return False

    def close(self) -> None:
        """Let go of the file. The client may be used again."""
        self._holder.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _store(self, event: Event) -> None:
        with (file := self._opened()).transaction(durable=False):
            if (device := file.load()).is_enabled:
                self._exchange(device).store_event(device, file, self._clock(), event)

    def _exchange(self, device: Device) -> Exchange[Any]:
        """This is the client's one choice by calibration."""
        return (
            AdaptiveExchange(self._compiled(), self._keeps_id)
            if device.plan.has_reserve
            else PhasedExchange(self._rules)
        )

    def _sync(self) -> Outcome:
        if not self._is_enabled or not (device := self._opened().load()).is_enabled:
            return "disabled"
        exchange = self._exchange(device)
        try:
            with self._holder.unlocked():
                body = self._call(f"{exchange.version}/bulletin")
        except OSError as error:
            return self._connection.fault_of_error(error)
        try:
            bulletin = from_plain(exchange.bulletin_type, json.loads(body))
        except (ValueError, RecursionError):
            return self._connection.fault_of_reply(body)
        is_same_study = bulletin.fingerprint == device.plan.fingerprint
        if mismatch := exchange.mismatch(device, bulletin) if is_same_study else ANOTHER_STUDY:
            self._log(f"The collector does not know this device's plan: {mismatch.reason}.")
            with self._holder.unlocked(), suppress(OSError):
                self._call(f"{exchange.version}/unknown-plan", b"{}")
        return "refused" if mismatch and mismatch.is_fatal else self._follow(exchange, bulletin)

    def _log(self, message: str) -> None:
        """Tell the application's log of something, once."""
        if message not in self._logged:
            self._logged.add(message)
            _LOG.warning("%s", message)

    def _follow(self, exchange: Exchange[Any], bulletin: Any) -> Outcome:
        """Do what a bulletin for this device's own plan asks: spend, store, wait, and only then send."""
        file, began_at = self._opened(), time.monotonic()
        with file.transaction(durable=True):
            before = file.load()
            if not (self._is_enabled and before.is_enabled):
                return "disabled"
            device, epochs = exchange.follow(before, file, bulletin, self._clock(), self._connection.bulletin_age)
            if device != before:
                file.save(device)
        is_settled = device.outbox is not None and file.settle()
        if epochs:
            self._hide_duration(began_at, epochs * _ANSWER_SECONDS)
            # The device may have been disabled during the wait, which empties its outbox.
            if not self._is_enabled or self._opened().load().outbox is None:
                return "idle"
        if device.outbox is None:
            return "idle"
        return self._deliver(exchange, bulletin, device, device.outbox) if is_settled else "retry"

    def _hide_duration(self, began_at: float, step: float) -> None:
        """Wait until a whole number of steps has passed."""
        with self._holder.unlocked():
            time.sleep(step - (time.monotonic() - began_at) % step)

    def _deliver(self, exchange: Exchange[Any], bulletin: Any, device: Device, sent: str) -> Outcome:
        """Send the outbox, and take out of it whatever the collector has accepted or will never accept."""
        reply: bytes | None = None
        try:
            with self._holder.unlocked():
                reply = self._call(f"{exchange.version}/reports", sent.encode())
        except OSError as error:
            if not (
                isinstance(error, HTTPError)
                and exchange.is_final_refusal(device, bulletin, error.code)
                and is_from_the_collector(error)
            ):
                return self._connection.fault_of_error(error)
        with (file := self._opened()).transaction(durable=False):
            latest = file.load()
            try:
                left, is_accepted = exchange.after_reply(latest.outbox, sent, reply)
            except (ValueError, LookupError, TypeError, RecursionError):
                return self._connection.fault_of_reply(reply or b"")
            file.save(replace(latest, outbox=left))
        return "sent" if is_accepted else "retry" if left else "refused"

    def _create(self) -> None:
        """Make the file of a new device, if there is none. One that this client has had is never made again."""
        if not self._path.exists():
            if self._has_file:
                raise Damaged("it has gone")
            device = _new_device(self._compiled(), self._user or secrets.token_hex(16), self._key)
            self._path.parent.mkdir(parents=True, exist_ok=True)
            DeviceFile.create(self._path, device)
        self._has_file = True

    def _opened(self) -> DeviceFile:
        """Return the open file, which is this study's, and in this release's format."""
        if not self._holder.file:
            self._create()
            with ExitStack() as on_failure:
                file = on_failure.enter_context(closing(DeviceFile(self._path)))
                if (device := file.load()).plan.fingerprint != self._rules.fingerprint:
                    raise InputError(
                        f"{self._path} belongs to another study. A new study needs a new file, and spends ε again."
                    )
                file.upgrade(Slots.of(device.plan, device.user, len(self._rules.metrics[0].dictionary or ())))
                on_failure.pop_all()
            self._holder.file = file
        return self._holder.file

    @contextmanager
    def _guarded(self, *, is_setting_up: bool = False) -> Iterator[None]:
        """Keep threads apart, and faults of the file or the machine away from the application."""
        with self._holder.locked():
            try:
                yield
            except InputError:
                raise
            except (OSError, ImportError) as error:  # with no file descriptor left, a late import fails too
                if is_setting_up and getattr(error, "errno", None) in _WRONG_PATH:
                    raise
                self._log(f"Cannot use {self._path} for now: {getattr(error, 'strerror', error)}.")
            except (sqlite3.Error, Damaged, ValueError, TypeError, LookupError) as error:
                if getattr(error, "sqlite_errorcode", 0) & 0xFF in _PASSING_FAULTS:
                    self._log(f"Cannot use {self._path} for now: {error}.")
                    return
                self._is_damaged = True
                _LOG.error(
                    "%s is damaged, so this device has stopped reporting (%s).", self._path, type(error).__name__
                )


def _new_device(compiled: CompiledPlan, user: str, key: bytes | None) -> Device:
    """Return the record of a device that has spent nothing. It starts with its metric of the first edition."""
    own_key = secrets.token_bytes(KEY_BYTES) if key is None else key
    metric = metric_under(compiled.all_editions[0].deal, user, compiled.fingerprint) if compiled.plans[1:] else 0
    return Device(
        user,
        own_key.hex(),
        compiled.plans[metric],
        repeats_noise=key is not None,
        metric=metric,
        has_own_lot=compiled.unlinked,
    )
