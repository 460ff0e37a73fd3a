"""The tiny model's task: additions, mixed so that their difficulty is spread as in a real run."""

import re
from pathlib import Path

from cero.models.arithmetic import additions
from cero.records import Problem
from cero.runtime.run_folder import RunFolder, json_lines

TRAIN_SIZE, HELD_OUT_SIZE = 400, 300
# (largest operand, carries or None for any) -> share. The model drops carries, and has never seen four digits.
MIX = {(999, 0): 0.17, (99, 1): 0.56, (999, 1): 0.12, (999, 2): 0.05, (9999, None): 0.10}


def write_task(folder: Path) -> tuple[Path, Path]:
    """The training file and the held-out one. No pair of operands is in both."""
    for name, size, held_out in (("train", TRAIN_SIZE, False), ("held_out", HELD_OUT_SIZE, True)):
        problems = [
            problem
            for (largest, count), share in MIX.items()
            for problem in _draw(largest, count, round(share * size), held_out)
        ]
        rows = ({"problem": problem.text, "answer": problem.gold} for problem in problems)
        RunFolder(folder).write(f"{name}.jsonl", json_lines(rows))
    return folder / "train.jsonl", folder / "held_out.jsonl"


def carries(question: str) -> int:
    """Carries into a column that holds a digit of its own, which are those that the model can drop."""
    left, right = _operands(question)
    bases = (10**place for place in range(1, len(str(max(left, right)))))
    return sum(left % base + right % base >= base for base in bases)


def _draw(largest: int, count: int | None, size: int, held_out: bool) -> list[Problem]:
    stream = additions([largest], seed=7, held_out=held_out)
    drawn: dict[str, Problem] = {}
    while len(drawn) < size:
        problem = next(stream)
        if count in (None, carries(problem.text)) and max(_operands(problem.text)) > largest // 10:
            drawn[problem.id] = problem
    return list(drawn.values())


def _operands(question: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", question)]
