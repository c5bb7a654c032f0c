"""What `serve` does and prints."""

import logging
import os
import signal
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from ldpstream.cli import terminal
from ldpstream.devices.collector.access import Access
from ldpstream.devices.collector.report_stores import ReportStore
from ldpstream.devices.collector.server import listen, make_app, server_for
from ldpstream.protocol.errors import InputError
from ldpstream.storage.files import LocalFiles, read_text
from ldpstream.storage.keys import read_key


def serve(
    opening: AbstractContextManager[ReportStore],
    out: Path,
    host: str,
    port: int,
    token_file: str | None,
    secret_file: str | None,
    origins: Sequence[str],
) -> None:
    """Run a collector until it is told to stop."""
    token = read_text(LocalFiles(), token_file, "token file") if token_file else os.environ.get("LDPSTREAM_TOKEN")
    if token is not None and not token.strip():
        raise InputError("The bearer token is empty. Give one, or leave out --token-file and LDPSTREAM_TOKEN.")
    access = Access(token and token.strip(), read_key(LocalFiles(), secret_file) if secret_file else None, origins)
    logging.getLogger("ldpstream.devices").addHandler(logging.StreamHandler())
    logging.getLogger("ldpstream.devices").setLevel(logging.WARNING)
    # The server ends its requests on either signal, and then raises it again. This way the database is closed too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with listen(host, port) as listener, opening as store, suppress(KeyboardInterrupt):
        app = make_app(store, out / "public", access.token, device_secret=access.device_secret, origins=access.origins)
        place = f"[{host}]" if ":" in host else host
        terminal.say(f"Collecting at http://{place}:{listener.getsockname()[1]}. Ctrl-C stops, and loses nothing.")
        server_for(app).run([listener])
