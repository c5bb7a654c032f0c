"""The collector's HTTP routes."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from pydantic import ValidationError
from starlette.exceptions import HTTPException

from ldpstream.devices.collector.access import Access
from ldpstream.devices.collector.group_commit import GroupCommit
from ldpstream.devices.collector.report_stores import ReportStore
from ldpstream.protocol.errors import Unreachable
from ldpstream.schemas.wire import REPORT, REPORTS, Notice
from ldpstream.storage.published import Published

MOST_BYTES = 1 << 20
_MOST_CACHE_SECONDS = 3600
_STATUS = {"another study": 409, "closed": 409, "impossible value": 422, "not called": 403}
_WRONG_TOKEN, _WRONG_URL, _REDIRECTED = "wrong token", "wrong url", "redirected"
_ACCEPTED = b'{"accepted":1,"refused":[]}'
_JSON = "application/json"
_BODY = {"oneOf": [REPORT.json_schema(), {"type": "array", "items": REPORT.json_schema()}]}
_REPLIES: dict[int | str, dict[str, Any]] = {
    200: {"description": "Durable. For an array, `refused` has the index and reason of each report that is not."},
    401: {"description": "The bearer token is missing or wrong, or is another device's."},
    403: {"description": "This device was not called."},
    409: {"description": "Another study's report, or one for a phase that is not open."},
    413: {"description": f"The body is over {MOST_BYTES} bytes."},
    422: {"description": "Not a report, or an impossible value."},
    503: {"description": "Perhaps not stored. Send the same bytes again."},
}


def make_app(
    store: ReportStore,
    public: Path,
    token: str | None,
    clock: Callable[[], float] = time.time,
    *,
    device_secret: bytes | None = None,
    origins: Sequence[str] = (),
) -> FastAPI:
    """Return the ASGI application."""
    group_commit, registry, access = GroupCommit(store), CollectorRegistry(), Access(token, device_secret, origins)
    misdirected: Counter[str] = Counter()
    registry.register(_Figures(group_commit, store.plan.updates, misdirected))

    def unauthorized() -> Response:
        misdirected[_WRONG_TOKEN] += 1
        return _error(401, "Send the header Authorization: Bearer TOKEN.", {"WWW-Authenticate": "Bearer"})

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        task = asyncio.create_task(group_commit.run())
        yield
        task.cancel()
        await asyncio.wait([task])

    app = FastAPI(title="ldpstream collector", version="1", lifespan=lifespan, docs_url=None, redoc_url=None)
    if origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["GET", "POST"],
            allow_headers=["Authorization", "If-None-Match"],
            expose_headers=["ETag", "Retry-After"],
            max_age=_MOST_CACHE_SECONDS,
        )

    @app.exception_handler(HTTPException)
    async def no_such_route(request: Request, error: HTTPException) -> Response:
        """A client that follows a redirect of its POST comes back with a GET."""
        is_redirected = (request.method, request.url.path) == ("GET", "/v1/reports")
        misdirected[_REDIRECTED if is_redirected else _WRONG_URL] += 1
        return _error(error.status_code, error.detail, dict(error.headers or {}))

    request_body = {"requestBody": {"required": True, "content": {_JSON: {"schema": _BODY}}}}

    @app.post("/v1/reports", responses=_REPLIES, openapi_extra=request_body)
    async def reports(request: Request) -> Response:
        """Take one report, or an array of them. A repeat is accepted, and counts once."""
        if not access.admits(authorization := request.headers.get("authorization", "")):
            return unauthorized()
        body = await _bounded_body(request)
        if body is None:
            return _error(413, f"Send at most {MOST_BYTES} bytes at once.", {"Connection": "close"})
        is_batch = body.lstrip()[:1] == b"["
        try:
            sent = REPORTS.validate_json(body) if is_batch else [REPORT.validate_json(body)]
            if not access.vouches_for(authorization, sent, store.plan.fingerprint):
                return unauthorized()
            outcomes = await group_commit.submit(sent)
        except ValidationError as error:
            first = error.errors(include_input=False, include_url=False)[0]
            return _error(422, f"{'.'.join(map(str, first['loc'])) or 'body'}: {first['msg']}")
        except Unreachable:
            return _error(503, "Not stored. Send the same bytes again.", {"Retry-After": "5"})
        if outcomes == [None]:
            return Response(_ACCEPTED, media_type=_JSON)
        refused = [{"index": index, "reason": reason} for index, reason in enumerate(outcomes) if reason]
        status = 200 if is_batch else _STATUS[str(outcomes[0])]
        return JSONResponse({"accepted": len(outcomes) - len(refused), "refused": refused}, status)

    @app.get("/v1/bulletin", response_model=Notice)
    async def bulletin(request: Request) -> Response:
        """Say which messages are wanted now. It is the same for everyone, and may be cached until its deadline."""
        notice = group_commit.notice
        left = _MOST_CACHE_SECONDS if notice.deadline is None else int(notice.deadline - clock())
        tag = f'"{notice.plan}-{notice.epoch}-{notice.phase}-{notice.deadline}"'
        headers = {"ETag": tag, "Cache-Control": f"public, max-age={min(_MOST_CACHE_SECONDS, max(0, left))}"}
        # A proxy that compresses makes the tag a weak one.
        if {tag, "*"} & {
            each.strip().removeprefix("W/") for each in request.headers.get("if-none-match", "").split(",")
        }:
            return Response(status_code=304, headers=headers)
        return Response(notice.model_dump_json(), headers=headers, media_type=_JSON)

    @lru_cache(maxsize=1)
    def rows(epoch: int, phase: str) -> list[dict[str, Any]]:
        return Published(public).estimates

    @app.get("/v1/estimates")
    def estimates() -> list[dict[str, Any]]:
        """Return the record of every closed epoch, as in estimates.avro."""
        return rows(group_commit.notice.epoch, group_commit.notice.phase)

    @app.get("/healthz")
    async def health() -> Response:
        """Return 503 while the bulletin cannot be kept up to date."""
        return _error(503, "See the collector's log.") if group_commit.fault else JSONResponse({"status": "ok"})

    @app.get("/metrics")
    async def metrics() -> Response:
        """Return Prometheus metrics. None depends on a value."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return app


