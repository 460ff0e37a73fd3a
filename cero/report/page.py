"""Putting the page together, and saving it."""

import math
import uuid
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from cero.errors import UserError
from cero.images.names import without_marks
from cero.report.curves import (
    accuracy_curve,
    allocation_curve,
    calibration_curve,
    metric_curve,
    sft_curve,
    spending_curve,
    task_share_curve,
)
from cero.report.faults import faults_of, names_in_metrics
from cero.report.pictures import Pictures
from cero.report.plots import Scale, plot
from cero.report.prompts import extreme_prompts, spoken
from cero.report.runs import read_runs
from cero.report.samples import is_error
from cero.report.series import Series, group_runs
from cero.report.tables import score_tables, seconds_by_phase
from cero.report.transcripts import GROUPS, Selection, select_groups

# How every report begins, by which an earlier one is known.
SIGNATURE = b'<!doctype html>\n<html lang="en" data-generator="cero report">\n'
SPENT = Scale("Rollouts spent", "count", from_zero=True)
PASSES, NATS = Scale("Epochs", "plain", from_zero=True), Scale("Nats a token", "plain", from_zero=True)
MOST_TOOL_PLOTS = 12


def write_report(
    folders: Sequence[Path], output: Path, groups: int = GROUPS, steps: range | None = None
) -> None:
    """Replaces an earlier report, and no other file. It holds the transcripts of about `groups` groups of `steps`."""
    series = group_runs(read_runs(folders))
    selections = [select_groups(one.runs[0], math.ceil(groups / len(series)), steps) for one in series]
    page = SIGNATURE + _render(series, selections).encode(errors="backslashreplace")
    try:
        if output.exists() and not _is_report(output):
            raise UserError(f"{output} exists and is no earlier report. Choose another --output.")
        _replace(output.resolve(), page)
    except OSError as error:
        raise UserError(f"cannot write {output}: {error.strerror}. Choose another --output.") from error


