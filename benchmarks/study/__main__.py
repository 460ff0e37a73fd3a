"""Trains whatever the ledger lacks of the study, and writes its tables and plot. Run nothing else meanwhile."""

import argparse
import os
from dataclasses import replace
from functools import cache
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", CUDA_VISIBLE_DEVICES="")  # before torch is imported

from benchmarks.study import plan, tables
from benchmarks.study.confirming import through_the_command
from benchmarks.study.figure import draw
from benchmarks.study.ledger import Outcome, read_ledger, record
from benchmarks.study.plan import STUDIES, Trial
from benchmarks.study.quick import QuickRunner
from benchmarks.study.results import train_arm
from benchmarks.study.search import Run, tuned_trial

COMMAND = "cero-train"


def remembering(root: Path) -> Run:
    root.mkdir(parents=True, exist_ok=True)
    ledger, quick = read_ledger(root / "study.csv"), cache(lambda: QuickRunner(root))

    def run(trial: Trial) -> Outcome:
        if trial not in ledger:
            ledger[trial] = through_the_command(trial, root) if trial.engine == COMMAND else quick()(trial)
            record(root / "study.csv", [(trial, ledger[trial])])
        return ledger[trial]

    return run


def hard_pool_extras(run: Run) -> dict[str, str]:
    study = STUDIES["hard"]
    learned = replace(tuned_trial(study, "cero_learned", run), budget=plan.ABLATION_BUDGET)
    ablations = {
        arm: [run(replace(learned, arm=arm, seed=seed)) for seed in study.seeds]
        for arm in ("cero_learned", *plan.ABLATIONS)
    }
    trials = [
        replace(tuned_trial(study, arm, run), budget=budget, engine=COMMAND)
        for arm, budget in plan.CONFIRMED.items()
    ]
    confirmed = {
        (t.arm, t.budget): [run(replace(t, seed=seed)) for seed in plan.CONFIRMED_SEEDS] for t in trials
    }
    return {"ablations": tables.ablation_table(ablations), "on vLLM": tables.confirmation_table(confirmed)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--output", type=Path, default=Path("runs/study"))
    args = parser.parse_args()
    run = remembering(args.output)
    pools = {
        pool: {arm: train_arm(STUDIES[pool], arm, run) for arm in STUDIES[pool].arms} for pool in args.only
    }
    parts = {pool: tables.accuracy_table(arms) for pool, arms in pools.items()} | {
        "cost": tables.cost_table(pools)
    }
    parts["greedy decoding"] = tables.greedy_table(pools)
    parts |= hard_pool_extras(run) if "hard" in pools else {}
    draw(pools, args.output / "study.png")
    for title, text in parts.items():
        print(f"\n{title}\n\n{text}")
    print(f"\nWrote study.csv and study.png in {args.output}")


if __name__ == "__main__":
    main()
