"""The collector's HTTP routes. docs/wire.md describes them, and their docstrings are served in /openapi.json."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from pydantic import ValidationError
from starlette.exceptions import HTTPException

from ldpstream.devices.collector.access import Access
from ldpstream.devices.collector.group_commit import GroupCommit
from ldpstream.devices.collector.interface import Served
from ldpstream.devices.collector.monitoring import REDIRECTED, UNKNOWN_PLAN, WRONG_TOKEN, WRONG_URL, Monitor
from ldpstream.devices.collector.report_stores import ReportStore
from ldpstream.protocol.errors import Unreachable
from ldpstream.storage.published import Published

MOST_BYTES = 1 << 20
_MOST_CACHE_SECONDS = 3600
_STATUS = {"another study": 409, "closed": 409, "impossible value": 422, "not called": 403, "not open yet": 425}
_ACCEPTED = b'{"accepted":1,"refused":[]}'
_JSON = "application/json"
_NOT_CACHED = {"Cache-Control": "no-store"}
_REPLIES: dict[int | str, dict[str, Any]] = {
    200: {"description": "Durable. For an array, `refused` has the index and reason of each report that is not."},
    401: {"description": "The bearer token is missing or wrong, or is another device's."},
    403: {"description": "This device was not called."},
    409: {"description": "Another study's report, or one for a phase or an epoch that is closed."},
    413: {"description": f"The body is over {MOST_BYTES} bytes."},
    422: {"description": "Not a report, or an impossible value."},
    425: {"description": "The epoch is not open yet. Send it again later."},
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
    exchange, rules, version = store.exchange, store.exchange.rules, store.exchange.version
    registry.register(monitor := Monitor(group_commit, exchange, public))
    served = exchange.served(group_commit.bulletin, clock())

    def unauthorized() -> Response:
        monitor.misdirected[WRONG_TOKEN] += 1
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
            expose_headers=["Age", "ETag", "Retry-After"],
            max_age=_MOST_CACHE_SECONDS,
        )

    @app.exception_handler(HTTPException)
    async def no_such_route(request: Request, error: HTTPException) -> Response:
        """A client that follows a redirect of its POST comes back with a GET."""
        is_redirected = (request.method, request.url.path) == ("GET", f"/{version}/reports")
        monitor.misdirected[REDIRECTED if is_redirected else WRONG_URL] += 1
        return _error(error.status_code, error.detail, dict(error.headers or {}))

    schema = {"oneOf": [rules.one.json_schema(), {"type": "array", "items": rules.one.json_schema()}]}
    request_body = {"requestBody": {"required": True, "content": {_JSON: {"schema": schema}}}}

    @app.post(f"/{version}/reports", responses=_REPLIES, openapi_extra=request_body)
    async def reports(request: Request) -> Response:
        """Take one report, or an array of them. A repeat is accepted, and counts once."""
        if not access.admits(authorization := request.headers.get("authorization", "")):
            return unauthorized()
        body = await _bounded_body(request)
        if body is None:
            return _error(413, f"Send at most {MOST_BYTES} bytes at once.", {"Connection": "close"})
        is_batch = body.lstrip()[:1] == b"["
        try:
            sent = rules.many.validate_json(body) if is_batch else [rules.one.validate_json(body)]
            if not access.vouches_for(authorization, sent, exchange.plan.fingerprint):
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

    @app.post(f"/{version}/unknown-plan")
    async def unknown_plan() -> dict[str, str]:
        """Count a sync by a device whose plan the bulletin does not know. The request says nothing of the device."""
        monitor.misdirected[UNKNOWN_PLAN] += 1
        return {}

    @app.get(f"/{version}/bulletin", response_model=exchange.bulletin_type)
    async def bulletin(request: Request) -> Response:
        """Say which messages are wanted now. It is the same for everyone, and may be cached."""
        nonlocal served
        latest, now = group_commit.bulletin, clock()
        if served.bulletin is not latest or not served.since <= now < served.until:
            served = exchange.served(latest, now)
        return _cacheable(served, now, request.headers.get("if-none-match", ""))

    @lru_cache(maxsize=1)
    def published(bulletin: object) -> Published:
        """The folder is read again only once the bulletin has changed."""
        return Published(public)

    @app.get("/v1/estimates")
    @app.get("/v2/estimates")
    def estimates() -> list[dict[str, Any]]:
        """Return the records of every closed epoch, as in estimates.avro."""
        return published(group_commit.bulletin).estimates

    @app.get("/v2/provisional")
    def provisional() -> list[dict[str, Any]]:
        """Return the same for the epochs that devices may still report on, from the reports that have come."""
        return published(group_commit.bulletin).provisional

    @app.get("/healthz")
    async def health() -> Response:
        """Return 503 while the bulletin cannot be kept up to date."""
        if group_commit.fault:
            return _error(503, "See the collector's log.", _NOT_CACHED)
        return JSONResponse({"status": "ok"}, headers=_NOT_CACHED)

    @app.get("/metrics")
    def metrics() -> Response:
        """Return Prometheus metrics. It is not async, since it may have to read the published results."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    # Probes and caches ask with HEAD, which FastAPI does not add. The routes are described first, so as to list each
    # once.
    app.openapi_schema = app.openapi()
    for route in app.routes:
        if isinstance(route, APIRoute) and route.methods == {"GET"}:
            route.methods = {"GET", "HEAD"}
    return app


def _cacheable(served: Served, now: float, if_none_match: str) -> Response:
    """Return the bulletin, or 304 to whoever has it already. A proxy that compresses makes the tag a weak one."""
    tag, seconds = f'"{served.tag}"', int(min(_MOST_CACHE_SECONDS, max(0, served.until - now)))
    headers = {"ETag": tag, "Cache-Control": f"public, max-age={seconds}"}
    if {tag, "*"} & {each.strip().removeprefix("W/") for each in if_none_match.split(",")}:
        return Response(status_code=304, headers=headers)
    return Response(served.body, headers=headers, media_type=_JSON)


async def _bounded_body(request: Request) -> bytes | None:
    """Return a request's body, or None as soon as it proves too long."""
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
