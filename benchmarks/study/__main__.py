"""Trains whatever is missing of the study, and writes its data file, tables and plot."""

import argparse
import os
from pathlib import Path

from benchmarks.study.figure import draw
from benchmarks.study.plan import STUDIES, runs_of
from benchmarks.study.results import by_arm, read_points, table, write_points
from benchmarks.study.running import train_all


def main() -> None:
    names = [study.name for study in STUDIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--output", type=Path, default=Path("runs/study"))
    parser.add_argument(
        "--jobs", type=int, default=min(2, len(os.sched_getaffinity(0))), help="runs at a time"
    )
    args = parser.parse_args()
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")

    studies = [study for study in STUDIES if study.name in args.only]
    runs = [run for study in studies for run in runs_of(study)]
    train_all(runs, args.output, args.jobs)
    points = [point for run in runs for point in read_points(run, args.output)]
    results = {study.title: by_arm(points, study.name) for study in studies}
    write_points(points, args.output / "study.csv")
    draw(results, args.output / "study.png")
    for title, arms in results.items():
        print(f"\n{title}\n\n{table(arms)}")
    print(f"\nWrote study.csv and study.png in {args.output}")


if __name__ == "__main__":
    main()
