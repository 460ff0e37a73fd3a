"""Every finished run, a CSV row each. A study that is cut off goes on from here."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

from benchmarks.study.plan import Trial


@dataclass(frozen=True)
class Outcome:
    accuracy: float  # this and the next are in percent
    pass_at_16: float
    entropy: float  # nats a token
    response_tokens: float
    generated_tokens: int
    learner_tokens: int  # through a forward and a backward pass
    feature_tokens: int  # through a forward pass
    minutes: float = 0.0  # of its steps, in a run through cero-train


def count_tokens(steps: Sequence[Mapping[str, Any]], costs: Mapping[str, float]) -> tuple[int, int, int]:
    spent = [0, *(step["rollouts_used"] for step in steps)]
    generated = sum(
        step["response_tokens_mean"] * (after - before)
        for step, before, after in zip(steps, spent, spent[1:], strict=False)
    )
    return (
        round(generated),
        sum(step["forward_tokens"] for step in steps),
        int(costs.get("feature_tokens", 0)),
    )


def read_ledger(path: Path) -> dict[Trial, Outcome]:
    if not path.exists():
        return {}
    with path.open(newline="") as file:
        return {_parse(Trial, row): _parse(Outcome, row) for row in csv.DictReader(file)}


def record(path: Path, rows: Iterable[tuple[Trial, Outcome]]) -> None:
    with path.open("a", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        if not file.tell():
            writer.writerow(field.name for kind in (Trial, Outcome) for field in fields(kind))
        writer.writerows(astuple(trial) + astuple(outcome) for trial, outcome in rows)


def _parse(kind: Any, row: Mapping[str, str]) -> Any:
    return kind(*(field.type(row[field.name]) for field in fields(kind)))  # type: ignore[operator]
