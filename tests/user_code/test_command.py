import asyncio
import os
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest

from cero.distributed.variables import NO_TELEMETRY
from cero.user_code.command import KEPT_BYTES, CommandError, own_variables, run_command
from cero.user_code.event_loop import in_background
from tests.commands import ROOT

PATIENCE_SECONDS = 60
PATH = {"PATH": os.environ["PATH"]}
# A child that holds the pipes, one that ignores SIGTERM, and one that does so as an orphan in a session of its own.
FAMILY = """
sleep 600 & echo $! >> pids
sh -c 'trap "" TERM; echo $$ >> pids; exec sleep 600' &
(setsid sh -c 'trap "" TERM; echo $$ >> pids; exec sleep 600' &)
until [ $(wc -l < pids) = 3 ]; do sleep 0.01; done
echo $$ >> pids; touch ready
"""


def run(*command, variables=PATH, stdin=b"", cwd=None):
    return in_background(run_command(command, variables, stdin, cwd)).result(PATIENCE_SECONDS)


def wait_until(holds):
    until = time.monotonic() + PATIENCE_SECONDS
    while not holds():
        assert time.monotonic() < until
        time.sleep(0.01)


def living(folder):
    processes = [int(line) for line in (folder / "pids").read_text().split()]
    assert len(processes) == 4
    return [process for process in processes if psutil.pid_exists(process)]


def test_it_gets_its_arguments_input_folder_and_variables_and_nothing_else(tmp_path):
    assert run("printf", "%s|", "$HOME; *", "") == "$HOME; *||"
    assert run("cat", stdin="é".encode() + b"\xff") == "é\ufffd"
    assert run("pwd", cwd=str(tmp_path)) == f"{tmp_path}\n"
    assert run("/usr/bin/env", variables={"A": "b=c", "PYTHONHOME": "/none"}) == "A=b=c\nPYTHONHOME=/none\n"


def test_it_starts_with_no_signal_blocked_or_ignored():
    masks = run("grep", "-E", "Sig(Blk|Ign)", "/proc/self/status").split()[1::2]
    assert [int(mask, 16) % 2**31 for mask in masks] == [0, 0]  # the C library keeps the next two to itself


def test_input_need_not_be_read_and_only_the_end_of_the_output_is_kept():
    assert run("echo", "done", stdin=b"x" * 2**23) == "done\n"
    tracemalloc.start()
    try:
        output = run("sh", "-c", "head -c 30000000 /dev/zero | tee /dev/stderr; echo last")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(output) == KEPT_BYTES and output.endswith("\0last\n") and peak < 5_000_000


@pytest.mark.parametrize(
    ("command", "status", "end"),
    [
        (["sh", "-c", "seq 100000 >&2; echo 'KeyError: 1' >&2; exit 3"], 3, "100000\nKeyError: 1"),
        (["sh", "-c", "kill -9 $$"], 137, "exited with status 137"),
        (["no-such-program"], 127, "cannot start no-such-program: No such file or directory"),
        (["echo", "\0"], None, "could not be started: embedded null byte"),
    ],
)
def test_a_failure_gives_the_status_and_the_end_of_stderr(command, status, end):
    with pytest.raises(CommandError) as raised:
        run(*command)
    assert raised.value.status == status and str(raised.value).endswith(end) and len(str(raised.value)) < 2100


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(CommandError, match=r"could not be started.*gone"):
        run("true", cwd=str(tmp_path / "gone"))


def test_no_process_is_left_however_the_command_ends(tmp_path):
    def outcome(name, ending):
        (folder := tmp_path / name).mkdir()
        try:
            result = run("sh", "-c", FAMILY + ending, cwd=str(folder))
        except CommandError as error:
            result = error.status
        return result, living(folder)

    with ThreadPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, "abc", ["echo done", "exit 4", "kill -9 0"]))
    assert outcomes == [("done\n", []), (4, []), (137, [])]


def test_no_process_is_left_once_a_cancellation_comes_out_though_it_is_repeated(tmp_path):
    async def cancelled():
        script = FAMILY + "trap '' TERM; touch trapped; sleep 600"
        task = asyncio.create_task(run_command(["sh", "-c", script], PATH, b"", str(tmp_path)))
        await asyncio.to_thread(wait_until, (tmp_path / "trapped").exists)
        while task.cancel():
            await asyncio.sleep(0.01)
        return task.cancelled(), living(tmp_path)

    assert in_background(cancelled()).result(PATIENCE_SECONDS) == (True, [])


def test_a_time_out_at_any_moment_of_the_start_leaves_no_process_and_no_pipe(tmp_path):
    async def timed_out(seconds):
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(seconds):
                await run_command(["sleep", "600"], PATH, b"", str(tmp_path))

    def is_left(process):
        with suppress(psutil.Error):
            return process.cwd() == str(tmp_path)

    run("true")  # the shared loop has files of its own
    files = psutil.Process().num_fds()
    for seconds in (0, 0.001, 0.01, 0.02, 0.04, 0.1):
        in_background(timed_out(seconds)).result(PATIENCE_SECONDS)
    assert not any(map(is_left, psutil.process_iter())) and psutil.Process().num_fds() <= files


def test_no_process_is_left_by_a_trainer_that_is_killed(tmp_path):
    trainer = f"""
import asyncio
from cero.user_code.command import run_command
asyncio.run(run_command(["sh", "-c", {FAMILY + "wait"!r}], {PATH!r}, b"", {str(tmp_path)!r}))
"""
    with subprocess.Popen([sys.executable, "-c", trainer], cwd=ROOT) as process:
        try:
            wait_until((tmp_path / "ready").exists)
            assert len(living(tmp_path)) == 4
        finally:
            process.kill()
    wait_until(lambda: not living(tmp_path))


def test_own_variables_are_only_those_on_the_list(monkeypatch):
    dropped = ["RANK", "MASTER_PORT", "OPENAI_API_KEY", "OPENAI_BASE_URL", "HF_TOKEN", "ANY_OTHER"]
    kept = {"PATH": "/bin", "LC_ALL": "C", "http_proxy": "http://proxy.test"} | NO_TELEMETRY
    given = (
        dict.fromkeys(dropped, "1")
        | kept
        | {"https_proxy": "http://me:pw@proxy.test", "NO_PROXY": "a.test, localhost"}
    )
    monkeypatch.setattr(os, "environ", given)
    assert own_variables() == kept | dict.fromkeys(["no_proxy", "NO_PROXY"], "a.test,localhost,127.0.0.1,::1")
    given["no_proxy"] = "*"
    assert own_variables()["NO_PROXY"] == "*"
