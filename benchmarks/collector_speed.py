"""Loads the collector over loopback, beside an empty route in the same server. docs/speed.md has the figures."""

import asyncio
import itertools
import json
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import uvloop
from fastapi import Response
from targets import Target, command_line, finish

from ldpstream.devices.collector.server import listen, local_store, make_app, server_for
from ldpstream.schemas import Study, parse_study

START = datetime.fromtimestamp(int(time.time()) - 90_000, UTC)
USERS = itertools.count()
TURN = {"kind": "turn", "metric": 0, "number": 1, "age": 0, "stratum": 32, "reserve": 15 << 20, "segments": []}


def study_of(calibration: str) -> Study:
    """Return a study whose first epoch ended an hour ago, so that the collector takes its reports."""
    return parse_study(
        {"name": "bench", "epsilon": 4.0, "users": 10**6, "calibration": calibration, "statistic": {"kind": "rate"}}
        | {"epochs": {"start": START, "length": "1d", "count": 16}, "expect": {"events_per_epoch": 100_000}}
    )


def serve(study: Study, listener, folder: str) -> None:
    with local_store(study, Path(folder), None, False) as store:
        app = make_app(store, Path(folder, "public"), None)

        @app.post("/empty")
        async def empty() -> Response:
            return Response()

        server_for(app).run([listener])


def request(route: str, body: object) -> bytes:
    content = json.dumps(body).encode()
    return f"POST {route} HTTP/1.1\r\nHost: bench\r\nContent-Length: {len(content)}\r\n\r\n".encode() + content


async def send(port: int, requests: Iterator[bytes]) -> None:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    for message in requests:
        writer.write(message)
        head = await reader.readuntil(b"\r\n\r\n")
        body = await reader.readexactly(int(head.partition(b"content-length: ")[2].partition(b"\r")[0]))
        assert head.startswith(b"HTTP/1.1 200"), head
        assert b"reason" not in body, body
    writer.close()


async def rate(port: int, requests: list[bytes], connections: int) -> float:
    began, remaining = time.perf_counter(), iter(requests)
    await asyncio.gather(*(send(port, remaining) for _ in range(connections)))
    return len(requests) / (time.perf_counter() - began)


async def measure(study: Study, port: int, *, is_smoke: bool) -> list[Target]:
    singles, batch = (200, 4) if is_smoke else (20_000, 2000)
    route, message = ("/v2/reports", TURN) if study.is_adaptive else ("/v1/reports", {"kind": "vote", "value": 1})
    shared = {"fingerprint": study.fingerprint, "epoch": 1} | message

    def report() -> dict:
        return {"user": f"{next(USERS) * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128:032x}"} | shared

    await rate(port, [request(route, report()) for _ in range(singles // 20)], 8)  # to warm up
    pairs = [
        [await rate(port, [request(each, report()) for _ in range(singles)], 128) for each in ("/empty", route)]
        for _ in range(3)
    ]
    empty, single = (statistics.median(rates) for rates in zip(*pairs, strict=True))
    batched = batch * await rate(port, [request(route, [report() for _ in range(batch)]) for _ in range(250)], 16)
    name = study.calibration
    print(f"{name}: empty route {empty:,.0f}/s; single reports {single:,.0f}/s, {single / empty:.2f} × that")
    print(f"in batches of {batch}: {batched:,.0f} reports/s")
    return [
        Target(f"{name}: the rate of single reports over an empty route's", single / empty, "≥", 0.5),
        Target(f"{name}: reports a second in batches", batched, "≥", 50_000),
    ]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("calibration", nargs="?", default="adaptive")
    given = parser.parse_args()
    study = study_of(given.calibration)
    with tempfile.TemporaryDirectory() as folder, listen("127.0.0.1", 0) as listener:
        server = multiprocessing.get_context("fork").Process(target=serve, args=(study, listener, folder))
        server.start()
        try:
            targets = uvloop.run(measure(study, listener.getsockname()[1], is_smoke=given.smoke))
        finally:
            server.terminate()
            server.join()
    finish(targets)


if __name__ == "__main__":
    main()
