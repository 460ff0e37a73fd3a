"""What a run tells wandb, TensorBoard and MLflow. Each entry is a row of one of its journals."""

import logging
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

from cero.credentials.scrubbing import scrubbed, scrubbed_values
from cero.evaluation.scores import REWARD
from cero.records import accuracy

STEP, SFT_STEP, SFT = "step", "sft_step", "sft_"
Row = Mapping[str, Any]
logger = logging.getLogger("cero")


@dataclass(frozen=True)
class Entry:
    axis: str  # STEP, or SFT_STEP for SFT, whose names all begin with SFT
    place: int
    values: Row
    samples: Sequence[Row] = ()
    context: Row = field(default_factory=dict)  # values of another entry, against which these may be drawn

    @property
    def numbers(self) -> dict[str, float]:
        """Without the axis, and without what was not measured."""
        return {
            name: float(value)
            for name, value in self.values.items()
            if name != self.axis and isinstance(value, int | float)
        }


class Dashboard(Protocol):
    """None of these may raise, or wait long for a server."""

    def begin(self, history: Sequence[Entry]) -> None:
        """Once at each start, with all that the checkpoint knows. Whatever came after it is about to happen again."""

    def add(self, entry: Entry) -> None: ...

    def close(self, *, failed: bool) -> None: ...


def of_step(metrics: Row, samples: Sequence[Row] = ()) -> Entry:
    return Entry(STEP, metrics[STEP], metrics, scrubbed_values(samples))


def of_sft(row: Row) -> Entry:
    values = {name if name.startswith(SFT) else SFT + name: value for name, value in row.items()}
    return Entry(SFT_STEP, row[SFT_STEP], values)


def of_evaluation(row: Row) -> Entry:
    spent = {"rollouts_used": row["rollouts_used"]}
    return Entry(STEP, row[STEP], evaluation_values(row), context=spent)


def of_first_evaluation(scores: Row) -> Entry:
    """The one before SFT."""
    return of_sft({SFT_STEP: 0, **evaluation_values(scores)})


def evaluation_means(scores: Row) -> dict[str, float]:
    average = scores["average"]
    rewards = {measure: score["value"] for measure, score in average.items() if measure.startswith(REWARD)}
    return {"accuracy": accuracy(average)["value"]} | rewards


def evaluation_values(scores: Row) -> dict[str, float]:
    values = evaluation_means(scores)
    values |= {f"{name}/{m}": e["value"] for name, row in scores["sets"].items() for m, e in row.items()}
    for task, own in scores.get("tasks", {}).items():
        values |= {f"{task}/{measure}": value for measure, value in evaluation_means(own).items()}
    for name, counts in scores.get("counts", {}).items():
        values |= {
            f"{name}/{kind}": counts[kind] for kind in ("failed", "truncated", "killed") if kind in counts
        }
    return {f"eval/{key}": value for key, value in values.items()}


@contextmanager
def warn_if(failure: str, consequence: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:  # noqa: BLE001 - wandb even exits, if its own process has failed
        logger.warning("%s (%s). %s", failure, cause_of(error), consequence)


def cause_of(error: BaseException) -> str:
    return textwrap.shorten(scrubbed(str(error)), 300) or type(error).__name__
