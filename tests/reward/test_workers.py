"""The worker processes, mostly through reward functions that misbehave on request."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import CancelledError

import psutil
import pytest
from pydantic import ValidationError

from cero.config.reward import RewardConfig
from cero.errors import TrainingError, UserError
from cero.records import Verdict
from cero.reward import Grader, Submission, pool

KILLED = Verdict(0.0, success=False, killed=True)
REWARDS = """
import os, time
from pathlib import Path

kept = []
not_callable = 3

def act(response, gold):
    print('{"value": 99}')
    if response == "spin":
        return 7**7**12
    if response == "sleep" or (response == "sleep once" and not Path(gold).exists()):
        Path(gold).write_text(str(os.getpid()))
        time.sleep(600)
    if response == "nap":
        time.sleep(0.8)
    if response == "eat":
        kept.append(b"x" * 100 * 2**20)
        time.sleep(600)
    if response == "leak":
        kept.append(b"x" * 20 * 2**20)
    if response == "exit":
        os._exit(3)
    if response == "raise":
        raise KeyError("no such test")
    return {"pid": os.getpid(), "nan": float("nan"), "none": None, "text": "1", "half": 0.5}.get(response, 1)

def sees(**given):
    return given == dict(prompt="p", response="Answer: 5", gold="g", answer="5", truncated=True)

def misnamed(completion):
    return 1
"""


@pytest.fixture(autouse=True)
def rewards_in_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "rewards.py").write_text(REWARDS)
    (tmp_path / "garbled.py").write_text("def act(:\n")
    monkeypatch.chdir(tmp_path)


def own(function="rewards:act", **settings):
    return Grader(RewardConfig(function=function, workers=1, **settings))


def ask(grader, response):
    return grader.submit(Submission("", response)).result()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def sleeping_worker(marker):
    wait_for(lambda: marker.exists() and marker.read_text())
    return int(marker.read_text())


def test_the_time_cap_counts_cpu_time_and_grading_goes_on():
    with own(time_cap_seconds=0.3, retries=0) as grader:
        with pytest.raises(TrainingError, match="was killed: it used up its CPU time"):
            ask(grader, "spin")
        assert ask(grader, "nap").success


def test_a_judge_that_hangs_is_killed_and_asked_again(monkeypatch):
    monkeypatch.setattr(pool, "WALL_CLOCK_FACTOR", 5)
    with own(time_cap_seconds=0.2, retry_seconds=0) as grader:
        assert grader.submit(Submission("marker", "sleep once")).result() == Verdict(1, True)


def test_the_memory_cap_kills_and_a_leak_costs_no_reward():
    with own(memory_cap_mb=32, time_cap_seconds=600, retries=0) as grader:
        with pytest.raises(TrainingError, match="was killed: it used up its memory"):
            grader.submit(Submission("", "eat")).result(timeout=120)
        first = ask(grader, "pid")
        assert ask(grader, "leak").success and ask(grader, "leak").success
        assert ask(grader, "pid") != first


def test_an_expression_that_eats_memory_is_killed():
    with Grader(RewardConfig(workers=1, memory_cap_mb=32, time_cap_seconds=600)) as grader:
        future = grader.submit(Submission("1", r"\boxed{\operatorname{eye}(50000000)}"))
        assert future.result(timeout=120) == KILLED


def test_start_up_is_outside_the_time_cap(tmp_path):
    slow = "import time\nwhile time.process_time() < 0.8: pass\ndef act(): return 1\n"
    (tmp_path / "slow.py").write_text(slow)
    with own("slow:act", time_cap_seconds=0.2) as grader:
        assert ask(grader, "").success


def test_signals_to_the_whole_job_leave_a_worker_alone_and_a_killed_one_is_replaced():
    with own() as grader:
        pid = int(ask(grader, "pid").reward)
        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
            os.kill(pid, number)
        assert ask(grader, "pid").reward == pid
        os.kill(pid, signal.SIGKILL)
        assert ask(grader, "fine") == Verdict(1.0, success=True)


def test_closing_ends_a_busy_worker_and_scores_nothing(tmp_path):
    with own() as grader:
        futures = [grader.submit(Submission("marker", "sleep")) for _ in range(2)]
        pid = sleeping_worker(tmp_path / "marker")
    assert ended(pid)
    assert all(isinstance(future.exception(timeout=120), CancelledError) for future in futures)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux signals a parent's death")
def test_a_busy_worker_dies_with_a_killed_parent(tmp_path):
    script = (
        "from cero.config.reward import RewardConfig; from cero.reward import Grader, Submission\n"
        "Grader(RewardConfig(function='rewards:act')).grade([Submission('marker', 'sleep')])"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as parent:
        try:
            pid = sleeping_worker(tmp_path / "marker")
        finally:
            parent.kill()
    wait_for(lambda: ended(pid))


@pytest.mark.parametrize(
    ("source", "cause"),
    [("raise ImportError('no antlr')", "no antlr"), ("import os; os._exit(9)", "status 9")],
)
def test_a_broken_install_raises(tmp_path, monkeypatch, source, cause):
    (tmp_path / "sympy.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with Grader(RewardConfig()) as grader, pytest.raises(TrainingError, match=f"could not start.*{cause}"):
        grader.grade([Submission("x", r"\boxed{y}")])


def test_a_failing_function_raises():
    causes = {"raise": "KeyError.*rewards.py, line", "nan": "finite", "none": "None", "text": "'1'"}
    with own() as grader:
        for response, cause in (causes | {"exit": "crashed.*status 3"}).items():
            with pytest.raises(TrainingError, match=cause):
                ask(grader, response)


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("", "module:name"),
        ("rewards:absent", "cannot import"),
        ("garbled:act", "SyntaxError"),
        ("rewards:not_callable", "not a plain function"),
        ("rewards:misnamed", "completion.*prompt, response, gold"),
    ],
)
def test_a_bad_function_is_refused_at_once(path, cause):
    with pytest.raises(UserError, match=f"reward.function.*{cause}"):
        own(path)


def test_a_function_gets_the_whole_submission_and_any_gold():
    with own("rewards:sees", score_truncated=True) as grader:
        assert grader.usable_golds(["", r"\frac{"]) == [True, True]
        assert grader.submit(Submission("g", "Answer: 5", "p", truncated=True)).result().success


@pytest.mark.parametrize(("threshold", "success"), [(1.0, False), (0.5, True)])
def test_the_threshold_turns_a_reward_into_a_success(threshold, success):
    with own(success_threshold=threshold) as grader:
        assert ask(grader, "half") == Verdict(0.5, success)


def test_a_threshold_without_a_function_is_refused():
    with pytest.raises(ValidationError, match=r"Set reward\.function"):
        RewardConfig(success_threshold=0.5)


def test_the_trainers_process_imports_nothing_heavy():
    script = "import sys, cero.reward.grader; print(*{'torch', 'sympy', 'math_verify'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
