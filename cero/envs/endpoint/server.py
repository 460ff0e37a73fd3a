"""The HTTP server. It has a thread and a loop of its own, since a user's async agent may block the shared one."""

import asyncio
import logging
import re
import secrets
import time
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from threading import Thread
from typing import Any, Self

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from cero.envs.endpoint.chat import ChatRequest
from cero.envs.endpoint.exchange import Listener, ModelCall, Refusal, Reply
from cero.envs.endpoint.listening import BACKLOG, listen, url_of
from cero.envs.endpoint.request import Json, read_body
from cero.envs.endpoint.responses import ResponseRequest, Stored

log = logging.getLogger(__name__)
# aiohttp would log a malformed header, and that may be the key's. Our own errors go to `log`.
SILENT = logging.Logger(__name__, level=logging.CRITICAL + 1)

CHAT, RESPONSES, MODELS = "/v1/chat/completions", "/v1/responses", "/v1/models"
# It is for the client to close a connection, or a request could cross the closing.
IDLE_SECONDS = 7 * 24 * 3600
CLOSING_SECONDS = 0.5
WORTH_A_RETRY = (429, 503)
KEY_PREFIX = "sk-cero-"
KEY = re.compile(f"{KEY_PREFIX}[0-9a-f]+")


@dataclass
class _Guest:
    listener: Listener
    dismissed: asyncio.Future[None]
    stored: Stored = field(default_factory=Stored)


