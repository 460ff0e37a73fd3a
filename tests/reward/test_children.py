"""Rewards that start processes, as those for code do."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from cero.config.reward import RewardConfig
from cero.records import Verdict
from cero.reward import Grader, Submission

REWARDS = """
import multiprocessing, os, subprocess, time
from pathlib import Path

def terminates(response, by=15):
    ends = []
    for _ in range(10):  # the signal races with the child's start
        (child := multiprocessing.Process(target=time.sleep, args=[60])).start()
        child.terminate()
        child.join()
        ends.append(child.exitcode)
        if ends[-1] != -by:
            return 0
    with multiprocessing.Pool(2) as pool:
        pool.apply_async(time.sleep, [600])
    with subprocess.Popen(["sleep", "60"]) as program:
        program.terminate()
    return program.returncode == -15

def outlasts(response):
    ours, theirs = multiprocessing.Pipe()
    (child := multiprocessing.Process(target=theirs.recv)).start()
    os.killpg(0, 15)
    ours.send("go on")
    child.join()
    return child.exitcode == 0 and terminates(response, by=9)

def checks(gold):
    slow = not Path(gold).exists()
    (child := multiprocessing.Process(target=time.sleep, args=[600 * slow])).start()
    Path(gold + ".new").write_text(str(child.pid))
    Path(gold + ".new").replace(gold)
    child.join()
    return child.exitcode == 0
"""


@pytest.fixture(autouse=True)
def rewards_in_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "forking.py").write_text(REWARDS)
    monkeypatch.chdir(tmp_path)


def test_a_workers_children_end_on_sigterm():
    with Grader(RewardConfig(function="forking:terminates", time_cap_seconds=60)) as grader:
        assert grader.submit(Submission("", "")).result(timeout=300) == Verdict(1.0, success=True)


def test_those_of_a_function_in_the_trainers_process_outlast_a_signal_to_the_job_and_can_be_ended():
    script = (
        "import forking; from cero.config.reward import RewardConfig; from cero.reward import *\n"
        "from cero.training.signals import StopRequest\n"
        "with StopRequest(), Grader(RewardConfig(function='t:f'), {'t:f': forking.outlasts}) as grader:\n"
        "    print(grader.grade([Submission('', '')])[0].reward)"
    )
    said = subprocess.check_output([sys.executable, "-c", script], timeout=300, start_new_session=True)
    assert said == b"1.0\n"


def test_a_check_that_a_signal_to_the_whole_job_has_ended_is_made_again():
    with Grader(RewardConfig(function="forking:checks", time_cap_seconds=60)) as grader:
        future = grader.submit(Submission("child", ""))
        while not (Path("child").exists() or future.done()):
            time.sleep(0.01)
        worker = psutil.Process(int(Path("child").read_text())).ppid()
        os.killpg(worker, signal.SIGTERM)
        assert future.result(timeout=300) == Verdict(1.0, success=True)
