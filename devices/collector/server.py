"""Sets a collector up on its output folder, and runs it."""

import gc
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from pathlib import Path

from ldpstream.devices.collector.database import DATABASE, ReportDatabase
from ldpstream.devices.collector.exchanges import check_timing, exchange_for
from ldpstream.devices.collector.report_stores import ForwardingStore, LocalStore, ReportStore, ReportTopic
from ldpstream.protocol.errors import InputError, needing_extra
from ldpstream.schemas.bulletins import BULLETIN_FILE
from ldpstream.schemas.study import Study
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.folder import Folder
from ldpstream.storage.published import Published

with needing_extra("collector", "The collector"):
    import uvicorn
    from fastapi import FastAPI

    from ldpstream.devices.collector.routes import make_app

__all__ = ["forwarding_store", "listen", "local_store", "make_app", "server_for"]
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextmanager
def local_store(
    study: Study,
    out: Path,
    phase: timedelta | None,
    keep_reports: bool,
    clock: Callable[[], float] = time.time,
    grace: int | None = None,
) -> Iterator[ReportStore]:
    """Hold an output folder, and yield the store of its only collector."""
    check_timing(study, phase, grace)
    folder = Folder(LocalFiles(), str(out), study)
    with folder.opened(study.plan(), None, None) as state:
        exchange, path = exchange_for(study, state.plan, phase, grace), out / DATABASE
        with closing(ReportDatabase(path, exchange.rules, folder.store, keep_reports, state)) as database:
            yield LocalStore(exchange, exchange.timeline(folder, state, database, clock), database)


@contextmanager
def forwarding_store(
    study: Study, out: Path, topic: ReportTopic, clock: Callable[[], float] = time.time
) -> Iterator[ReportStore]:
    """Yield the store of one of several collectors. It only reads the output folder's `public/`."""
    if not (path := out / "public" / BULLETIN_FILE).exists():
        raise InputError(f"{out} has no public/{BULLETIN_FILE}. Start `ldpstream tally` on that folder first.")
    plan = Published(out).public_study.plan
    if plan.fingerprint != study.fingerprint:
        raise InputError(f"{out} belongs to a different study. Give the study file that `ldpstream tally` has.")
    yield ForwardingStore(exchange_for(study, plan), path, topic, clock)


def listen(host: str, port: int) -> socket.socket:
    """Return a listening socket."""
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on {host}:{port}: {error}. Choose another --host or --port.") from None


def server_for(app: FastAPI) -> uvicorn.Server:
    """Return a server that keeps no access log, since that would hold devices' addresses."""
    # A batch of reports is thousands of objects, for which Python would search all others for cycles, several times.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    config = uvicorn.Config(app, access_log=False, log_level="error", proxy_headers=False, timeout_graceful_shutdown=5)
    return uvicorn.Server(config)
