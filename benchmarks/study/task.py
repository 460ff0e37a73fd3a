"""The study's pool of additions. The tiny model drops carries, and has never seen four digits."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from cero.builtin_tasks.arithmetic import additions
from cero.records import Problem
from cero.runs.folder import RunFolder, json_lines

HELD_OUT_SIZE = 500
Kind = tuple[int, Callable[[int, int], bool]]  # the largest operand, and which pairs of operands belong


def carries(left: int, right: int) -> int:
    """Carries into a column that holds a digit of its own, which are those that the model can drop."""
    bases = (10**place for place in range(1, len(str(max(left, right)))))
    return sum(left % base + right % base >= base for base in bases)


def sums(largest: int, carried: int | None = None) -> Kind:
    """Sums whose larger operand has as many digits as `largest`, with this many carries or with any."""
    return (
        largest,
        lambda left, right: max(left, right) > largest // 10 and carried in (None, carries(left, right)),
    )


@dataclass(frozen=True)
class Pool:
    name: str
    size: int
    mix: Mapping[Kind, float]
    held_out_size: int = HELD_OUT_SIZE

    def write(self, root: Path) -> tuple[Path, Path]:
        """The training file and the held-out one. No pair of operands is in both."""
        folder = RunFolder(root / self.name)
        for name, size, held_out in (("train", self.size, False), ("held_out", self.held_out_size, True)):
            problems = [
                problem
                for kind, share in self.mix.items()
                for problem in _draw(kind, round(share * size), held_out)
            ]
            rows = ({"problem": problem.text, "answer": problem.gold} for problem in problems)
            folder.write(f"{name}.jsonl", json_lines(rows))
        return self.files(root)

    def files(self, root: Path) -> tuple[Path, Path]:
        return root / self.name / "train.jsonl", root / self.name / "held_out.jsonl"


HARD = Pool(
    "hard",
    4000,
    {sums(999, 0): 0.25, sums(99, 1): 0.20, sums(999, 1): 0.07, sums(999, 2): 0.03, sums(9999): 0.45},
)


@cache
def _draw(kind: Kind, size: int, held_out: bool) -> list[Problem]:
    largest, belongs = kind
    stream = additions([largest], seed=7, held_out=held_out)
    drawn: dict[str, Problem] = {}
    while len(drawn) < size:
        problem = next(stream)
        if belongs(*map(int, re.findall(r"\d+", problem.text))):
            drawn[problem.id] = problem
    return list(drawn.values())
