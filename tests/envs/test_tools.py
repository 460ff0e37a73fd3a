"""The Python tool and MCP servers, which both run in processes of their own."""

import json
import sys
from pathlib import Path

import psutil
import pytest

from tests.envs.staging import staged

SERVER = {"mcp": [sys.executable, str(Path(__file__).with_name("counting_server.py"))]}


@pytest.fixture(scope="module")
def python():
    with staged(
        "environment.python.seconds=1", "environment.python.memory_mb=32", tools=["python"]
    ) as script:
        yield lambda code: script.episode(limit=10**5).call("python", json.dumps({"code": code})).heard


@pytest.mark.parametrize(
    ("code", "heard"),
    [
        ("import math\nprint('é', 1); math.comb(5, 2)", "é 1\n10"),
        ("x = 1", "It printed nothing."),
        ("print(1)\n1 / 0", "Error: ZeroDivisionError"),
        ("def f(:", "Error: SyntaxError"),
        ("while True: pass", "Error: TimeoutError: the code ran for more than 1 seconds"),
        ("x = [0] * 10**8", "Error: MemoryError"),
        ("while True: print('x' * 1000)", "Error: MemoryError"),
        ("a = [1]\nfor _ in range(60): a = [a, a]\na", "Error: "),
        ("import socket", "Error: ModuleNotFoundError"),
        ("import os\nos.environ", "Error: "),
        ("import datetime\nprint(datetime.datetime.now())", "2025-01-01 00:00:00"),
    ],
)
def test_the_python_tool(python, code, heard):
    assert python(code).startswith(heard)


def test_the_python_tool_has_no_files_no_memory_of_earlier_calls_and_a_fixed_seed(python, tmp_path):
    (file := tmp_path / "file").write_text("contents")
    assert python(f"open({str(file)!r}).read()").startswith("Error") and python(
        f"open({str(file)!r}, 'w')"
    ).startswith("Error")
    assert file.read_text() == "contents"
    assert python("kept = 1\nkept") == "1" and "NameError" in python("kept")
    assert float(python("import random\nrandom.random()")) == float(
        python("import random\nprint(random.random())")
    )
    assert len(python("print('x' * 10**5)")) <= 4000


def test_an_mcp_server_answers_is_started_again_if_it_dies_or_is_stuck_and_ends_with_the_run(tmp_path):
    before = set(psutil.Process().children())
    with staged(
        "environment.timeout_seconds=2", tools=[SERVER | {"env": {"MARK": str(tmp_path / "mark")}}]
    ) as script:
        acting = script.episode()
        assert "Counts its calls." in acting.text
        assert [each.call("count", "{}").heard for each in (acting, script.episode())] == ["1", "2"]
        assert acting.call("count", '{"mode": "raise"}').heard.startswith("Error: ")
        assert (acting.call("count", '{"mode": "die once"}').heard, acting.episode.retries) == ("1", 1)
        assert "took longer" in acting.call("count", '{"mode": "dawdle"}').heard
        assert (acting.call("count", '{"mode": "block once"}').heard, acting.episode.retries) == ("1", 2)
    assert set(psutil.Process().children()) <= before


def test_an_mcp_server_for_each_episode_shares_no_state():
    before = set(psutil.Process().children())
    with staged(tools=[SERVER | {"per_episode": True}]) as script:
        first, second = script.episode(), script.episode()
        assert [each.call("count", "{}").heard for each in (first, second, first)] == ["1", "1", "2"]
    assert set(psutil.Process().children()) <= before
