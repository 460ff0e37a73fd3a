"""The HTTP server. It has a thread and a loop of its own, since a user's async agent may block the shared one."""

import asyncio
import logging
import re
import secrets
import time
from concurrent.futures import Future
from dataclasses import dataclass, field
from threading import Thread
from typing import Any, Self

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from cero.envs.endpoint.chat import ChatRequest
from cero.envs.endpoint.exchange import Listener, ModelCall, Refusal, Reply
from cero.envs.endpoint.listening import BACKLOG, listen, url_of
from cero.envs.endpoint.reading import Json, read_body
from cero.envs.endpoint.responses import ResponseRequest, Stored

log = logging.getLogger(__name__)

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
        server = _Server(self._handle, handler_cancellation=True)
        self._runner = web.ServerRunner(server, shutdown_timeout=CLOSING_SECONDS)
        await self._runner.setup()
        await web.SockSite(self._runner, self._socket, backlog=BACKLOG).start()

    async def _stop(self) -> None:
        await self._runner.cleanup()
        left = asyncio.all_tasks() - {asyncio.current_task()}
        for task in left:
            task.cancel()
        await asyncio.gather(*left, return_exceptions=True)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        scheme, _, key = request.headers.get("Authorization", "").partition(" ")
        key = key.strip()
        if scheme.lower() != "bearer" or not (guest := self._guests.get(key)):
            return _error(_no_such_key())
        try:
            return await self._routed(request, key, guest)
        except Refusal as error:
            refusal = error
        except Exception as error:
            log.exception("The agents' endpoint failed on a request")
            refusal = Refusal(
                f"The server failed: {type(error).__name__}: {error}", "internal_error", status=500
            )
        if (clean := KEY.sub("<secret>", refusal.message)) != refusal.message:  # it quotes the request
            refusal = Refusal(clean, refusal.code, refusal.param, refusal.status)
        guest.listener.refused(refusal)
        return _error(refusal)

    async def _routed(self, request: web.BaseRequest, key: str, guest: _Guest) -> web.Response:
        # Programs join a base URL and a path carelessly.
        path = re.sub("/+", "/", request.path).removesuffix("/")
        if path not in (CHAT, RESPONSES, MODELS) and not path.startswith(f"{MODELS}/"):
            message = f"{path!r} is not served. This server has {CHAT}, {RESPONSES} and {MODELS}."
            raise Refusal(message, "unknown_url", status=404)
        if request.method != (method := "POST" if path in (CHAT, RESPONSES) else "GET"):
            raise Refusal(f"{path!r} takes {method}, not {request.method}.", "method_not_allowed", status=405)
        if path == MODELS:
            return web.json_response({"object": "list", "data": [self._described(self.model)]})
        if method == "GET":
            return web.json_response(self._described(request.path.partition("/models/")[2]))
        body = read_body(await self._body(request))
        is_retry = bool(re.fullmatch(r"0*[1-9]\d*", request.headers.get("x-stainless-retry-count", "")))
        asked = ChatRequest(body, is_retry) if path == CHAT else ResponseRequest(body, is_retry, guest.stored)
        if key not in self._guests:
            raise _no_such_key()
        answer = asked.answer(await _replies(guest, asked.call), self.model)
        if asked.streams:
            return web.Response(text="".join(asked.events(answer)), content_type="text/event-stream")
        return web.json_response(answer)

    def _described(self, name: str) -> Json:
        return {"id": name, "object": "model", "created": self._created, "owned_by": "cero"}

    async def _body(self, request: web.BaseRequest) -> bytearray:
        self._check_size(request.content_length or 0)
        if request.headers.get("Expect", "").lower() == "100-continue" and request.version == HttpVersion11:
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0
        body = bytearray()
        try:
            while chunk := await request.content.readany():
                body += chunk
                self._check_size(len(body))
        except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
            raise Refusal(
                "The body is cut short, or not encoded as its headers say.", "invalid_body"
            ) from None
        return body

    def _check_size(self, size: int) -> None:
        if size > self._max_body_bytes:
            message = f"The body is over this server's limit of {self._max_body_bytes} bytes. Send less."
            raise Refusal(message, "request_too_large", status=413)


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


class _Connection(web.RequestHandler):
    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp's own would log and echo a malformed header, and that may be the key's."""
        if status >= 500:
            log.error("The agents' endpoint failed on a request", exc_info=exc)
        cause = "The server failed." if status >= 500 else "The request is not well-formed HTTP."
        response = _error(Refusal(cause, status=status))
        response.force_close()
        return response


class _Server(web.Server):
    def __call__(self) -> web.RequestHandler:
        return _Connection(
            self,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=IDLE_SECONDS,
            access_log=None,  # type: ignore[arg-type]
        )
