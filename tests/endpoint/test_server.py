"""Keys, errors and connections."""

import gzip
import json
import logging
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPResponse
from threading import Event
from types import SimpleNamespace
from urllib.parse import urlsplit

import openai
import psutil
import pytest

from cero.config.environment import EndpointConfig
from cero.envs.endpoint.exchange import Refusal
from cero.envs.endpoint.listening import url_of
from cero.envs.endpoint.server import CHAT, RESPONSES, Endpoint
from cero.errors import UserError
from tests.endpoint.scripted import PATIENCE_SECONDS, Scripted, reply

ASKED = {"model": "any", "messages": [{"role": "user", "content": "Hi"}]}
BODY = json.dumps(ASKED).encode()


def connect(endpoint):
    return closing(HTTPConnection("127.0.0.1", urlsplit(endpoint.base_url).port, timeout=PATIENCE_SECONDS))


def send(connection, key, body=BODY, path=CHAT, method="POST", **headers):
    connection.request(method, path, body, {"Authorization": f"Bearer {key}", **headers})


def fetch(endpoint, *arguments, **named):
    with connect(endpoint) as connection:
        send(connection, *arguments, **named)
        return outcome(connection.getresponse())


def outcome(response):
    body = json.load(response)
    if response.status != 200:
        assert body["error"].keys() == {"message", "type", "param", "code"}
        assert response.headers["x-should-retry"] == "false"
    return response.status, body.get("error", body)


def is_cancelled(future):
    done = Event()
    future.add_done_callback(lambda _: done.set())
    return done.wait(PATIENCE_SECONDS) and future.cancelled()


@pytest.mark.parametrize(
    ("request_", "status", "code"),
    [
        ({"path": "/v1/embeddings"}, 404, "unknown_url"),
        ({"method": "GET"}, 405, "method_not_allowed"),
        ({"path": "/v1/models"}, 405, "method_not_allowed"),
        ({"body": b" " * 2**20 + BODY}, 413, "request_too_large"),
        ({"body": [b" " * 2**20, BODY]}, 413, "request_too_large"),
        ({"body": gzip.compress(b" " * 2**24), "Content-Encoding": "gzip"}, 413, "request_too_large"),
        ({"Content-Encoding": "gzip"}, 400, "invalid_body"),
        ({"body": b"{"}, 400, "invalid_json"),
        ({"body": b"[]"}, 400, "invalid_json"),
        ({"body": b'{"a": "\xed\xa0\x80"}'}, 400, "invalid_json"),
        ({"body": b'{"a": ' + b"[" * 200 + b"]" * 200 + b"}"}, 400, "invalid_json"),
        ({"body": b"[" * 10**5}, 400, "invalid_json"),
    ],
)
def test_a_bad_request_gets_openais_error_and_the_listener_is_told(endpoint, admit, request_, status, code):
    listener, client = admit()
    got, error = fetch(endpoint, client.api_key, **request_)
    assert (got, error["code"]) == (status, code)
    assert [(each.status, each.message) for each in listener.refusals] == [(status, error["message"])]


def test_no_value_in_any_place_of_a_request_is_an_internal_error(endpoint, admit):
    def variants(value):
        yield from (None, True, -1, 1.5, "x", [], [[]], {}, {"type": []})
        for name in (
            value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
        ):
            for inner in variants(value[name]):
                (changed := value.copy())[name] = inner
                yield changed

    call, parts = {"name": "f", "arguments": "{}"}, [{"type": "text", "text": "a"}]
    tool = {"name": "f", "description": "d", "parameters": {}}
    shared = {"stream": True, "stop": ["x"], "n": 1, "tool_choice": "auto", "chat_template_kwargs": {}}
    calls = [{"id": "c", "type": "function", "function": call}]
    messages = [{"role": "assistant", "content": parts, "reasoning": "r", "tool_calls": calls}]
    chat = {"messages": [*messages, {"role": "tool", "tool_call_id": "c"}], "tools": [{"function": tool}]}
    chat |= {"stream_options": {"include_usage": True}, "response_format": {"type": "text"}, "max_tokens": 1}
    items = [{"type": "reasoning", "summary": parts}, {"type": "function_call", "call_id": "c", **call}]
    items += [
        {"role": "user", "content": parts},
        {"type": "function_call_output", "call_id": "c", "output": ""},
    ]
    responses = {"input": items, "tools": [tool], "text": {"format": {}}, "include": [], "instructions": "i"}
    responses |= {"previous_response_id": None, "store": True}
    _, client = admit(*[reply()] * 1000)
    for path, whole in ((CHAT, chat), (RESPONSES, responses)):
        statuses = set()
        with connect(endpoint) as connection:
            for body in variants(whole | shared):
                send(connection, client.api_key, json.dumps(body).encode(), path)
                (response := connection.getresponse()).read()
                statuses.add(response.status)
        assert statuses == {200, 400}


def test_lone_surrogates_are_replaced_and_pairs_are_kept(endpoint, admit):
    listener, client = admit(reply())
    text = "\udc00😀\\ud800\ud800"
    call = {"id": "c", "function": {"name": text, "arguments": json.dumps({text: [text]})}}
    body = {"messages": [{"role": "assistant", "content": text, "tool_calls": [call]}], "stop": text}
    assert fetch(endpoint, client.api_key, json.dumps(body).encode())[0] == 200
    [asked], clean = listener.calls, "\ufffd😀\\ud800\ufffd"
    assert (asked.messages[0].content, asked.messages[0].calls[0].name, asked.stop) == (
        clean,
        clean,
        (clean,),
    )


