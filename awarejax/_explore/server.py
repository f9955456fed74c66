"""Bokeh's server, on loopback, behind a check of every request's token, host and origin."""

import asyncio
import hmac
import re
import secrets
import weakref
from typing import Any

from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import RequestHandler

from .. import InputError
from .page import Page
from .views import Source

ADDRESS = "127.0.0.1"
MOST_PAGES = 8
MOST_MESSAGE_BYTES = 2**16
_MOST_HEADER_BYTES = 2**15  # other programs on localhost leave cookies
# Any port will do, since an ssh tunnel may end on another.
_HOSTS = (ADDRESS, "localhost", "[::1]")
_HOST = re.compile(rf"({'|'.join(map(re.escape, _HOSTS))})(:\d+)?")
_ROUTE = re.compile(r"/(?P<token>[^/]*)(?P<rest>/?|/ws|/static/js/[\w.-]+)")
_CLOSED_PAGE_MILLISECONDS = 5000  # until its work is dropped and its place is free


class _Refusal(RequestHandler):
    def initialize(self, status: int, reason: str) -> None:
        self._refusal = status, reason

    def prepare(self) -> None:
        self.set_status(self._refusal[0])
        self.set_header("Content-Type", "text/plain")
        self.finish(self._refusal[1])


class _Guarded(BokehTornado):
    """The token is the first part of every path."""

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        if refusal := self._refusal(request):
            arguments = dict(zip(("status", "reason"), refusal, strict=True))
            return self.get_handler_delegate(request, _Refusal, arguments)
        return super().find_handler(request, **options)

    def _refusal(self, request: HTTPServerRequest) -> tuple[int, str] | None:
        host, route = request.headers.get("Host", ""), _ROUTE.fullmatch(request.path)
        if not _HOST.fullmatch(host.lower()):
            return 403, "The explorer answers only as localhost. From elsewhere, use an ssh tunnel."
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            return 403, "The explorer answers only its own page."
        if not route or not hmac.compare_digest(route["token"].encode(), self.prefix[1:].encode()):
            return 403, "Open the whole address that awarejax explore printed."
        pages = self.get_sessions("/")
        taken = (
            sum(page.connection_count for page in pages) if route["rest"] == "/ws" else len(pages)
        )
        if taken >= MOST_PAGES and "static" not in route["rest"]:
            return 503, f"{MOST_PAGES} pages are open. Close one, and try again in ten seconds."
        return None

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """From this server, whatever Bokeh's own settings say."""
        return Resources(mode="server", root_url=f"{self.prefix}/", minified=True, log_level="warn")

    def log_request(self, handler: RequestHandler) -> None:
        """A log would repeat the token."""


class Explorer:
    """Listens from the start, and answers while the running event loop does."""

    def __init__(self, source: Source, port: int = 0) -> None:
        try:
            sockets = bind_sockets(port, ADDRESS)
        except OSError as error:
            raise InputError(f"Cannot listen on port {port}: {error.strerror}.") from None
        self.port, token = sockets[0].getsockname()[1], secrets.token_urlsafe(24)
        self.url = f"http://{ADDRESS}:{self.port}/{token}/"

        self._pages: weakref.WeakSet[Page] = weakref.WeakSet()

        def fill(document: Document) -> None:
            self._pages.add(Page(source, document))

        application = _Guarded(
            fill,
            prefix=token,
            extra_websocket_origins=[f"{host}:*" for host in _HOSTS],
            sign_sessions=True,
            secret_key=secrets.token_bytes(32),
            include_headers=[],
            include_cookies=[],
            websocket_max_message_size_bytes=MOST_MESSAGE_BYTES,
            unused_session_lifetime_milliseconds=_CLOSED_PAGE_MILLISECONDS,
            check_unused_sessions_milliseconds=_CLOSED_PAGE_MILLISECONDS // 2,
            use_index=False,
        )
        http = HTTPServer(
            application, max_body_size=MOST_MESSAGE_BYTES, max_header_size=_MOST_HEADER_BYTES
        )
        http.add_sockets(sockets)
        self._server = BaseServer(IOLoop.current(), application, http)

    async def serve(self, until: asyncio.Event) -> None:
        self._server.start()
        try:
            await until.wait()
        finally:
            for page in list(self._pages):
                page.close()
            self._server.stop()
            if hasattr(self._server, "wait_until_stopped"):  # from Bokeh 3.10, stopping is a task
                await self._server.wait_until_stopped()
