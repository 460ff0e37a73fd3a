"""Training every run through `cero-train`, one on each core. A run that is cut off resumes like any other."""

import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue

from benchmarks.study.plan import Run
from benchmarks.study.task import write_task
from cero.runtime import run_folder as files

ENVIRONMENT = {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": "", "HF_HUB_OFFLINE": "1"}


def train_all(runs: Sequence[Run], root: Path, jobs: int) -> None:
    train_file, held_out_file = write_task(root / "task")
    free_cores: SimpleQueue[int] = SimpleQueue()
    for core in sorted(os.sched_getaffinity(0))[:jobs]:
        free_cores.put(core)

    def train(run: Run) -> None:
        data = [f"data.train={train_file}", f"eval.sets={held_out_file}"] if run.study.own_task else []
        command: list[str | Path] = [
            *(Path(sys.executable).with_name("cero-train"), "--config", run.study.config),
            *(f"output_dir={root / run.name}", f"seed={run.seed}", *data, *run.overrides),
        ]
        core = free_cores.get()
        os.sched_setaffinity(0, {core})  # of this thread, which the run inherits
        done = subprocess.run(command, env={**os.environ, **ENVIRONMENT}, capture_output=True, text=True)
        free_cores.put(core)
        if done.returncode:
            raise RuntimeError(f"{run.name} failed:\n{done.stderr}")
        print(f"{run.name} is done", flush=True)

    with ThreadPoolExecutor(free_cores.qsize()) as pool:
        list(pool.map(train, [run for run in runs if not (root / run.name / files.SUMMARY).exists()]))