def test_the_key_is_checked_before_the_body_is_read(endpoint, admit):
    for key, line in (("wrong", b"401"), ("", b"401"), ("é", b"401"), (admit()[1].api_key, b"100 Continue")):
        with connect(endpoint) as connection:
            send(connection, key, None, **{"Content-Length": "9", "Expect": "100-continue"})
            assert connection.sock.recv(100).startswith(b"HTTP/1.1 " + line)


def test_no_key_is_echoed_or_logged(endpoint, admit, caplog):
    caplog.set_level(logging.DEBUG)
    listener, client = admit()
    key = client.api_key
    long_type = json.dumps({"tools": [{"type": key}], **ASKED}).encode()
    errors = [
        fetch(endpoint, f"{key}x"),
        fetch(endpoint, key, path=f"/{key}"),
        fetch(endpoint, key, long_type),
    ]
    with connect(endpoint) as connection:
        connection.connect()
        connection.sock.sendall(f"GET /v1/models HTTP/1.1\r\nAuthorization : Bearer {key}\r\n\r\n".encode())
        (response := HTTPResponse(connection.sock)).begin()
    assert [*(status for status, _ in errors), response.status] == [401, 404, 400, 400]
    assert key[:30] not in f"{errors} {caplog.text} {listener.refusals}"


def test_a_listeners_errors_keep_their_status_in_a_stream_and_only_a_passing_one_is_retried(admit, caplog):
    full = Refusal("Too long.", "context_length_exceeded", "messages")
    listener, client = admit(full, KeyError("bug"), Refusal("Busy.", status=503), reply("Yes."))
    with pytest.raises(openai.BadRequestError) as raised:
        client.chat.completions.create(**ASKED, stream=True)
    assert (raised.value.code, raised.value.param) == ("context_length_exceeded", "messages")
    with pytest.raises(openai.InternalServerError, match="KeyError"):
        client.responses.create(model="any", input="Hi", stream=True)
    assert "KeyError: 'bug'" in caplog.text
    assert client.chat.completions.create(**ASKED).choices[0].message.content == "Yes."
    assert [call.is_retry for call in listener.calls] == [False, False, False, True]
    assert [refusal.status for refusal in listener.refusals] == [400, 500, 503]


def test_a_waiting_request_ends_with_its_future_or_its_key(endpoint, admit):
    listener, client = admit()
    endings = [
        lambda f: f.set_exception(Refusal("No.")),
        lambda f: f.cancel(),
        lambda _: endpoint.dismiss(client.api_key),
    ]
    with ThreadPoolExecutor() as pool:
        for end, status in zip(endings, (400, 500, 401), strict=True):
            fetched = pool.submit(fetch, endpoint, client.api_key)
            end(future := listener.waiting())
            assert fetched.result()[0] == listener.refusals[-1].status == status
    assert future.cancelled()
    with pytest.raises(openai.AuthenticationError):
        client.models.list()
    assert len(listener.refusals) == 3


def test_a_client_that_goes_away_cancels_its_calls(endpoint, admit):
    listener, client = admit()
    with connect(endpoint) as connection:
        send(connection, client.api_key, json.dumps(ASKED | {"n": 2}).encode())
        future = listener.waiting()
    assert is_cancelled(future) and not listener.refusals


def test_hundreds_connect_while_the_server_is_busy_and_each_gets_its_own_reply(endpoint):
    class Slow(Scripted):
        def ask(self, call):
            busy.set()
            free.wait(PATIENCE_SECONDS)
            return super().ask(call)

    busy, free, listeners = Event(), Event(), [Slow(), *(Scripted() for _ in range(399))]
    with ExitStack() as stack:
        stack.callback(free.set)
        connections = [stack.enter_context(connect(endpoint)) for _ in listeners]
        for connection, listener in zip(connections, listeners, strict=True):
            stack.callback(endpoint.dismiss, key := endpoint.admit(listener))
            send(connection, key)
            assert busy.wait(PATIENCE_SECONDS)
        free.set()
        for number, future in enumerate([listener.waiting() for listener in listeners]):
            future.set_result([reply(str(number))])
        heard = [outcome(each.getresponse())[1]["choices"][0]["message"]["content"] for each in connections]
    assert heard == [str(number) for number in range(400)]


def test_closing_answers_who_waits_and_frees_the_port():
    with ExitStack() as stack:
        with Endpoint("m", EndpointConfig(host="localhost")) as closed:
            waiting, silent = (stack.enter_context(connect(closed)) for _ in range(2))
            key = closed.admit(listener := Scripted())
            send(silent, key, None, **{"Content-Length": "9"})
            send(waiting, key)
            future = listener.waiting()
        assert outcome(waiting.getresponse())[0] == 401 and future.cancelled()
    closed.dismiss(key)
    socket.create_server(("127.0.0.1", urlsplit(closed.base_url).port)).close()


def test_an_address_that_cannot_be_bound_is_the_users_error():
    with (
        pytest.raises(UserError, match=r"environment\.endpoint\.host"),
        Endpoint("m", EndpointConfig(host="a..b")),
    ):
        pass


def test_a_wildcard_host_is_given_as_an_address_that_others_can_use(monkeypatch):
    cards = {
        "lo": ["127.0.0.1", "::1"],
        "down": ["192.0.2.1"],
        "eth": ["fe80::1%eth", "192.0.2.2", "2001:db8::2"],
    }
    entries = {
        name: [
            SimpleNamespace(family=socket.AF_INET6 if ":" in a else socket.AF_INET, address=a) for a in found
        ]
        for name, found in cards.items()
    }
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: entries)
    monkeypatch.setattr(psutil, "net_if_stats", lambda: {n: SimpleNamespace(isup=n != "down") for n in cards})
    assert [url_of(host, 8) for host in ("0.0.0.0", "::", "::1")] == [
        "http://192.0.2.2:8/v1",
        "http://[2001:db8::2]:8/v1",
        "http://[::1]:8/v1",
    ]
