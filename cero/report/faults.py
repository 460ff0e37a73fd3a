"""What went wrong in a run's episodes and evaluations, in totals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cero.report.runs import Run
from cero.report.series import Series


@dataclass(frozen=True)
class ToolTotal:
    name: str
    calls: int
    error_ratio: float


@dataclass(frozen=True)
class Faults:
    """Over all of a series' seeds."""

    tool_error_ratio: float
    tools: list[ToolTotal]  # those with the most errors first
    failures: int
    rollouts: int
    held_out_failures: int  # in the latest evaluation
    held_out_samples: int
    held_out_cause: str
    held_out_truncated: int
    held_out_kills: int
    incomparable: int  # evaluations that are not shown
    trained_on: list[str]  # the evaluation sets that the training data overlaps

    @property
    def any(self) -> bool:
        held_out = self.held_out_failures or self.held_out_truncated or self.held_out_kills
        return bool(
            self.tool_error_ratio or self.failures or held_out or self.incomparable or self.trained_on
        )


def faults_of(series: Series) -> Faults:
    runs = series.runs
    calls = _joined(runs, "tool_calls_mean") * np.concatenate(
        [np.diff(run.metric("rollouts_used"), prepend=0) for run in runs]
    )
    counts = [each for run in runs for latest in run.evaluations[-1:] for each in latest.counts.values()]
    tools = [_tool_total(runs, name) for name in names_in_metrics(runs, "tool/", "/calls")]
    return Faults(
        tool_error_ratio=float(
            np.nansum(calls * _joined(runs, "tool_error_ratio")) / (np.nansum(calls) or 1)
        ),
        tools=sorted(tools, key=lambda tool: -tool.calls * tool.error_ratio),
        failures=int(np.nansum(_joined(runs, "environment_failures"))),
        rollouts=sum(step["rollouts_used"] for run in runs for step in run.steps[-1:]),
        held_out_failures=sum(each["failed"] for each in counts),
        held_out_samples=sum(each["samples"] for each in counts),
        held_out_cause=next((each["first_failure"] for each in counts if each["failed"]), ""),
        held_out_truncated=sum(each.get("truncated", 0) for each in counts),
        held_out_kills=sum(each.get("killed", 0) for each in counts),
        incomparable=sum(run.incomparable for run in runs),
        trained_on=sorted({name for run in runs for name, found in run.overlap.items() if found["kept"]}),
    )


def names_in_metrics(runs: Iterable[Run], prefix: str, suffix: str = "") -> list[str]:
    keys = {key for run in runs for step in run.steps for key in step if key.startswith(prefix)}
    return sorted(key.removeprefix(prefix).removesuffix(suffix) for key in keys if key.endswith(suffix))


def _tool_total(runs: Sequence[Run], name: str) -> ToolTotal:
    calls, ratios = (_joined(runs, f"tool/{name}/{metric}") for metric in ("calls", "error_ratio"))
    return ToolTotal(name, int(np.nansum(calls)), float(np.nansum(calls * ratios) / np.nansum(calls)))


def _joined(runs: Sequence[Run], metric: str) -> np.ndarray:
    return np.concatenate([run.metric(metric) for run in runs])
