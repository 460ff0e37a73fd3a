"""Kills tiny.yaml with SIGKILL at random moments, runs it again, and compares it with an unbroken run."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

MOMENTS = ("during a save", "while training", "while training", "during a save", "at any time")
PATIENCE_SECONDS = 600


def outcome(folder: Path) -> dict[str, Any]:
    """All that two runs must agree on: every result but the timings."""
    results: dict[str, Any] = {}
    for name in ("metrics.jsonl", "eval.jsonl"):
        rows = [json.loads(line) for line in (folder / name).read_text().splitlines()]
        results[name] = [{key: row[key] for key in row if not key.endswith("seconds")} for row in rows]
    for name in (
        "final/model.safetensors",
        "history.csv",
        "samples.jsonl",
        "successes.jsonl",
        "prompts.parquet",
    ):
        results[name] = (folder / name).read_bytes()
    summary = json.loads((folder / "summary.json").read_text())
    results["summary.json"] = {key: summary[key] for key in summary if not key.endswith("seconds")}
    return results


def differences(folder: Path, unbroken: Path) -> list[str]:
    expected = outcome(unbroken)
    return [name for name, value in outcome(folder).items() if value != expected[name]]


def steps_done(folder: Path) -> int:
    metrics = folder / "metrics.jsonl"
    return metrics.read_bytes().count(b"\n") if metrics.exists() else 0


def saving(folder: Path) -> bool:
    return (folder / "checkpoints/cero-scratch/learner").exists()


def kill_when(
    command: Sequence[str | Path], environment: Mapping[str, str], ready: Callable[[], bool], delay: float = 0
) -> bool:
    """Whether the kill came before the run's own end."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not ready() and time.monotonic() < deadline:
            time.sleep(0.0005)
        time.sleep(delay)
        process.kill()
    if process.returncode > 0 or time.monotonic() > deadline:
        raise RuntimeError(f"the run failed or hung before it could be killed: {command}")
    return process.returncode < 0


def trial(number: int, seed: int, unbroken: Path, run_seconds: float) -> bool:
    rng = random.Random(f"{seed} {number}")
    moment, steps = MOMENTS[number % len(MOMENTS)], steps_done(unbroken)
    for attempt in range(10):  # a kill that misses its moment proves nothing, so it is tried again
        folder, step = unbroken.with_name(f"kill-{number}-{attempt}"), rng.randint(1, steps - 1)
        ready = partial(_is_due, moment, folder, step)
        delay = rng.uniform(
            0, {"during a save": 0.01, "while training": 0.2, "at any time": run_seconds}[moment]
        )
        killed = kill_when(_command(folder), _environment(), ready, delay)
        if killed and (moment != "during a save" or saving(folder)):
            break
    else:
        raise RuntimeError(f"ten kills missed the moment {moment!r}")
    killed_at = steps_done(folder)
    _train(folder)
    different = differences(folder, unbroken)
    print(
        f"kill {number + 1:2}, {moment}, after step {killed_at}: {', '.join(different) or 'identical'}",
        flush=True,
    )
    return not different


def _is_due(moment: str, folder: Path, step: int) -> bool:
    if moment == "at any time":
        return True
    return steps_done(folder) >= step and (moment == "while training" or saving(folder))


def _command(folder: Path) -> list[str]:
    return [sys.executable, "-m", "cero", "train", "--config", "tiny.yaml", f"output_dir={folder}"]


def _environment() -> dict[str, str]:
    return {**os.environ, "CUDA_VISIBLE_DEVICES": "", "OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1"}


def _train(folder: Path) -> None:
    done = subprocess.run(_command(folder), env=_environment(), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(args.jobs) as pool:
        unbroken, began = Path(scratch) / "unbroken", time.monotonic()
        _train(unbroken)
        seconds = time.monotonic() - began
        passed = sum(pool.map(lambda number: trial(number, args.seed, unbroken, seconds), range(args.kills)))
    print(f"{passed} of {args.kills} killed runs ended with the unbroken run's metrics and weights")
    return int(passed < args.kills)


if __name__ == "__main__":
    sys.exit(main())
