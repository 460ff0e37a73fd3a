"""The HTTP server. It has a thread and a loop of its own, since a user's async agent may block the shared one."""

import asyncio
import json
import logging
import re
import secrets
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from threading import Thread
from typing import Any, Self

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from cero.config.environment import EndpointConfig
from cero.envs.endpoint.chat import ChatRequest
from cero.envs.endpoint.exchange import Listener, ModelCall, Refusal, Reply
from cero.envs.endpoint.listening import BACKLOG, listen
from cero.envs.endpoint.messages import MessagesRequest, anthropics_error
from cero.envs.endpoint.request import Json, read_body
from cero.envs.endpoint.responses import ResponseRequest, Stored

log = logging.getLogger(__name__)
# aiohttp would log a malformed header, and that may be the key's. Our own errors go to `log`.
SILENT = logging.Logger(__name__, level=logging.CRITICAL + 1)

CHAT, RESPONSES, MODELS = "/v1/chat/completions", "/v1/responses", "/v1/models"
MESSAGES = "/v1/messages"
KEEP_ALIVE_SECONDS = 1.0
EVENTS = {
    "Content-Type": "text/event-stream; charset=utf-8",
    "Cache-Control": "no-cache",
    "X-Accel-Buffering": "no",
}
# It is for the client to close a connection, or a request could cross the closing.
IDLE_SECONDS = 7 * 24 * 3600
CLOSING_SECONDS = 0.5
WORTH_A_RETRY = (429, 503)
KEY_PREFIX = "sk-cero-"
KEY = re.compile(f"{KEY_PREFIX}[0-9a-f]+")
ApiRequest = ChatRequest | ResponseRequest | MessagesRequest


@dataclass
class _Guest:
    listener: Listener
    dismissed: asyncio.Future[None]
    stored: Stored = field(default_factory=Stored)


class Endpoint:
    """It listens within a `with` block, and has its `base_url` from then on."""

    def __init__(self, model: str, config: EndpointConfig) -> None:
        self.model, self._config, self._max_body_bytes = model, config, config.max_body_mib * 2**20
        self._guests: dict[str, _Guest] = {}
        self._created = int(time.time())

    def __enter__(self) -> Self:
        self._socket, self.base_url = listen(self._config)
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
        for path in (MESSAGES, f"/v1{MESSAGES}"):  # Anthropic's client adds /v1 to a base_url that has it
            app.router.add_post(_loosely(path), self._messages, expect_handler=self._expects)
            app.router.add_post(_loosely(f"{path}/count_tokens"), self._count, expect_handler=self._expects)
        for path in (MODELS, f"/v1{MODELS}"):
            app.router.add_get(_loosely(path), self._models)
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
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        keys = [request.headers.get("x-api-key", ""), token if scheme.lower() == "bearer" else ""]
        for key in keys:
            guest = self._guests.get(key.strip())
            if guest:
                return guest
        raise _no_such_key()

    async def _expects(self, request: web.Request) -> web.Response | None:
        """A client that asks first is told to send its body only if its key is right."""
        try:
            self._guest_of(request)
        except Refusal as refusal:
            return _error(refusal, request)
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        request.writer.output_size = 0
        return None

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Checks the key, and turns every error into one of the API's shape."""
        try:
            guest = self._guest_of(request)
        except Refusal as refusal:
            return _error(refusal, request)
        try:
            return await handler(request)
        except Exception as error:  # noqa: BLE001 - the client and the listener both hear of it
            return _error(self._reported(error, request, guest), request)

    def _reported(self, error: Exception, request: web.Request, guest: _Guest) -> Refusal:
        found = self._refusal_for(error, request)
        # It may quote the request.
        clean = Refusal(KEY.sub("<secret>", found.message), found.code, found.param, found.status)
        guest.listener.refused(clean)
        return clean

    def _refusal_for(self, error: Exception, request: web.Request) -> Refusal:
        match error:
            case Refusal():
                return error
            case web.HTTPNotFound():
                served = ", ".join([CHAT, RESPONSES, MESSAGES, MODELS])
                message = f"{request.path!r} is not served. This server has {served}."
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

    async def _chat(self, request: web.Request) -> web.StreamResponse:
        return await self._answer(request, ChatRequest(read_body(await request.read())))

    async def _responses(self, request: web.Request) -> web.StreamResponse:
        body = read_body(await request.read())
        return await self._answer(request, ResponseRequest(body, self._guest_of(request).stored))

    async def _messages(self, request: web.Request) -> web.StreamResponse:
        return await self._answer(request, MessagesRequest(read_body(await request.read())))

    async def _count(self, request: web.Request) -> web.Response:
        call = MessagesRequest(read_body(await request.read())).call
        tokens = await asyncio.to_thread(self._guest_of(request).listener.count_tokens, call)
        return web.json_response({"input_tokens": tokens})

    async def _answer(self, request: web.Request, asked: ApiRequest) -> web.StreamResponse:
        is_retry = bool(re.fullmatch(r"0*[1-9]\d*", request.headers.get("x-stainless-retry-count", "")))
        guest = self._guest_of(request)  # its episode may have ended while the body came
        coming = _replies(guest, replace(asked.call, is_retry=is_retry))
        if not asked.streams:
            return web.json_response(asked.answer(await coming, self.model))
        replies = asyncio.ensure_future(coming)
        try:
            return await self._streamed(request, asked, guest, replies)
        finally:
            replies.cancel()

    async def _streamed(
        self, request: web.Request, asked: ApiRequest, guest: _Guest, replies: asyncio.Future[list[Reply]]
    ) -> web.StreamResponse:
        """Comments keep the client waiting. The first comes late enough for most refusals to keep their status."""
        response = web.StreamResponse(headers=EVENTS)
        await asyncio.wait([replies], timeout=KEEP_ALIVE_SECONDS)
        if replies.done():
            replies.result()
        with suppress(ConnectionError):  # its client has gone
            await response.prepare(request)
            while not replies.done():
                await response.write(b": keep-alive\n\n")
                await asyncio.wait([replies], timeout=KEEP_ALIVE_SECONDS)
            try:
                events = "".join(asked.events(asked.answer(replies.result(), self.model)))
            except Exception as error:  # noqa: BLE001 - as in `_guarded`, but the status has been sent
                body = _error_body(self._reported(error, request, guest), request)
                events = f"event: error\ndata: {json.dumps(body)}\n\n"
            await response.write_eof(events.encode())
        return response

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


def _error(refusal: Refusal, request: web.Request) -> web.Response:
    headers = {"x-should-retry": "true" if refusal.status in WORTH_A_RETRY else "false"}
    return web.json_response(_error_body(refusal, request), status=refusal.status, headers=headers)


def _error_body(refusal: Refusal, request: web.Request) -> Json:
    if "/messages" in request.path:
        return anthropics_error(refusal)
    kind = "server_error" if refusal.status >= 500 else "invalid_request_error"
    return {"error": {"message": refusal.message, "type": kind, "param": refusal.param, "code": refusal.code}}


@contextmanager
def shared_endpoint(model: str, config: EndpointConfig) -> Iterator[Endpoint]:
    """Tasks with the same settings share one, since a fixed port can be taken only once."""
    key = config.model_dump_json()
    if key in _OPEN:
        yield _OPEN[key]
        return
    with Endpoint(model, config) as _OPEN[key]:
        try:
            yield _OPEN[key]
        finally:
            del _OPEN[key]


_OPEN: dict[str, Endpoint] = {}
