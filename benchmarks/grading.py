"""Grading throughput against plain math-verify: `python benchmarks/grading.py FOLDER`.

FOLDER holds JSONL files with `gold`, `response` and `correct`. Each side has one judging process, is
started and warmed on one unrelated row before the clock runs, and has seen no row of the file.

`python benchmarks/grading.py --wrong-formulas FILE [--against TREE]` grades the formulas in a problem file's
texts against copies with one digit changed, in CPU time. TREE is another checkout, which gets the same pairs.
"""

import argparse
import json
import multiprocessing
import os
import random
import re
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psutil

from cero.config.reward import RewardConfig
from cero.reward import Grader, Submission

Rows = list[dict[str, Any]]
ROOT = Path(__file__).parents[1]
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


def wrong_formulas(file: Path, count: int) -> list[tuple[str, str]]:
    """A seeded sample of formulas with a variable and a fraction, root, power or function."""
    from cero.config.data import SourceOptions
    from cero.data.problems import load_problems
    from cero.data.sources import Source
    from cero.grading.formulas import names_in, read_formula
    from cero.grading.spelling import tidy

    entries = load_problems(Source(str(file), SourceOptions()), lambda golds: [True] * len(golds)).entries
    spans = sorted({span for entry in entries for span in entry.problem.text.split("$")[1::2]})
    rng, pairs = random.Random(0), []
    rng.shuffle(spans)
    for gold in spans:
        digits = list(re.finditer(r"\d", gold))
        if not (digits and re.search(r"\\(?:frac|sqrt|sin|cos|tan|log|ln)|\^", gold) and "dots" not in gold):
            continue
        trees = [read_formula(side) for side in tidy(gold).split("=")]
        if all(trees) and names_in(*filter(None, trees)):
            digit = rng.choice(digits)
            pairs.append((gold, f"{gold[: digit.start()]}{int(digit[0]) % 9 + 1}{gold[digit.end() :]}"))
        if len(pairs) == count:
            break
    return pairs


def grade_pairs(pairs: list[tuple[str, str]]) -> dict[str, Any]:
    """CPU time is that of this process and its workers, with any that replace a killed one."""

    def cpu_seconds() -> float:
        own = psutil.Process()
        return sum(sum(process.cpu_times()[:4]) for process in [own, *own.children()])

    with Grader(RewardConfig(workers=1)) as grader:
        grader.grade(Submission(row["gold"], row["response"]) for row in WARM_UP)
        start = cpu_seconds()
        verdicts = grader.grade(Submission(gold, rf"So $\boxed{{{answer}}}$.") for gold, answer in pairs)
        return {
            "seconds": cpu_seconds() - start,
            "kills": sum(verdict.killed for verdict in verdicts),
            "accepted": [pair for pair, verdict in zip(pairs, verdicts, strict=True) if verdict.success],
        }


def compare_trees(pairs: list[tuple[str, str]], trees: list[Path]) -> None:
    print(f"{len(pairs):,} formulas with one digit changed")
    for tree in trees:
        reply = subprocess.check_output(
            [sys.executable, "-P", __file__, "--pairs-from-stdin"],
            input=json.dumps(pairs).encode(),
            env=os.environ | {"PYTHONPATH": str(tree.resolve())},
        )
        result = json.loads(reply)
        print(
            f"  {tree}: {1000 * result['seconds'] / len(pairs):,.1f} ms of CPU a pair, "
            f"{result['kills']} killed, {len(result['accepted'])} accepted"
        )
        for gold, answer in result["accepted"]:
            print(f"    {gold}  accepts  {answer}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("folder", type=Path, nargs="?")
    task.add_argument("--wrong-formulas", type=Path, metavar="FILE")
    task.add_argument("--pairs-from-stdin", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--against", type=Path, nargs="+", default=[], metavar="TREE")
    parser.add_argument("--pairs", type=int, default=300)
    args = parser.parse_args()
    if args.pairs_from_stdin:
        print(json.dumps(grade_pairs(json.load(sys.stdin))))
        return
    if missing := [tree for tree in args.against if not (tree / "cero").is_dir()]:
        parser.error(f"{missing[0]} holds no package cero. Name the root of a checkout.")
    if args.wrong_formulas:
        if not (pairs := wrong_formulas(args.wrong_formulas, args.pairs)):
            parser.error(f"{args.wrong_formulas} has no formula between dollar signs. Name another file.")
        compare_trees(pairs, [ROOT, *args.against])
        return
    folder = args.folder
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
