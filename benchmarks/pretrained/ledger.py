"""Every finished run's evaluations, a CSV row each. A comparison that is stopped goes on from here."""

import csv
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path

from benchmarks.pretrained.plan import Trial
from benchmarks.study.ledger import parse_row

PUBLISHED = Path(__file__).parents[2] / "docs/pretrained.csv"


@dataclass(frozen=True)
class Point:
    """An evaluation, and what the run had taken by then."""

    rollouts: int
    accuracy: float  # this and the next are in percent
    passing: float  # pass@k, where k is eval.samples
    learner_tokens: int
    alarms: int


Curve = list[Point]


def read_ledger(path: Path) -> dict[Trial, Curve]:
    curves: dict[Trial, Curve] = {}
    if path.exists():
        for row in csv.DictReader(path.read_text().splitlines()):
            curves.setdefault(parse_row(Trial, row), []).append(parse_row(Point, row))
    return curves


def record(path: Path, trial: Trial, curve: Sequence[Point]) -> None:
    with path.open("a", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        if not file.tell():
            writer.writerow(field.name for field in (*fields(Trial), *fields(Point)))
        writer.writerows(astuple(trial) + astuple(point) for point in curve)
