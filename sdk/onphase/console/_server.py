"""The web server: who is let in, which files there are, and the socket to each page."""

import asyncio
import contextlib
import dataclasses
import importlib.util
import json
import secrets
import signal
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

from aiohttp import WSMsgType, web

from onphase._core.errors import UsageError
from onphase._core.pipe import Pipe
from onphase._core.plain import plain
from onphase._core.signals import on_stop_signals
from onphase.console._folders import RUNS_FOLDER, Folders
from onphase.console._hub import Hub, Offer, Tab

_PAGE = Path(__file__).with_name("page")
_TYPES = {".js": "text/javascript", ".css": "text/css"}
_MAX_MESSAGE_BYTES = 32_000
_MAX_TABS = 8
_MAX_UNANSWERED = 4
_FRAME_S = 0.02
_STATE_S = 0.25
_RELOAD_S = 5.0
_PAGE_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_REPORT_POLICY = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def serve(choices: Offer, port: int, announce: Callable[[str], None]) -> None:
    """Serve a console that starts its own runs, until a signal ends it.

    Args:
        choices: What the page may start.
        port: On 127.0.0.1, or 0 for a free one.
        announce: Is called with the page's address, once that is ready.

    Raises:
        UsageError: The port is taken.
    """

    async def main() -> None:
        hub = Hub(choices, choices.folders)
        ended = asyncio.Event()
        loop = asyncio.get_running_loop()
        with on_stop_signals(lambda name: loop.call_soon_threadsafe(ended.set)):
            async with Server(hub).listening(port) as url:
                announce(url)
                await ended.wait()
                await hub.close()

    asyncio.run(main())


def serve_parent() -> None:
    """Serve a console for the run of the parent process, until the run and its pages have gone."""
    pipe = Pipe.to_parent()
    # On Windows these keys reach every process of a console, and the page is to show the run's end.
    for key in ("SIGINT", "SIGBREAK"):
        if hasattr(signal, key):
            signal.signal(getattr(signal, key), signal.SIG_IGN)

    async def main() -> None:
        hub = Hub(None, Folders(RUNS_FOLDER))
        async with Server(hub).listening(0) as url:
            hub.attach(pipe).send(url)
            wanted_until = 0.0
            while not hub.run_has_exited:
                await asyncio.sleep(_STATE_S)
                if hub.tabs:
                    wanted_until = time.monotonic() + _RELOAD_S
                if hub.view and hub.view.is_over and time.monotonic() > wanted_until:
                    return
            await asyncio.sleep(2 * _STATE_S)  # The pages need this to learn that the run has gone.

    asyncio.run(main())


