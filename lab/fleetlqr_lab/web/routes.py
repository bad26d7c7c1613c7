"""What is served over HTTP: the page, its files, the metrics and a health check, all read-only."""

import asyncio
import logging
import math
import os
import socket
import time
from collections.abc import Awaitable, Callable
from importlib.resources import files

from aiohttp import web
from aiohttp.http import HttpProcessingError
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from fleetlqr.errors import InputError
from fleetlqr.tls.transport import Address
from fleetlqr_lab.web.board import Board
from fleetlqr_lab.web.live_page import LivePage, Query
from fleetlqr_lab.web.metrics import FleetCollector
from fleetlqr_lab.web.site import Site

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_FILES = {
    "/report.css": ("report/templates/style.css", "text/css"),
    "/live.css": ("web/static/live.css", "text/css"),
    "/live.js": ("web/static/live.js", "text/javascript"),
    "/icon.svg": ("web/static/icon.svg", "image/svg+xml"),
}
# An open page asks again within this many seconds.
_POLLED_WITHIN = 2.0
_IDLE_SECONDS = 75

log = logging.getLogger("fleetlqr.web")


class Routes:
    def __init__(self, site: Site, board: Board) -> None:
        self._site, self._board, self._page = site, board, LivePage(site.title, board)
        self._registry = CollectorRegistry()
        self._registry.register(FleetCollector(board))
        self._viewed = -math.inf
        app = web.Application(middlewares=[self._guard])
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/", self._overview)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/healthz", self._health)
        for path in _FILES:
            app.router.add_get(path, _file)
        log.addFilter(_is_our_fault)
        self._runner = web.AppRunner(
            app, access_log=None, logger=log, keepalive_timeout=_IDLE_SECONDS, shutdown_timeout=0.2
        )

    async def listen(self) -> Address:
        host, port = self._site.address
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, host.strip("[]"), port).start()
        except (socket.gaierror, UnicodeError):
            raise InputError(f"the name {host!r} is not known") from None
        except OSError as error:
            raise InputError(os.strerror(error.errno) if error.errno else str(error)) from None
        if not self._runner.addresses:
            raise InputError("the address is not this machine's")
        if port:
            return self._site.address
        # Each address of a name has got a free port of its own.
        number, port, *_ = min(self._runner.addresses, key=len)
        return Address(f"[{number}]" if ":" in number else number, port)

    async def linger(self) -> None:
        """Let open pages see that the run is over, or they would take the server for lost."""
        if self._board.over and time.monotonic() < self._viewed + _POLLED_WITHIN:
            await asyncio.sleep(_POLLED_WITHIN)

    async def close(self) -> None:
        await self._runner.cleanup()

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        if not self._site.answers_to(request.headers.get("Host", "")):
            text = "This server does not answer to that name. Give it the URL with --web-url.\n"
            raise web.HTTPForbidden(text=text)
        return await handler(request)

    async def _overview(self, request: web.Request) -> web.Response:
        await self._board.begun.wait()
        self._viewed = time.monotonic()
        page = self._page.render(Query.of(request.query))
        response = web.Response(body=page, content_type="text/html", charset="utf-8")
        response.enable_compression()
        return response

    async def _health(self, _: web.Request) -> web.Response:
        if self._board.stalled or not self._board.begun.is_set():
            raise web.HTTPServiceUnavailable(text="The server does not answer.\n")
        return web.Response(text="ok\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        await self._board.begun.wait()
        await self._health(request)
        encode, kind = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self._registry), headers={"Content-Type": kind})


async def _file(request: web.Request) -> web.Response:
    name, kind = _FILES[request.path]
    body = files("fleetlqr_lab").joinpath(name).read_bytes()
    return web.Response(body=body, content_type=kind, charset="utf-8")


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A viewer must not be able to fill the server's log."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | ConnectionError)
