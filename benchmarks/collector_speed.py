"""Loads the collector over loopback, beside an empty route in the same server. Exits with 1 if a target is missed."""

import asyncio
import itertools
import json
import multiprocessing
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import uvloop
from fastapi import Response

from ldpstream.devices.collector.server import listen, local_store, make_app, server_for
from ldpstream.schemas import parse_study

START = datetime.fromtimestamp(int(time.time()) - 90_000, UTC)
CALIBRATION = sys.argv[1] if sys.argv[1:] else "adaptive"
STUDY = parse_study(
    {"name": "bench", "epsilon": 4.0, "users": 10**6, "calibration": CALIBRATION, "statistic": {"kind": "rate"}}
    | {"epochs": {"start": START, "length": "1d", "count": 16}, "expect": {"events_per_epoch": 100_000}}
)
FINGERPRINT, USERS, BATCH = STUDY.fingerprint, itertools.count(), 2000
TURN = {"kind": "turn", "metric": 0, "number": 1, "age": 0, "stratum": 32, "reserve": 15 << 20, "segments": []}
ROUTE, MESSAGE = ("/v2/reports", TURN) if STUDY.is_adaptive else ("/v1/reports", {"kind": "vote", "value": 1})


def serve(listener, folder: str) -> None:
    with local_store(STUDY, Path(folder), None, False) as store:
        app = make_app(store, Path(folder, "public"), None)

        @app.post("/empty")
        async def empty() -> Response:
            return Response()

        server_for(app).run([listener])


def report() -> dict:
    user = f"{next(USERS) * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128:032x}"
    return {"fingerprint": FINGERPRINT, "user": user, "epoch": 1} | MESSAGE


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


async def measure(port: int) -> bool:
    await rate(port, [request(ROUTE, report()) for _ in range(1000)], 8)
    pairs = [
        [await rate(port, [request(route, report()) for _ in range(20_000)], 128) for route in ("/empty", ROUTE)]
        for _ in range(3)
    ]
    empty, single = (statistics.median(rates) for rates in zip(*pairs, strict=True))
    batches = [request(ROUTE, [report() for _ in range(BATCH)]) for _ in range(250)]
    batched = BATCH * await rate(port, batches, 16)
    print(f"{CALIBRATION}: empty route {empty:,.0f}/s; single reports {single:,.0f}/s, {single / empty:.2f} × that")
    print(f"in batches of {BATCH}: {batched:,.0f} reports/s")
    return single >= empty / 2 and batched >= 50_000


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, listen("127.0.0.1", 0) as listener:
        server = multiprocessing.get_context("fork").Process(target=serve, args=(listener, folder))
        server.start()
        try:
            met = uvloop.run(measure(listener.getsockname()[1]))
        finally:
            server.terminate()
            server.join()
    sys.exit(not met)


if __name__ == "__main__":
    main()