def _render(series: Sequence[Series], selections: Sequence[Selection]) -> str:
    environment = Environment(
        loader=PackageLoader("cero.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pictures = Pictures([run.folder for one in series for run in one.runs])
    environment.globals |= {
        "spoken": spoken,
        "is_error": is_error,
        "pictures": pictures,
        "without_marks": without_marks,
    }
    ratio, reward, price, advantage, skill = (
        partial(metric_curve, metric=metric)
        for metric in ("effective_prompt_ratio", "reward_mean", "price", "advantage_abs_mean", "prior_skill")
    )
    stages = any(run.sft or run.settings.get("teacher.path") for one in series for run in one.runs)
    return environment.get_template("page.html.jinja").render(
        series=series,
        **_held_out_rewards(series),
        **_episodes(series, selections),
        task_plots={
            task: _task_plots([one.of_task(task) for one in series if task in one.runs[0].tasks], task)
            for task in sorted({task for one in series for task in one.runs[0].tasks})
        },
        accuracy_plot=plot(series, accuracy_curve, SPENT, Scale("Held-out accuracy", "share"), "wide"),
        passing_plot=plot(
            series, partial(accuracy_curve, measure="passing"), SPENT, Scale("pass@k", "share"), "wide"
        ),
        **{
            f"{metric}_plot": plot(series, partial(sft_curve, metric=metric), PASSES, NATS)
            for metric in ("sft_loss", "sft_held_out_loss")
        },
        teacher_plot=_metric_plot(series, "teacher_kl", "Nats a token"),
        loss_plot=plot(series, partial(metric_curve, metric="loss"), SPENT, Scale("Loss", "plain")),
        gradient_plot=_metric_plot(series, "grad_norm", "Gradient norm"),
        clip_plot=_metric_plot(series, "clip_fraction", "Clipped tokens", "share"),
        entropy_plot=_metric_plot(series, "entropy", "Nats a token"),
        length_plot=_metric_plot(series, "response_tokens_mean", "Tokens"),
        truncated_plot=_metric_plot(series, "truncated_ratio", "Truncated", "share"),
        part_plots={
            name: plot(
                series, partial(metric_curve, metric=f"reward/{name}"), SPENT, Scale("Mean", "plain"), "small"
            )
            for name in names_in_metrics((run for one in series for run in one.runs), "reward/")
        },
        score_tables=score_tables(series),
        ratio_plot=plot(series, ratio, SPENT, Scale("Effective prompt ratio", "share")),
        reward_plot=plot(series, reward, SPENT, Scale("Mean reward", "plain")),
        advantage_plot=plot(
            series, advantage, SPENT, Scale("Mean absolute advantage", "plain", from_zero=True)
        ),
        calibration_plot=plot(
            series,
            calibration_curve,
            Scale("Predicted pass rate", "share"),
            Scale("Observed pass rate", "share"),
            diagonal=True,
        ),
        skill_plot=plot(series, skill, SPENT, Scale("Variance explained", "share"), ceiling=0),
        spending_plot=plot(
            series, spending_curve, Scale("Step", "count"), Scale("Budget spent", "share"), ceiling=1
        ),
        allocation_plot=plot(
            series,
            allocation_curve,
            Scale("Pass rate", "share", from_zero=True),
            Scale("Rollouts a prompt", "count", from_zero=True),
        ),
        # A plot each, because the rules measure their prices in different units.
        price_plots=[
            (one, svg)
            for one in series
            if (svg := plot([one], price, SPENT, Scale("Price", "plain"), "small"))
        ],
        times=[(one, seconds_by_phase(one, stages)) for one in series],
        examples=[(one, extreme_prompts(one.runs[0])) for one in series],
    )


def _held_out_rewards(series: Sequence[Series], width: str = "wide") -> dict[str, Any]:
    """Left out where they only repeat the accuracy, which in turn is left out where it is 0 and means nothing."""
    evaluations = [each for one in series for run in one.runs for each in run.evaluations]
    leads = any(each.reward_leads for each in evaluations)
    parts = sorted({measure for each in evaluations for measure in each.rewards} - {"reward"})
    differs = any(
        not math.isclose(each.rewards["reward"][1]["value"], each.average["value"], abs_tol=1e-9)
        for each in evaluations
        if each.rewards
    )

    def curves(measure: str, size: str) -> str | None:
        return plot(
            [one.measuring(measure) for one in series],
            accuracy_curve,
            SPENT,
            Scale("Held-out mean", "plain"),
            size,
        )

    return {
        "reward_leads": leads,
        "shows_accuracy": not leads or any(each.average["value"] for each in evaluations),
        "held_out_reward_plot": curves("reward", width) if leads or differs or len(parts) > 1 else None,
        "held_out_part_plots": {
            m.removeprefix("reward/"): curves(m, "small") for m in parts if len(parts) > 1
        },
        "reward_tables": score_tables([one.measuring("reward") for one in series]),
    }


def _task_plots(series: Sequence[Series], task: str) -> dict[str, str | None]:
    held_out = _held_out_rewards(series, "half")
    accuracy = plot(series, accuracy_curve, SPENT, Scale("Held-out accuracy", "share"))
    reward = partial(metric_curve, metric=f"source/{task}/reward_mean")
    share = Scale("Share of the rollouts", "share", from_zero=True)
    return {
        "accuracy": accuracy if held_out["shows_accuracy"] else None,
        "held_out_reward": held_out["held_out_reward_plot"],
        "reward": plot(series, reward, SPENT, Scale("Mean reward", "plain")),
        "share": plot(series, partial(task_share_curve, task=task), SPENT, share),
        "length": _metric_plot(series, f"source/{task}/response_tokens_mean", "Tokens"),
    }


def _episodes(series: Sequence[Series], selections: Sequence[Selection]) -> dict[str, Any]:
    faults = [faults_of(one) for one in series]
    failing = sorted(
        (t for each in faults for t in each.tools if t.error_ratio), key=lambda t: -t.calls * t.error_ratio
    )
    has_calls = any((run.metric("tool_calls_mean") > 0).any() for one in series for run in one.runs)
    return {
        "debugging": list(zip(series, faults, selections, strict=True)),
        "turns_plot": _metric_plot(series, "turns_mean", "Turns an episode"),
        "failures_plot": _metric_plot(series, "environment_failures", "Episodes a step"),
        "calls_plot": has_calls and _metric_plot(series, "tool_calls_mean", "Calls an episode"),
        "errors_plot": has_calls and _metric_plot(series, "tool_error_ratio", "Calls with an error", "share"),
        "tool_plots": {
            name: _metric_plot(series, f"tool/{name}/error_ratio", "Calls with an error", "share", "small")
            for name in list(dict.fromkeys(tool.name for tool in failing))[:MOST_TOOL_PLOTS]
        },
    }


def _metric_plot(
    series: Sequence[Series], metric: str, label: str, unit: str = "plain", size: str = "half"
) -> str | None:
    return plot(series, partial(metric_curve, metric=metric), SPENT, Scale(label, unit, from_zero=True), size)


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial_file = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial_file.write_bytes(content)
        partial_file.replace(path)
    finally:
        partial_file.unlink(missing_ok=True)
