"""Comparing a run's evaluations, which are the rows of eval.jsonl. Earlier releases kept no rewards in them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cero.evaluation.scores import PART, REWARD, Headline, accuracy, repeats_accuracy
from cero.records import Estimate

Row = Mapping[str, Any]


def run_headline(rows: Sequence[Row]) -> Headline:
    return "reward" if any(row.get("headline") == "reward" for row in rows) else "accuracy"


def of_task(rows: Sequence[Row], task: str) -> list[Row]:
    """As if the run had had no other."""
    return [
        {"step": row.get("step"), "accuracy": accuracy(own["average"])["value"], **own}
        for row in rows
        if (own := row.get("tasks", {}).get(task))
    ]


def best_of(rows: Sequence[Row], name: str) -> int | None:
    """The first of the best steps on a set, on a task, or on `average`.

    Each evaluation is compared only with the best before it, since a step that once lost has no checkpoint left.
    """
    step, best = None, None
    if own := of_task(rows, name.partition("/")[0]):
        rows, name = own, name if "/" in name else "average"
    for count, row in enumerate(rows, 1):
        measures, headline = (
            row["sets"].get(name, row["average"] if name == "average" else None),
            run_headline(rows[:count]),
        )
        if measures and (best is None or _merit(measures, headline) > _merit(best, headline)):
            step, best = row["step"], measures
    return step


def before_and_after(rows: Sequence[Row], last_step: int, start: Row | None = None) -> dict[str, Any]:
    """The summary's entries. One that was not measured is None. `start` is the model before it imitated."""
    by_step = {row["step"]: _figures(row) for row in rows}
    ends = {"before": _figures(start) if start else by_step.get(0, {}), "after": by_step.get(last_step, {})}
    names = ("accuracy", "reward", "reward_parts", "eval_samples", "eval_failures")
    tasks = {
        task: before_and_after(of_task(rows, task), last_step, *of_task([start or {}], task))
        for task in sorted({task for row in rows for task in row.get("tasks", ())})
    }
    return {
        "headline": run_headline(rows),
        **{f"{name}_{end}": figures.get(name) for name in names for end, figures in ends.items()},
        **({"tasks": tasks} if tasks else {}),
    }


def after_a_stage(rows: Sequence[Row], step: int, stage: str) -> dict[str, float | None]:
    figures = next((_figures(row) for row in rows if row["step"] == step), {})
    return {f"{name}_after_{stage}": figures.get(name) for name in ("accuracy", "reward")}


def describe_progress(summary: Row) -> Iterator[str]:
    """The closing lines of a run, with the figure that says most first."""
    shares, rewards, parts, samples, failures = (
        (summary.get(f"{name}_before"), summary.get(f"{name}_after"))
        for name in ("accuracy", "reward", "reward_parts", "eval_samples", "eval_failures")
    )
    if summary.get("sft_loss_after") is not None:
        yield "Loss on held-out demonstrations: {sft_loss_before:.3f} before, {sft_loss_after:.3f} after.".format(
            **summary
        )
    if "tasks" in summary:  # whose average says little
        yield from (
            f"{task}: {line}" for task, own in summary["tasks"].items() for line in describe_progress(own)
        )
        return
    of_accuracy, of_reward = [], []
    if None not in shares:
        of_accuracy = [f"Held-out accuracy: {_course(summary, 'accuracy', '.1%')}."]
    if None not in rewards:
        of_reward = [f"Held-out reward: {_course(summary, 'reward', '.3f')}."]
        first, last = (each or {} for each in parts)
        of_reward += [
            f"  {n}: {first[n]:.3f} before, {last[n]:.3f} after."
            for n in first
            if n in last and len(first) > 1
        ]
    if of_reward and summary["headline"] == "reward":
        yield from of_reward + of_accuracy * any(shares)
    else:
        yield from of_accuracy
        if of_reward and not all(map(repeats_accuracy, rewards, shares, parts)):
            yield from of_reward
    if any(failures):
        counts = [
            f"{failed:,} of {total:,} {end}"
            for failed, total, end in zip(failures, samples, ("before", "after"), strict=True)
            if total
        ]
        yield f"Held-out episodes that the environment failed in, which are left out: {', '.join(counts)}."


def _course(summary: Row, name: str, form: str) -> str:
    between = (
        {"after_sft": "after the imitation", "after_teacher": "after the teacher"}
        if summary.get("steps")
        else {}
    )
    points = {"before": "before", **between, "after": "after"}
    values = {label: summary.get(f"{name}_{key}") for key, label in points.items()}
    return ", ".join(f"{value:{form}} {label}" for label, value in values.items() if value is not None)


def _merit(measures: Mapping[str, Estimate], headline: Headline) -> tuple[float, float]:
    """The other measure breaks a tie, which rounding errors must not."""
    share = accuracy(measures)["value"]
    reward = round(measures[REWARD]["value"], 9) if REWARD in measures else -math.inf
    return (reward, share) if headline == "reward" else (share, reward)


def _figures(row: Row) -> dict[str, Any]:
    if REWARD not in row["average"]:
        return {"accuracy": row["accuracy"]}
    return {
        "accuracy": row["accuracy"],
        "reward": row["average"][REWARD]["value"],
        "reward_parts": {
            m.removeprefix(PART): e["value"] for m, e in row["average"].items() if m.startswith(PART)
        },
        "eval_samples": sum(counts["samples"] for counts in row["counts"].values()),
        "eval_failures": sum(counts["failed"] for counts in row["counts"].values()),
    }
