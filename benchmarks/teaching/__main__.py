"""Trains whatever the ledger lacks of the comparison, and prints its table."""

import argparse
import os
import shutil
from collections.abc import Callable
from functools import cache
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", CUDA_VISIBLE_DEVICES="")  # before torch is imported

from benchmarks.teaching import plan
from benchmarks.teaching.plan import Trial
from benchmarks.teaching.running import Runner
from benchmarks.teaching.table import PUBLISHED, Result, read_ledger, record, table


def remembering(ledger: Path) -> Callable[[Trial], Result]:
    runner = cache(lambda: Runner(ledger.parent))

    def run(trial: Trial) -> Result:
        if (result := read_ledger(ledger).get(trial)) is None:
            record(ledger, trial, result := runner()(trial))
        return result

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=plan.TASKS, default=plan.TASKS)
    parser.add_argument("--output", type=Path, default=Path("runs/teaching"))
    parser.add_argument("--afresh", action="store_true", help="begin a new ledger without the published runs")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    if not (args.afresh or (args.output / PUBLISHED.name).exists()):
        shutil.copy(PUBLISHED, args.output)
    for line in table(remembering(args.output / PUBLISHED.name), args.only):
        print(line, flush=True)


if __name__ == "__main__":
    main()