class Server:
    """Answers only requests that carry its token, and that come from its own page or address."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._token = secrets.token_urlsafe(24)
        self._hosts: tuple[str, ...] = ()
        self._files = {file.name: file for file in _PAGE.iterdir() if file.suffix in _TYPES}
        plotly = importlib.util.find_spec("plotly")  # Importing it would take a second.
        assert plotly is not None and plotly.origin is not None
        self._files["plotly.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"

    @contextlib.asynccontextmanager
    async def listening(self, port: int) -> AsyncIterator[str]:
        """Listen on loopback, and give the page's address."""

        @web.middleware
        async def guard(
            request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
        ) -> web.StreamResponse:
            if not self._admits(request):
                raise web.HTTPForbidden(text="Open the address that the console printed, whole.")
            return await handler(request)

        app = web.Application(middlewares=[guard], client_max_size=_MAX_MESSAGE_BYTES)
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/", self._index)
        app.router.add_get("/{token}/socket", self._socket)
        app.router.add_get("/{token}/page/{name}", self._file)
        app.router.add_get("/{token}/report/{key}", self._report)
        try:
            listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            message = f"The console cannot listen on port {port}: {error.strerror}."
            raise UsageError(message, "Leave out --port, to take a free one.") from None
        port = listener.getsockname()[1]
        self._hosts = (f"127.0.0.1:{port}", f"localhost:{port}")
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield f"http://{self._hosts[0]}/?token={self._token}"
        finally:
            await runner.cleanup()

    def _admits(self, request: web.Request) -> bool:
        host = request.headers.get("Host")
        origin = request.headers.get("Origin")
        token = request.match_info.get("token") or request.query.get("token", "")
        # A browser names the origin of every socket, but not of a page that is typed in.
        may_lack_origin = not request.path.endswith("/socket")
        return (
            host in self._hosts
            and (origin == f"http://{host}" or (origin is None and may_lack_origin))
            and secrets.compare_digest(token.encode(errors="replace"), self._token.encode())
        )

    async def _index(self, request: web.Request) -> web.Response:
        page = (_PAGE / "index.html").read_text("utf-8").replace("TOKEN", self._token)
        return web.Response(text=page, content_type="text/html")

    async def _file(self, request: web.Request) -> web.FileResponse:
        file = self._files.get(request.match_info["name"])
        if file is None:
            raise web.HTTPNotFound
        kind = f"{_TYPES[file.suffix]}; charset=utf-8"
        return web.FileResponse(file, headers={"Content-Type": kind, "Cache-Control": "private"})

    async def _report(self, request: web.Request) -> web.FileResponse:
        try:
            folder = self._hub.folders.find(request.match_info["key"])
        except UsageError:
            raise web.HTTPNotFound from None
        headers = {"Content-Security-Policy": _REPORT_POLICY, "Content-Type": "text/html"}
        return web.FileResponse(folder / "report.html", headers=headers)

    async def _socket(self, request: web.Request) -> web.WebSocketResponse:
        page = web.WebSocketResponse(max_msg_size=_MAX_MESSAGE_BYTES, compress=False)
        await page.prepare(request)
        if len(self._hub.tabs) >= _MAX_TABS:
            why = f"{_MAX_TABS} pages of this console are open, which is the most. Close one."
            await page.send_json({"problem": {"refusal": why}})
            await page.close()
            return page
        tab = self._hub.join()
        feeding = asyncio.create_task(self._feed(page, tab))
        try:
            async for message in page:
                if message.type is not WSMsgType.TEXT:
                    break
                try:
                    asked = json.loads(message.data)
                    # This fails on a lone surrogate, which could not be written to the log.
                    json.dumps(asked, ensure_ascii=False).encode()
                except (ValueError, RecursionError):
                    asked = None
                self._hub.obey(tab, asked)
        finally:
            self._hub.leave(tab)
            feeding.cancel()
        return page

    async def _feed(self, page: web.WebSocketResponse, tab: Tab) -> None:
        """Keep a page up to date. One that is behind is sent nothing, so nothing old piles up."""
        hub = self._hub
        sent: dict[str, Any] = {}
        view = None
        row = 0
        state_at = 0.0
        with contextlib.suppress(ConnectionError):
            while True:
                await asyncio.sleep(_FRAME_S)
                if tab.unanswered >= _MAX_UNANSWERED:
                    continue
                if hub.view is not view:
                    view = hub.view
                    row = 0
                    state_at = 0.0
                scope = view.scope if view else None
                topics = hub.topics | tab.topics | (scope.topics if scope else {})
                # A topic is replaced whole when it changes, so identity tells what is new.
                news = {
                    name: value
                    for name, value in topics.items()
                    if name not in sent or sent[name] is not value
                }
                sent = topics
                if time.monotonic() >= state_at:
                    state_at = time.monotonic() + _STATE_S
                    tab.unanswered += 1
                    news = {"state": hub.state_for(tab)} | news
                if news:
                    await page.send_str(json.dumps(plain(news), default=_fields_of))
                if scope:
                    frame, row = scope.frame(row)
                    if frame:
                        await page.send_bytes(frame)


def _fields_of(result: Any) -> Any:
    return plain(dataclasses.asdict(result))


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.setdefault("Content-Security-Policy", _PAGE_POLICY)
    response.headers.setdefault("Cache-Control", "no-store")
    response.headers["Referrer-Policy"] = "no-referrer"
    response.headers["X-Content-Type-Options"] = "nosniff"
