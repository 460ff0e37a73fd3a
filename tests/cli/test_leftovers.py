"""A command ends, whatever users' code has left running."""

import subprocess
import sys

import psutil

from tests.commands import PATIENCE_SECONDS

A_COMMAND_THAT_LEAVES_A_CALL = """
import atexit, subprocess, sys, threading
from concurrent.futures import ThreadPoolExecutor
from cero.cli import leftovers, main

def sleeper():
    return subprocess.Popen(["sleep", "3000"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).pid

def run(*_):
    print(sleeper())
    atexit.register(print, "its handler ran")
    ThreadPoolExecutor().submit(threading.Event().wait)
    return 75

print(sleeper())
leftovers.GRACE_SECONDS, main._run = 0.1, run
sys.exit(main.train_main())
"""


def test_it_keeps_its_status_and_ends_only_the_processes_that_it_started():
    command = [sys.executable, "-c", A_COMMAND_THAT_LEAVES_A_CALL]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    earlier, own, last = done.stdout.splitlines()
    inherited = psutil.Process(int(earlier))
    try:
        assert (done.returncode, last) == (
            75,
            "its handler ran",
        ) and "still running in threads" in done.stderr
        left = [process for process in psutil.process_iter() if process.pid == int(own)]
        assert all(process.status() == "zombie" for process in psutil.wait_procs(left, 2)[1])
        assert inherited.status() == "sleeping"
    finally:
        inherited.kill()
