"""Trains whatever the ledger lacks of the comparison, prints its tables and draws its picture."""

import argparse
import math
import shutil
from pathlib import Path

from benchmarks.pretrained.figure import draw
from benchmarks.pretrained.ledger import PUBLISHED, Curve, read_ledger, record
from benchmarks.pretrained.plan import BATCH_ROLLOUTS, GRPO, REUSE, SCHEDULES, Trial
from benchmarks.pretrained.results import arms_of, common_accuracy
from benchmarks.pretrained.running import curve_of, seconds_for
from benchmarks.pretrained.search import Run
from benchmarks.pretrained.tables import ByTask, savings_table, seeds_table


def remembering(ledger: Path) -> Run:
    def run(trial: Trial) -> Curve:
        curve = read_ledger(ledger).get(trial)
        if curve is None:
            curve = curve_of(trial, ledger.parent)
            record(ledger, trial, curve)
        return curve

    return run


def print_times(by_task: ByTask, root: Path) -> None:
    """Of the first seed, for the rollouts that each method needs on average."""
    for task, arms in by_task.items():
        accuracy = common_accuracy(arms[GRPO], arms[REUSE])
        for method in (GRPO, REUSE):
            rollouts = arms[method].on_reaching(accuracy, "rollouts")
            whole_batches = math.ceil(rollouts / BATCH_ROLLOUTS) * BATCH_ROLLOUTS
            seconds = seconds_for(arms[method].trial, whole_batches, root) * rollouts / whole_batches
            print(f"{task}, {method}: {seconds:.0f} s for {rollouts:,.0f} rollouts", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SCHEDULES), default=list(SCHEDULES))
    parser.add_argument("--output", type=Path, default=Path("runs/pretrained"))
    parser.add_argument("--afresh", action="store_true", help="begin a new ledger without the published runs")
    parser.add_argument("--time", action="store_true", help="also time both methods; needs a quiet machine")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    ledger = args.output / PUBLISHED.name
    if not (args.afresh or ledger.exists()):
        shutil.copy(PUBLISHED, ledger)
    by_task = {task: arms_of(task, remembering(ledger)) for task in args.only}
    print(savings_table(by_task), seeds_table(by_task), sep="\n\n")
    draw(by_task, args.output / "study.png")
    if args.time:
        print_times(by_task, args.output)


if __name__ == "__main__":
    main()
