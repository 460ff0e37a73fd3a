"""Grading throughput against plain math-verify: `python benchmarks/grading.py FOLDER`.

FOLDER holds JSONL files with `gold`, `response` and `correct`. Each side has one judging process, is
started and warmed on one unrelated row before the clock runs, and has seen no row of the file.
"""

import argparse
import json
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from cero.config.reward import RewardConfig
from cero.reward import Grader, Submission

Rows = list[dict[str, Any]]
WARM_UP = [{"gold": r"\frac{(x+1)^2}{4}", "response": r"So $\boxed{\frac{x^2+2x+1}{\sqrt{16}}}$."}]


def timed(grade: Callable[[Rows], list[bool]], rows: Rows) -> tuple[float, list[bool]]:
    grade(WARM_UP)
    start = time.perf_counter()
    verdicts = grade(rows)
    return time.perf_counter() - start, verdicts


def plain_math_verify(rows: Rows) -> tuple[float, list[bool]]:
    from math_verify import parse, verify

    return timed(lambda some: [verify(parse(f"${r['gold']}$"), parse(r["response"])) for r in some], rows)


def cero_grader(rows: Rows) -> tuple[float, list[bool]]:
    with Grader(RewardConfig(workers=1)) as grader:

        def grade(some: Rows) -> list[bool]:
            verdicts = grader.grade(Submission(str(row["gold"]), row["response"]) for row in some)
            return [verdict.success for verdict in verdicts]

        return timed(grade, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    paths = sorted(folder.glob("*.jsonl"))
    if not paths:
        parser.error(f"{folder} holds no .jsonl file. Name the folder of responses.")
    for path in paths:
        with path.open(encoding="utf-8") as file:
            rows = [json.loads(line) for line in file]
        print(f"{path.name}, {len(rows):,} rows")
        seconds = []
        for side in (plain_math_verify, cero_grader):
            # A new process each time leaves every cache cold.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                took, verdicts = process.submit(side, rows).result()
            agreed = sum(verdict == row["correct"] for verdict, row in zip(verdicts, rows, strict=True))
            print(f"  {side.__name__:<18}{len(rows) / took:>9,.0f} rows/s, agrees with {agreed:,} labels")
            seconds.append(took)
        print(f"  throughput ratio  {seconds[0] / seconds[1]:>9.1f}")


if __name__ == "__main__":
    main()
