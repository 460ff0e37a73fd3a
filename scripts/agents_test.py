"""Trains agents of other frameworks through `cero-train` on vLLM, and prints the manual's table of them.

python -m scripts.agents_test [--keep FOLDER]

The frameworks are installed under build/, since some need other versions of packages than CERO does.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil
import yaml

from scripts.frameworks.cases import CASES, DSPY, MINI_SWE_AGENT, Case, table
from scripts.frameworks.model import build_model

ROOT, BIN = Path(__file__).resolve().parents[1], Path(sys.executable).parent
GROUP = 2
MOST_GAP = 1e-3
AT_A_LIMIT = "at-a-limit"  # the task in which mini-swe-agent runs out of calls
MOST_SECONDS_AT_A_LIMIT = 60  # left alone, it retries the refused call for four minutes
RUN_SECONDS = 1800
ROW = {"prompt": "Find a ticket.", "answer": "0"}
# CERO itself switches off the tracing of openai-agents, and LiteLLM's fetching of prices.
OFFLINE = {
    "LANGSMITH_TRACING": "false",
    "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
}
Json = dict[str, Any]
Check = tuple[str, bool]


def python_of(venv: str) -> Path:
    return ROOT / "build" / venv / "bin/python"


def install(venv: str) -> None:
    python = python_of(venv)
    if not python.exists():
        subprocess.run(
            [BIN / "uv", "venv", "--quiet", "--python", sys.executable, python.parents[1]], check=True
        )
    wanted = [requirement for case in CASES if case.venv == venv for requirement in case.requirements]
    # Each episode imports its framework anew, so byte-compiling pays at once.
    options = ["--quiet", "--system-certs", "--compile-bytecode", "--python", str(python)]
    if index := os.environ.get("PIP_INDEX_URL"):
        options += ["--default-index", index]
    subprocess.run([BIN / "uv", "pip", "install", *options, *wanted], check=True)


def task_of(case: Case, folder: Path, *arguments: str, **limits: int) -> Json:
    variables = OFFLINE | {
        "HOME": str(folder),
        "TMPDIR": str(folder),
        "PYTHONPATH": str(ROOT / "scripts/frameworks"),  # for its sitecustomize.py
        "REFUSED_HOSTS": str(folder / "refused_hosts.txt"),
        "AGENTS_TEST": str(folder),
    }
    command = [str(python_of(case.venv)), str(ROOT / case.program), *arguments]
    return {
        "data": {"train": str(folder / "row.jsonl")},
        "environment": {"agent": {"command": command, "env": variables}, "retries": 0, **limits},
        "reward": {"functions": ["scripts.frameworks.reward:last_number", *case.rewards]},
    }


def cero_train(folder: Path, name: str, tasks: dict[str, Json], *flags: str) -> tuple[int, str]:
    """Gives its exit status and its output. Each task has a step of its own, and so its own metrics."""
    config = {
        "output_dir": str(folder / name),
        "model": {"path": str(folder / "model"), "dtype": "float32"},
        "data": {"max_prompt_tokens": 8192},
        "tasks": tasks,
        "allocator": {"name": "uniform", "group_size": GROUP, "budget": GROUP * len(tasks)},
        "rollout": {"engine": "vllm", "max_new_tokens": 512, "cpu_kv_cache_gib": 0.05, "cuda_graphs": False},
        "trainer": {"batch_rollouts": GROUP},
    }
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump(config))
    variables = os.environ | {"HF_HUB_OFFLINE": "1", "AGENTS_TEST": str(folder)}
    # To a file, since a process that is left would hold a pipe open.
    with path.with_suffix(".log").open("w+") as log:
        command = [str(BIN / "cero-train"), "--config", str(path), *flags]
        done = subprocess.run(command, cwd=ROOT, env=variables, stdout=log, stderr=log, timeout=RUN_SECONDS)
        log.seek(0)
        return done.returncode, log.read()


def results_of(run: Path, task: str) -> tuple[Json, list[Json]]:
    """The metrics of its step, and its episodes."""

    def lines(name: str) -> list[Json]:
        return [json.loads(line) for line in (run / name).read_text().splitlines()]

    [sample] = [sample for sample in lines("samples.jsonl") if sample["task"] == task]
    [step] = [step for step in lines("metrics.jsonl") if step["step"] == sample["step"]]
    return step, [sample, *sample.get("others", [])]


def check_case(case: Case, run: Path) -> Iterator[Check]:
    step, episodes = results_of(run, case.name)
    faults = [fault for episode in episodes if (fault := episode["failure"] or episode.get("crash"))]
    yield f"no episode failed or crashed {faults or ''}", not (faults or step["environment_failures"])

    answers = [episode["response"] for episode in episodes]
    are_parsed = len(answers) == GROUP and all(re.fullmatch(case.answer, answer) for answer in answers)
    yield f"its results are {answers}", are_parsed

    calls, traces = step["model_calls_mean"], step["traces_mean"]
    yield f"calls {calls:g}, traces {traces:g}", (calls, traces) == (case.calls, case.traces)
    yield f"logprob_gap {step['logprob_gap']:.1e}", step["logprob_gap"] < MOST_GAP
    yield f"grad_norm {step['grad_norm']:.2g}", step["grad_norm"] > 0
    for name in case.rewards:
        yield f"the reward `{name}` arrived", step[f"reward/{name}"] > 0


def check_the_limit(run: Path) -> Iterator[Check]:
    step, episodes = results_of(run, AT_A_LIMIT)
    crashes = [episode.get("crash", "") for episode in episodes]
    is_named = step["crash_ratio"] == 1 and all("environment.max_turns" in crash for crash in crashes)
    yield f"the limit is named: {crashes[0]}", is_named

    seconds, usual = step["step_seconds"], results_of(run, MINI_SWE_AGENT.name)[0]["step_seconds"]
    is_quick = seconds < usual + MOST_SECONDS_AT_A_LIMIT
    yield f"its step took {seconds:.1f} s, against {usual:.1f} s without the limit", is_quick


def check_training(folder: Path) -> Iterator[Check]:
    tasks = {case.name: task_of(case, folder) for case in CASES}
    tasks[AT_A_LIMIT] = task_of(MINI_SWE_AGENT, folder, max_turns=1)
    print(f"Training {len(CASES)} agents, which takes a few minutes.")
    status, output = cero_train(folder, "run", tasks)
    yield f"the run ended with status {status}", status == 0
    if status:
        print(output)
        return
    run = folder / "run"
    yield "it sampled on vLLM", json.loads((run / "summary.json").read_text())["rollout_engine"] == "vllm"
    for case in CASES:
        yield from ((f"{case.name}: {claim}", holds) for claim, holds in check_case(case, run))
    yield from ((f"{MINI_SWE_AGENT.name}: {claim}", holds) for claim, holds in check_the_limit(run))


def check_the_cache(folder: Path) -> Iterator[Check]:
    tasks = {DSPY.name: task_of(DSPY, folder, "--default-cache")}
    status, output = cero_train(folder, "cached", tasks, "--dry-run")
    is_named = status != 0 and "cache=False" in output
    yield "dspy: a dry run refuses its default cache, and names it", is_named
    if not is_named:
        print(output)


def check_what_is_left(folder: Path) -> Iterator[Check]:
    processes = [process.info for process in psutil.process_iter(["environ", "cmdline"])]
    left = [
        each["cmdline"] for each in processes if (each["environ"] or {}).get("AGENTS_TEST") == str(folder)
    ]
    yield f"no process is left {left or ''}", not left

    log = folder / "refused_hosts.txt"
    hosts = sorted(set(log.read_text().splitlines())) if log.exists() else []
    yield f"no agent asked for a host but loopback {hosts or ''}", not hosts


def passes(folder: Path) -> bool:
    build_model(folder / "model")
    (folder / "row.jsonl").write_text(json.dumps(ROW) + "\n")
    checks = [*check_training(folder), *check_the_cache(folder), *check_what_is_left(folder)]
    for claim, holds in checks:
        print("ok:" if holds else "FAILED:", claim)
    return all(holds for _, holds in checks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder in which to leave the runs")
    keep = parser.parse_args().keep
    if keep:
        keep.mkdir(parents=True)
    for venv in sorted({case.venv for case in CASES}):
        install(venv)
    with TemporaryDirectory() as scratch:
        if not passes(Path(keep or scratch).resolve()):
            sys.exit(1)
    print(f"\n{table()}")


if __name__ == "__main__":
    main()
