"""`cero grade`: grade a file of golds and responses as training would."""

import argparse
import json
from typing import Any, get_args

from cero.config.reward import AnswerFormat, RewardConfig
from cero.errors import UserError

ROWS_LISTED = 10
PROBLEM_COLUMNS = ("problem", "question", "prompt")
REMARKS = {
    "no_answer": "No final answer found",
    "unusable_gold": "Unusable gold (training drops these)",
    "lenient_gold": "The gold accepts a changed copy of itself",
    "killed": "Killed at the time or memory cap",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="rows with the columns gold and response, and problem if it lists choices",
    )
    parser.add_argument(
        "--answer-format",
        choices=get_args(AnswerFormat),
        default=RewardConfig().answer_format,
        help="where the final answer must stand (default: %(default)s)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON, with a verdict for each row")


def run(args: argparse.Namespace) -> int:
    from cero.data.files import read_rows

    rows = read_rows(args.file, ["gold", "response"], optional=PROBLEM_COLUMNS)
    if not rows:
        raise UserError(f"{args.file} has no rows. Add rows with a gold and a response.")
    report = _grade(rows, RewardConfig(answer_format=args.answer_format))
    print(json.dumps(report) if args.json else _summary(report))
    return 0


def _grade(rows: list[dict[str, str]], config: RewardConfig) -> dict[str, Any]:
    from cero.grading.extraction import final_answer, gold_answer
    from cero.reward import Grader, Submission

    with Grader(config) as grader:
        usable = grader.usable_golds([row["gold"] for row in rows])
        lenient = grader.near_misses([row["gold"] for row, fit in zip(rows, usable, strict=True) if fit])
        verdicts = grader.grade(
            Submission(row["gold"], row["response"], next(filter(None, map(row.get, PROBLEM_COLUMNS)), ""))
            for row in rows
        )
    answers = [
        final_answer(row["response"], config.answer_format, gold=gold_answer(row["gold"])) for row in rows
    ]
    return {
        "answer_format": config.answer_format,
        "rows": len(rows),
        "correct": sum(verdict.success for verdict in verdicts),
        "no_answer": [number for number, answer in enumerate(answers, 1) if answer is None],
        "unusable_gold": [number for number, fit in enumerate(usable, 1) if not fit],
        "lenient_gold": [number for number, row in enumerate(rows, 1) if row["gold"] in lenient],
        "killed": [number for number, verdict in enumerate(verdicts, 1) if verdict.killed],
        "verdicts": [verdict.success for verdict in verdicts],
        "answers": answers,
    }


def _summary(report: dict[str, Any]) -> str:
    correct, rows = report["correct"], report["rows"]
    lines = [
        f"{correct:,} of {rows:,} correct ({correct / rows:.1%}), answer format {report['answer_format']}"
    ]
    for key, remark in REMARKS.items():
        if numbers := report[key]:
            listed = ", ".join(map(str, numbers[:ROWS_LISTED])) + (", ..." if numbers[ROWS_LISTED:] else "")
            lines.append(f"{remark}: {len(numbers):,} (row{'s' if numbers[1:] else ''} {listed})")
    return "\n".join(lines)
