"""MCP servers made with the official SDK, over stdio and over HTTP on loopback."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest

from cero.errors import UserError
from tests.commands import PATIENCE_SECONDS, ROOT
from tests.envs.shelf_server import TOKEN
from tests.envs.staging import at_once, staged

SHELF = [sys.executable, str(Path(__file__).with_name("shelf_server.py"))]
KEY = "sk-do-not-show-this"


@contextmanager
def http_server(port=0):
    variables = os.environ | {"PORT": str(port)}
    with subprocess.Popen([*SHELF, "--http"], stdout=subprocess.PIPE, env=variables) as process:
        try:
            yield int(process.stdout.readline())
        finally:
            process.kill()


def test_results_of_every_kind_and_whose_fault_an_error_is():
    with staged(tools=[{"mcp": SHELF, "env": {"API_KEY": KEY}}]) as script:
        acting = script.episode(limit=10**4)
        assert [acting.call(name, "{}").heard for name in ("count", "label")] == ['{"jars": 14}', "14 jars"]
        assert acting.call("refuse", '{"internal": false}').heard == f"Error: no shelf for {KEY}"
        episode = acting.call("refuse", '{"internal": true}').episode
    assert "has failed: MCPError: no shelf for <secret>" in episode.failure
    assert episode.messages[-1]["role"] == "assistant"


def test_waiting_for_a_server_that_takes_one_call_at_a_time_is_not_the_calls_time():
    with staged("environment.timeout_seconds=2", tools=[{"mcp": SHELF}]) as script:
        episodes = at_once([script.episode() for _ in range(30)], "dust", '{"seconds": 0.1}')
    assert {(acting.heard, acting.episode.retries) for acting in episodes} == {("clean", 0)}


def test_over_http_with_headers_and_a_choice_of_tools_and_again_after_a_restart():
    with ExitStack() as first_server:
        port = first_server.enter_context(http_server())
        url, headers = f"http://127.0.0.1:{port}/mcp?key={KEY}", {"Authorization": f"Bearer {TOKEN}"}
        with (
            pytest.raises(UserError, match=r"HTTP 401.*url and headers") as refusal,
            staged(tools=[{"url": url, "headers": {"Authorization": "Bearer not-the-right-one"}}]),
        ):
            pass
        assert KEY not in str(refusal.value) and "not-the-right" not in str(refusal.value)
        with (
            pytest.raises(UserError, match=r"no tool 'cuont'. Choose from: count, label"),
            staged(tools=[{"url": url, "headers": headers, "tools": ["cuont"]}]),
        ):
            pass
        with staged(tools=[{"url": url, "headers": headers, "tools": ["label"]}]) as script:
            acting = script.episode()
            assert acting.call("label", "{}").heard == "14 jars" and "Counts the jars" not in acting.text
            assert "there is no tool 'count'" in acting.call("count", "{}").heard
            first_server.close()
            with http_server(port):
                assert acting.call("label", "{}").heard == "14 jars" and acting.episode.retries
            failure = script.episode().call("label", "{}").episode.failure
            assert "cannot be reached" in failure and KEY not in failure


def test_a_rows_values_reach_a_server_of_its_own_as_they_are():
    command = [*SHELF, "--name={row.name}", "{row.sizes}", '{"json": 1}']
    server = {"mcp": command, "per_episode": True, "example_row": {"name": "any", "sizes": []}}
    name = "two words; $HOME `id` 'quoted' {row.sizes}"
    with staged(tools=[server]) as script:
        heard = script.episode(name=name, sizes=[1, 2]).call("started_with", "{}").heard
        assert json.loads(heard) == [f"--name={name}", "[1, 2]", '{"json": 1}']
        assert "{row.sizes}, and the row has only ['name']" in script.episode(name=name).episode.failure


OWN = {"per_episode": True, "example_row": {"a": 1}}


@pytest.mark.parametrize(
    ("server", "message"),
    [
        ({"mcp": ["serve"], "url": "http://127.0.0.1"}, "either `mcp` or `url`"),
        ({"url": f"ftp://{KEY}@127.0.0.1"}, "must begin with http"),
        ({"url": "http://127.0.0.1", "env": {"A": KEY}}, "`env` goes with `mcp`"),
        ({"env": {"A": KEY}, "mcp": "serve"}, "mcp: input should be a valid list"),
        ({"url": "http://127.0.0.1", "headers": {"A": "<secret:WITH_A_NEWLINE>"}}, "one line of ASCII"),
        ({"mcp": ["serve", "{row.a}"]}, "per_episode"),
        ({"mcp": ["serve", "{row.b}"]} | OWN, "example_row: {b"),
        ({"mcp": ["{row.a}"]} | OWN, "not the program"),
        ({"mcp": ["env", "/bin/bash", "-o", "pipefail", "-c", "serve {row.a}"]} | OWN, "shell's script"),
    ],
)
def test_a_server_that_is_wrongly_written_is_refused_without_its_secrets(server, message, monkeypatch):
    monkeypatch.setenv("WITH_A_NEWLINE", f"{KEY}\n")
    with pytest.raises(UserError, match=message) as refusal, staged(tools=[server]):
        pass
    assert KEY not in str(refusal.value)


def test_a_server_that_never_lists_its_tools_is_refused_and_ended():
    before = set(psutil.Process().children(recursive=True))
    with (
        pytest.raises(UserError, match=r"did not list its tools in 0.2 seconds"),
        staged("environment.timeout_seconds=0.2", tools=[{"mcp": [*SHELF, "--mute"]}]),
    ):
        pass
    assert set(psutil.Process().children(recursive=True)) <= before


def test_a_busy_server_ends_with_a_run_that_is_killed(tmp_path):
    run = f"""
import asyncio
from mcp import Client
from cero.config.environment import McpServer
from cero.envs.mcp_address import Address

async def main():
    async with Client(Address(McpServer(mcp={SHELF!r}), {{}}).transport()) as client:
        await client.call_tool("dust", {{"seconds": 600, "mark": {str(tmp_path / "busy")!r}}})

asyncio.run(main())
"""
    with subprocess.Popen([sys.executable, "-c", run], cwd=ROOT) as process:
        while not (tmp_path / "busy").exists():
            assert process.poll() is None
            time.sleep(0.05)
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    until = time.monotonic() + PATIENCE_SECONDS
    while any(map(is_alive, children)) and time.monotonic() < until:
        time.sleep(0.05)
    assert children and not any(map(is_alive, children))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_live_server_keeps_its_state_whatever_code_it_answers_and_an_empty_cursor_goes_on():
    with staged(
        tools=[{"mcp": [sys.executable, str(Path(__file__).with_name("paging_server.py"))]}]
    ) as script:
        acting = script.episode(limit=10**4)
        for number, code in enumerate([-32000, -32001, -32601], 1):
            assert acting.call("fail", json.dumps({"code": code})).heard == "Error: not today"
            assert acting.call("count", "{}").heard == str(number)
