"""Running CERO's commands as a user would."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from scripts.kill_test import steps_done

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parents[1]
PATIENCE_SECONDS = 400

needs_two_devices = pytest.mark.skipif(
    torch.cuda.device_count() == 1, reason="two ranks need two GPUs, or none"
)


def train_command(folder, *arguments, nproc=1):
    return [
        BIN / "cero-train",
        "--config",
        "tiny.yaml",
        f"--nproc={nproc}",
        f"output_dir={folder}",
        *arguments,
    ]


def torchrun(*arguments):
    return [
        BIN / "torchrun",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
        *arguments,
    ]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run(command, environment, expect=0, **options):
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=PATIENCE_SECONDS, **options
    )
    assert done.returncode == expect, (done.stdout + done.stderr)[-6000:]
    return done


def start(command, environment):
    return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)


def wait_for_step(process, folder, step):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while steps_done(folder) < step:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def rows(folder, name="metrics.jsonl"):
    return [json.loads(line) for line in (folder / name).read_text().splitlines()]


def summary(folder):
    return json.loads((folder / "summary.json").read_text())
