"""Every finished run, a CSV row each. A study that is truncated goes on from here."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.study.plan import Trial


class Inputs(NamedTuple):
    """What a run really had, as the run itself tells it."""

    prompts: int
    data: str  # a digest of the training prompts
    settings: str  # a digest of its config


@dataclass(frozen=True)
class Outcome:
    accuracy: float  # this and the next are in percent
    pass_at_16: float
    entropy: float  # nats a token
    response_tokens: float
    generated_tokens: int
    learner_tokens: int  # through a forward and a backward pass
    feature_tokens: int  # through a forward pass
    alarms: int = -1  # how often reuse was found to break the run; −1 if nothing watched it
    prompts: int = 0  # this and the next two are its Inputs
    data: str = ""
    settings: str = ""


def outcome_of(
    scores: Mapping[str, float],
    steps: Sequence[Mapping[str, Any]],
    costs: Mapping[str, float],
    inputs: Inputs,
) -> Outcome:
    spent = [0, *(step["rollouts_used"] for step in steps)]
    generated = sum(
        step["response_tokens_mean"] * (after - before)
        for step, before, after in zip(steps, spent, spent[1:], strict=False)
    )
    measured: dict[str, Any] = {**scores, **inputs._asdict()}
    return Outcome(
        **measured,
        generated_tokens=round(generated),
        learner_tokens=sum(step["forward_tokens"] for step in steps),
        feature_tokens=int(costs.get("feature_tokens", 0)),
        alarms=steps[-1].get("reuse_alarms", -1),
    )


def read_ledger(path: Path) -> dict[Trial, Outcome]:
    """Only the runs that had the settings which their task and arm have today."""
    if not path.exists():
        return {}
    with path.open(newline="") as file:
        reader = csv.DictReader(file)
        if "settings" not in (reader.fieldnames or ["settings"]):
            raise ValueError(
                f"{path} does not say what its runs ran on. Move it away, or give another --output."
            )
        rows = [(parse_row(Trial, row), parse_row(Outcome, row)) for row in reader]
    return {trial: outcome for trial, outcome in rows if outcome.settings == trial.settings}


def record(path: Path, rows: Iterable[tuple[Trial, Outcome]]) -> None:
    with path.open("a", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        if not file.tell():
            writer.writerow(field.name for kind in (Trial, Outcome) for field in fields(kind))
        for trial, outcome in rows:
            if outcome.settings != trial.settings:
                raise RuntimeError(f"{trial} ran with other settings than it names")
            writer.writerow(astuple(trial) + astuple(outcome))


def parse_row(kind: Any, row: Mapping[str, str]) -> Any:
    return kind(*(field.type(row[field.name]) for field in fields(kind)))  # type: ignore[operator]
