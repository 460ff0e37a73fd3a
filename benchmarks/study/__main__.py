"""Trains whatever the ledger lacks of the study, and prints its table."""

import argparse
import os
import shutil
from functools import cache
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", CUDA_VISIBLE_DEVICES="")  # before torch is imported

from benchmarks.study import plan
from benchmarks.study.ledger import Outcome, read_ledger, record
from benchmarks.study.plan import Trial
from benchmarks.study.quick import QuickRunner
from benchmarks.study.search import Run
from benchmarks.study.summary import summary_table

PUBLISHED = Path(__file__).parents[2] / "docs/study.csv"


def remembering(root: Path) -> Run:
    """The ledger is read anew each time, so that a process a task can share it."""
    quick = cache(lambda: QuickRunner(root))

    def run(trial: Trial) -> Outcome:
        if (outcome := read_ledger(root / "study.csv").get(trial)) is None:
            outcome = quick()(trial)
            record(root / "study.csv", [(trial, outcome)])
        return outcome

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(plan.TASKS), default=list(plan.TASKS))
    parser.add_argument("--output", type=Path, default=Path("runs/study"))
    parser.add_argument("--afresh", action="store_true", help="begin a new ledger without the published runs")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    if not (args.afresh or (args.output / "study.csv").exists()):
        shutil.copy(PUBLISHED, args.output / "study.csv")
    print(summary_table(remembering(args.output), args.only))


if __name__ == "__main__":
    main()
