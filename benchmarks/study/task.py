"""The study's pools of additions. The tiny model drops carries, and has never seen four digits."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from cero.models.arithmetic import additions
from cero.records import Problem
from cero.runtime.run_folder import RunFolder, json_lines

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


def ragged(carried: int) -> Kind:
    """A three-digit number and a shorter one."""
    return (
        999,
        lambda left, right: min(left, right) < 100 <= max(left, right) and carries(left, right) == carried,
    )


@dataclass(frozen=True)
class Pool:
    name: str
    size: int
    mix: Mapping[Kind, float]
    held_out_size: int = HELD_OUT_SIZE
    bare: bool = False  # "1 + 2", and not "What is 1 + 2?"

    def write(self, root: Path) -> tuple[Path, Path]:
        """The training file and the held-out one. No pair of operands is in both."""
        folder = RunFolder(root / self.name)
        for name, size, held_out in (("train", self.size, False), ("held_out", self.held_out_size, True)):
            if not (folder / f"{name}.jsonl").exists():
                problems = [
                    problem
                    for kind, share in self.mix.items()
                    for problem in _draw(kind, round(share * size), held_out)
                ]
                texts = (
                    problem.text.strip("What is?") if self.bare else problem.text for problem in problems
                )
                rows = ({"problem": text, "answer": p.gold} for text, p in zip(texts, problems, strict=True))
                folder.write(f"{name}.jsonl", json_lines(rows))
        return folder / "train.jsonl", folder / "held_out.jsonl"


HARD = Pool(
    "hard",
    4000,
    {sums(999, 0): 0.25, sums(99, 1): 0.20, sums(999, 1): 0.07, sums(999, 2): 0.03, sums(9999): 0.45},
)
EASY = Pool(
    "easy",
    400,
    {sums(999, 0): 0.17, sums(99, 1): 0.56, sums(999, 1): 0.12, sums(999, 2): 0.05, sums(9999): 0.10},
)
# Held back from the rule's design. What can be learned here is mostly what is rare in the other two,
# and looks much like what is mastered.
THIRD = Pool(
    "third",
    1500,
    {
        sums(99, 0): 0.20,
        ragged(0): 0.15,
        ragged(1): 0.20,
        ragged(2): 0.10,
        sums(999, 2): 0.15,
        sums(99_999): 0.20,
    },
)


SMOLLM2 = Pool(
    "smollm2",
    300,
    {
        (99, lambda left, right: min(left, right) == 0 and max(left, right) > 30): 0.15,
        sums(9): 0.20,
        (30, lambda left, right: min(left, right) < 10 <= max(left, right)): 0.25,
        (99, lambda left, right: min(left, right) > 30): 0.15,
        sums(999, 1): 0.25,
    },
    held_out_size=80,
    bare=True,
)


def _draw(kind: Kind, size: int, held_out: bool) -> list[Problem]:
    largest, belongs = kind
    stream = additions([largest], seed=7, held_out=held_out)
    drawn: dict[str, Problem] = {}
    while len(drawn) < size:
        problem = next(stream)
        if belongs(*map(int, re.findall(r"\d+", problem.text))):
            drawn[problem.id] = problem
    return list(drawn.values())