class Endpoint:
    """It listens within a `with` block, and has its `base_url` from then on."""

    def __init__(self, model: str, host: str = "127.0.0.1", max_body_bytes: int = 16 * 2**20) -> None:
        self.model, self._host, self._max_body_bytes = model, host, max_body_bytes
        self._guests: dict[str, _Guest] = {}
        self._created = int(time.time())

    def __enter__(self) -> Self:
        self._socket = listen(self._host)
        self.base_url = url_of(*self._socket.getsockname()[:2])
        self._loop = asyncio.new_event_loop()
        self._thread = Thread(target=self._loop.run_forever, name="cero-endpoint", daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()
        return self

    def __exit__(self, *_: object) -> None:
        for key in list(self._guests):
            self.dismiss(key)
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def admit(self, listener: Listener) -> str:
        """Returns a new key, whose requests go to `listener`."""
        key = KEY_PREFIX + secrets.token_hex(24)
        self._guests[key] = _Guest(listener, self._loop.create_future())
        return key

    def dismiss(self, key: str) -> None:
        """From any thread. A call that is being handed over just then may yet reach the listener, and is cancelled."""
        if guest := self._guests.pop(key, None):
            self._loop.call_soon_threadsafe(guest.dismissed.set_result, None)

    async def _start(self) -> None:
        app = web.Application(middlewares=[self._guarded], client_max_size=self._max_body_bytes)
        app.router.add_post(_loosely(CHAT), self._chat, expect_handler=self._expects)
        app.router.add_post(_loosely(RESPONSES), self._responses, expect_handler=self._expects)
        app.router.add_get(_loosely(MODELS), self._models)
        app.router.add_get(f"{MODELS}/{{name:.+}}", self._one_model)
        self._runner = web.AppRunner(
            app,
            handler_cancellation=True,
            shutdown_timeout=CLOSING_SECONDS,
            keepalive_timeout=IDLE_SECONDS,
            access_log=None,
            logger=SILENT,
        )
        await self._runner.setup()
        await web.SockSite(self._runner, self._socket, backlog=BACKLOG).start()

    async def _stop(self) -> None:
        await self._runner.cleanup()
        left = asyncio.all_tasks() - {asyncio.current_task()}
        for task in left:
            task.cancel()
        await asyncio.gather(*left, return_exceptions=True)

    def _guest_of(self, request: web.Request) -> _Guest:
        scheme, _, key = request.headers.get("Authorization", "").partition(" ")
        guest = self._guests.get(key.strip())
        if scheme.lower() != "bearer" or guest is None:
            raise _no_such_key()
        return guest

    async def _expects(self, request: web.Request) -> web.Response | None:
        """A client that asks first is told to send its body only if its key is right."""
        try:
            self._guest_of(request)
        except Refusal as refusal:
            return _error(refusal)
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        request.writer.output_size = 0
        return None

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Checks the key, and turns every error into one of OpenAI's shape."""
        try:
            guest = self._guest_of(request)
        except Refusal as refusal:
            return _error(refusal)
        try:
            return await handler(request)
        except Exception as error:  # noqa: BLE001 - the client and the listener both hear of it
            found = self._refusal_for(error, request)
        # It may quote the request.
        clean = Refusal(KEY.sub("<secret>", found.message), found.code, found.param, found.status)
        guest.listener.refused(clean)
        return _error(clean)

    def _refusal_for(self, error: Exception, request: web.Request) -> Refusal:
        match error:
            case Refusal():
                return error
            case web.HTTPNotFound():
                message = f"{request.path!r} is not served. This server has {CHAT}, {RESPONSES} and {MODELS}."
                return Refusal(message, "unknown_url", status=404)
            case web.HTTPMethodNotAllowed():
                return Refusal(
                    f"{request.path!r} takes no {request.method}.", "method_not_allowed", status=405
                )
            case web.HTTPRequestEntityTooLarge():
                message = f"The body is over this server's limit of {self._max_body_bytes} bytes. Send less."
                return Refusal(message, "request_too_large", status=413)
            case web.RequestPayloadError() | HttpProcessingError() | ConnectionError():
                return Refusal("The body is incomplete, or not encoded as its headers say.", "invalid_body")
        log.error("The agents' endpoint failed on a request", exc_info=error)
        return Refusal(f"The server failed: {type(error).__name__}: {error}", "internal_error", status=500)

    async def _chat(self, request: web.Request) -> web.Response:
        return await self._answer(request, ChatRequest(read_body(await request.read())))

    async def _responses(self, request: web.Request) -> web.Response:
        body = read_body(await request.read())
        return await self._answer(request, ResponseRequest(body, self._guest_of(request).stored))

    async def _answer(self, request: web.Request, asked: ChatRequest | ResponseRequest) -> web.Response:
        is_retry = bool(re.fullmatch(r"0*[1-9]\d*", request.headers.get("x-stainless-retry-count", "")))
        guest = self._guest_of(request)  # its episode may have ended while the body came
        answer = asked.answer(await _replies(guest, replace(asked.call, is_retry=is_retry)), self.model)
        if asked.streams:
            return web.Response(text="".join(asked.events(answer)), content_type="text/event-stream")
        return web.json_response(answer)

    async def _models(self, _request: web.Request) -> web.Response:
        return web.json_response({"object": "list", "data": [self._described(self.model)]})

    async def _one_model(self, request: web.Request) -> web.Response:
        return web.json_response(self._described(request.match_info["name"]))

    def _described(self, name: str) -> Json:
        return {"id": name, "object": "model", "created": self._created, "owned_by": "cero"}


def _loosely(path: str) -> str:
    """Programs join a base URL and a path carelessly, so the route takes further slashes."""
    return "/{path:/*" + "/+".join(path.strip("/").split("/")) + "/?}"


async def _replies(guest: _Guest, call: ModelCall) -> list[Reply]:
    future = guest.listener.ask(call)
    try:
        return await _awaited(guest, future)
    finally:
        future.cancel()


async def _awaited(guest: _Guest, future: Future[list[Reply]]) -> list[Reply]:
    if not future.done():
        either: list[asyncio.Future[Any]] = [asyncio.wrap_future(future), guest.dismissed]
        try:
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            if not either[0].cancel() and not either[0].cancelled():
                either[0].exception()  # or asyncio reports it as unseen
    if future.done() and not future.cancelled():
        return future.result()
    if guest.dismissed.done():
        raise _no_such_key()
    raise Refusal("The trainer gave this call up.", "cancelled", status=500)


def _no_such_key() -> Refusal:
    message = (
        "The API key is wrong, or its episode has ended. Use the key that this episode's agent was given."
    )
    return Refusal(message, "invalid_api_key", status=401)


def _error(refusal: Refusal) -> web.Response:
    kind = "server_error" if refusal.status >= 500 else "invalid_request_error"
    error = {"message": refusal.message, "type": kind, "param": refusal.param, "code": refusal.code}
    headers = {"x-should-retry": "true" if refusal.status in WORTH_A_RETRY else "false"}
    return web.json_response({"error": error}, status=refusal.status, headers=headers)
