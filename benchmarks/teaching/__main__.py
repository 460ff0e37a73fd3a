"""Trains whatever the ledger lacks of the comparison, and prints its table."""

import argparse
import csv
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields, replace
from functools import cache
from pathlib import Path
from statistics import fmean, stdev

os.environ.update(OMP_NUM_THREADS="1", CUDA_VISIBLE_DEVICES="")  # before torch is imported

from benchmarks.study.ledger import Outcome, parse_row
from benchmarks.teaching import plan
from benchmarks.teaching.plan import Run, Trial
from benchmarks.teaching.running import Runner

PUBLISHED = Path(__file__).parents[2] / "docs/teaching.csv"


def read_ledger(path: Path) -> dict[Trial, tuple[Outcome, int]]:
    rows = csv.DictReader(path.read_text().splitlines()) if path.exists() else ()
    return {parse_row(Trial, row): (parse_row(Outcome, row), int(row["teacher_tokens"])) for row in rows}


def remembering(ledger: Path) -> Run:
    runner = cache(lambda: Runner(ledger.parent))

    def run(trial: Trial) -> Outcome:
        if trial not in read_ledger(ledger):
            outcome, tokens = runner()(trial)
            with ledger.open("a", newline="") as file:
                writer = csv.writer(file, lineterminator="\n")
                if not file.tell():
                    writer.writerow(
                        [*(f.name for kind in (Trial, Outcome) for f in fields(kind)), "teacher_tokens"]
                    )
                writer.writerow([*asdict(trial).values(), *asdict(outcome).values(), tokens])
        return read_ledger(ledger)[trial][0]

    return run


def table(ledger: Path, tasks: Sequence[str]) -> Iterator[str]:
    run = remembering(ledger)
    yield "| Task | Method | Passes | Rate | Accuracy | pass@16 | Learner's tokens | Teacher's tokens |"
    yield "| --- " * 8 + "|"
    for task in tasks:
        for passes in plan.PASSES:
            for method in [*plan.METHODS, *[plan.HALF_RATE, *plan.TOP_TOKENS] * (passes == plan.PASSES[0])]:
                tuned = plan.tuned(task, method, passes, run)
                trials = [replace(tuned, seed=seed) for seed in plan.SEEDS]
                outcomes = list(map(run, trials))
                scores = [_mean([getattr(o, name) for o in outcomes]) for name in ("accuracy", "pass_at_16")]
                work = [o.learner_tokens for o in outcomes], [read_ledger(ledger)[t][1] for t in trials]
                cells = [
                    task,
                    f"`{method}`",
                    passes,
                    tuned.lr,
                    *scores,
                    *(f"{fmean(w) / 1e3:,.0f}k" for w in work),
                ]
                yield f"| {' | '.join(map(str, cells))} |"


def _mean(values: Sequence[float]) -> str:
    return f"{fmean(values):.1f}±{stdev(values) / len(values) ** 0.5:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=plan.TASKS, default=plan.TASKS)
    parser.add_argument("--output", type=Path, default=Path("runs/teaching"))
    parser.add_argument("--afresh", action="store_true", help="begin a new ledger without the published runs")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    if not (args.afresh or (args.output / PUBLISHED.name).exists()):
        shutil.copy(PUBLISHED, args.output)
    for line in table(args.output / PUBLISHED.name, args.only):
        print(line, flush=True)


if __name__ == "__main__":
    main()