async def _bounded_body(request: Request) -> bytes | None:
    if int(request.headers.get("content-length", 0)) > MOST_BYTES:
        return None
    body = bytearray()
    while len(body) <= MOST_BYTES:
        message = await request.receive()
        body += message.get("body", b"")
        if not message.get("more_body"):
            break
    return bytes(body) if len(body) <= MOST_BYTES else None


def _error(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status, headers)


class _Figures(Collector):
    def __init__(self, group_commit: GroupCommit, updates: int, misdirected: Counter[str]) -> None:
        self._group_commit, self._updates, self._misdirected = group_commit, updates, misdirected

    def collect(self) -> Iterator[Metric]:
        notice = self._group_commit.notice
        reports = CounterMetricFamily(
            "ldpstream_reports", "Reports since the start, repeats included.", labels=["outcome"]
        )
        for outcome in ("accepted", *_STATUS):
            reports.add_metric([outcome], self._group_commit.outcomes[outcome])
        yield reports
        requests = CounterMetricFamily(
            "ldpstream_misdirected", "Requests that show a client set up wrongly.", labels=["cause"]
        )
        for cause in (_WRONG_TOKEN, _WRONG_URL, _REDIRECTED):
            requests.add_metric([cause], self._misdirected[cause])
        yield requests
        yield GaugeMetricFamily("ldpstream_closed_epochs", "Closed epochs.", notice.epoch - (notice.phase != "done"))
        yield GaugeMetricFamily(
            "ldpstream_updates_left", "Updates that the plan has left.", self._updates - notice.updates
        )
