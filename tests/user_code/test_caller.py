"""One rule for threads, time, retries and failure."""

import asyncio
import subprocess
import sys
import threading
import time
from contextlib import suppress

import pytest

from cero.errors import BlockedLoopError, ToolUnavailableError
from cero.user_code import caller, clocks
from cero.user_code.caller import Caller, OverdueError, SpentError, with_blocking_retries, with_retries
from cero.user_code.clocks import Allowance, Line
from cero.user_code.event_loop import in_background
from cero.user_code.threads import OwnThread, ThisThread

PATIENCE_SECONDS = 120


def outcomes(*calls):
    async def together():
        return await asyncio.gather(*calls, return_exceptions=True)

    return in_background(together()).result(PATIENCE_SECONDS)


def each_on_its_own_thread(seconds, functions, line=None):
    callers = [Caller(seconds, line=line, patient=True) for _ in functions]
    found = outcomes(*(each(function) for each, function in zip(callers, functions, strict=True)))
    for each in callers:
        each.close()
    return found


@pytest.fixture
def never():
    yield (event := threading.Event())
    event.set()


def test_functions_that_hold_the_interpreter_do_not_make_one_another_late():
    def compute():
        until = time.thread_time() + 0.1
        while time.thread_time() < until:
            sum(range(50_000))
        return "done"

    assert each_on_its_own_thread(0.8, [compute] * 16) == ["done"] * 16


def test_a_function_that_computes_for_good_is_late(never):
    def spin():
        while not never.is_set():
            pass

    assert [type(each) for each in each_on_its_own_thread(0.1, [spin] * 2)] == [OverdueError] * 2


def test_of_calls_that_take_turns_only_the_one_that_hangs_is_late():
    lock = asyncio.Lock()

    def taking(seconds):
        async def call():
            async with lock:
                return await asyncio.sleep(seconds, "done")

        return call

    first, hung, *rest = each_on_its_own_thread(0.5, [taking(0.1), taking(600), *[taking(0.1)] * 8], Line())
    assert isinstance(hung, OverdueError) and [first, *rest] == ["done"] * 9


@pytest.mark.parametrize(("overtaken", "rounds"), [(False, [1, 1, 2, 4]), (True, [1, 7])])
def test_calls_that_are_late_together_are_ended_in_few_rounds(overtaken, rounds):
    line = Line(newest_answered=1.0 if overtaken else 0.0)
    late, ended = [clocks.Clock(None, 1, line, Allowance(), None, None, 0.0, 0, True) for _ in range(8)], []
    while late:
        spared = [clock for place, clock in enumerate(late) if clocks._gets_another_turn(clock, late[:place])]
        ended.append(len(late) - len(spared))
        late = spared
    assert ended == rounds


def test_threads_left_behind_have_a_cap_and_calls_go_on_once_they_end(never, monkeypatch):
    monkeypatch.setattr(caller, "MOST_LEFT_BEHIND", 2)
    line, began = Line(), []
    found = [
        each_on_its_own_thread(0.1, [lambda: began.append(1) or never.wait()], line)[0] for _ in range(4)
    ]
    assert list(map(type, found)) == [OverdueError] * 2 + [ToolUnavailableError] * 2 and len(began) == 2
    never.set()
    assert each_on_its_own_thread(PATIENCE_SECONDS, [lambda: 7], line) == [7]


def test_those_that_share_a_thread_with_a_call_that_hangs_have_failed_and_are_not_late(never):
    with OwnThread() as thread:
        hanging, queued, idle = (Caller(0.1, thread) for _ in range(3))
        found = outcomes(hanging(never.wait), queued(int)) + outcomes(idle(int))
    assert list(map(type, found)) == [OverdueError, ToolUnavailableError, ToolUnavailableError]


def test_a_call_on_this_thread_is_interrupted_when_it_is_late(never):
    async def both(thread):
        with pytest.raises(OverdueError):
            await Caller(0.1, thread)(never.wait)
        return await Caller(PATIENCE_SECONDS, thread)(threading.get_ident)

    with ThisThread() as thread:
        assert in_background(both(thread)).result() == threading.get_ident()


def test_exit_in_an_async_function_or_in_its_subtask_is_an_error_like_any_other():
    async def leave():
        sys.exit(3)

    async def in_a_subtask():
        await asyncio.create_task(leave())

    async def in_a_group():
        async with asyncio.TaskGroup() as group:
            group.create_task(leave())

    found = outcomes(*map(Caller(PATIENCE_SECONDS), [leave, in_a_subtask, in_a_group]))
    assert [str(error) for error in found] == ["it called exit(3)"] * 3
    with pytest.raises(RuntimeError, match="SystemExit"):
        in_background(leave()).result(PATIENCE_SECONDS)


@pytest.mark.parametrize("name", ["block", "block_in_a_subtask", "refuse_to_end"])
def test_an_async_function_that_cannot_be_ended_fails_all_who_wait(never, monkeypatch, name):
    monkeypatch.setattr(clocks, "GRACE_SECONDS", 0.2)

    async def block():
        never.wait()

    async def block_in_a_subtask():
        await asyncio.create_task(block())

    async def refuse_to_end():
        while not never.is_set():
            with suppress(asyncio.CancelledError):
                await asyncio.sleep(0.01)

    bystander = in_background(asyncio.sleep(600))
    with pytest.raises(BlockedLoopError, match=f"'{name}'"):
        outcomes(Caller(0.1)(locals()[name]))
    assert isinstance(bystander.exception(PATIENCE_SECONDS), BlockedLoopError)
    assert outcomes(asyncio.sleep(0, "a new loop")) == ["a new loop"]


def test_attempts_are_made_again_until_the_pauses_or_the_allowance_run_out():
    made = []

    def fail():
        made.append(1)
        raise OSError(len(made))

    async def fail_later():
        fail()

    async def dawdle():
        made.append(1)
        await asyncio.sleep(600)

    with pytest.raises(OSError, match="3"):
        with_blocking_retries(fail, [0, 0])
    assert str(outcomes(with_retries(fail_later, [0]))[0]) == "5"
    spending = Caller(600, allowance=Allowance(0.1))
    assert (
        isinstance(outcomes(with_retries(lambda: spending(dawdle), [0, 0]))[0], SpentError) and len(made) == 6
    )


def test_the_allocators_need_none_of_this_and_it_needs_nothing_that_only_linux_has():
    script = """
import signal, sys, time
del signal.SIGRTMIN, time.pthread_getcpuclockid
import cero.allocation
assert "cero.user_code.threads" not in sys.modules
from cero.user_code.caller import Caller
from cero.user_code.event_loop import in_background
print(in_background(Caller(60)(abs, -7)).result())
"""
    assert subprocess.check_output([sys.executable, "-c", script], timeout=PATIENCE_SECONDS) == b"7\n"
