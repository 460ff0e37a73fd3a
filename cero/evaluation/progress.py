"""Comparing a run's evaluations, which are the rows of eval.jsonl."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cero.evaluation.conditions import comparable
from cero.evaluation.scores import PART, REWARD, Headline, repeats_accuracy
from cero.records import accuracy

Row = Mapping[str, Any]
COUNTS = {
    "eval_samples": "samples",
    "eval_failures": "failed",
    "eval_truncated": "truncated",
    "eval_kills": "killed",
}
FIGURES = ("accuracy", "reward", "reward_parts", *COUNTS)
LOSSES = {
    "eval_failures": "Held-out episodes that failed, and count as wrong",
    "eval_truncated": "Held-out responses that were truncated",
    "eval_kills": "Held-out responses whose grading was killed",
}


def run_headline(rows: Sequence[Row]) -> Headline:
    return "reward" if any(row.get("headline") == "reward" for row in rows) else "accuracy"


def of_task(rows: Sequence[Row], task: str) -> list[Row]:
    """As if the run had had no other."""
    return [
        {**row, "tasks": {}, "accuracy": accuracy(own["average"])["value"], **own}
        for row in rows
        if (own := row.get("tasks", {}).get(task))
    ]


def best_steps(rows: Sequence[Row], name: str) -> list[int]:
    """The first of the best steps on a set, on a task, or on `average`.

    There is one for each form that the evaluation has had, and the last is for the latest form.
    """
    if own := of_task(rows, name.partition("/")[0]):
        rows, name = own, name if "/" in name else "average"
    sets = None if name == "average" else [name]
    leaders: list[Row] = []
    for count, row in enumerate(rows, 1):
        if sets and name not in row["sets"]:
            continue
        rival = next((leader for leader in leaders if comparable(leader, row, sets)), None)
        if rival is not None:
            leaders.remove(rival)
            # Under the headline as it was then, since a step that once lost has no checkpoint left.
            headline = run_headline(rows[:count])
            if _merit(row, name, headline) <= _merit(rival, name, headline):
                row = rival
        leaders.append(row)
    return [leader["step"] for leader in leaders]


def before_and_after(rows: Sequence[Row], last_step: int, start: Row | None = None) -> dict[str, Any]:
    """The summary's entries. `start` is the model before SFT.

    One that was not measured is None, and so is one that was measured otherwise than the latest.
    """
    first, last = start or _at_step(rows, 0), _at_step(rows, last_step)
    changed = bool(first and last and not comparable(first, last))
    ends = {"before": _figures(None if changed else first), "after": _figures(last)}
    tasks = {
        task: before_and_after(of_task(rows, task), last_step, *of_task([start or {}], task))
        for task in sorted({task for row in rows for task in row.get("tasks", ())})
    }
    return {
        "headline": run_headline(rows),
        **{f"{name}_{end}": figures.get(name) for name in FIGURES for end, figures in ends.items()},
        **({"eval_changed": True} if changed else {}),
        **({"tasks": tasks} if tasks else {}),
    }


def after_a_stage(rows: Sequence[Row], step: int, stage: str) -> dict[str, float | None]:
    row = _at_step(rows, step)
    figures = _figures(row if row and comparable(row, rows[-1]) else None)
    return {f"{name}_after_{stage}": figures.get(name) for name in ("accuracy", "reward")}


def describe_progress(summary: Row) -> Iterator[str]:
    """The closing lines of a run, with the figure that says most first."""
    shares, rewards, parts = (
        (summary.get(f"{name}_before"), summary.get(f"{name}_after"))
        for name in ("accuracy", "reward", "reward_parts")
    )
    if summary.get("sft_loss_after") is not None:
        yield "Loss on held-out SFT examples: {sft_loss_before:.3f} before, {sft_loss_after:.3f} after.".format(
            **summary
        )
    if "tasks" in summary:  # whose average says little
        yield from (
            f"{task}: {line}" for task, own in summary["tasks"].items() for line in describe_progress(own)
        )
        return
    if summary.get("eval_changed"):
        name, form = ("reward", ".3f") if summary["headline"] == "reward" else ("accuracy", ".1%")
        yield f"Held-out {name}: {_course(summary, name, form)}."
        yield "The evaluation's sets, sampling or reward changed during the run, so the first score is not comparable."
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
    for name, label in LOSSES.items():
        counts = {end: summary.get(f"{name}_{end}") for end in ("before", "after")}
        if any(counts.values()):
            shown = [
                f"{count:,} of {summary[f'eval_samples_{end}']:,} {end}"
                for end, count in counts.items()
                if count is not None
            ]
            yield f"{label}: {', '.join(shown)}."


def _course(summary: Row, name: str, form: str) -> str:
    between = {"after_sft": "after SFT", "after_teacher": "after the teacher"} if summary.get("steps") else {}
    points = {"before": "before", **between, "after": "after"}
    values = {label: summary.get(f"{name}_{key}") for key, label in points.items()}
    return ", ".join(f"{value:{form}} {label}" for label, value in values.items() if value is not None)


def _at_step(rows: Sequence[Row], step: int) -> Row | None:
    return next((row for row in reversed(rows) if row["step"] == step), None)


def _merit(row: Row, name: str, headline: Headline) -> tuple[float, float]:
    """The other measure breaks a tie, which rounding errors must not."""
    measures = row["average"] if name == "average" else row["sets"][name]
    share = accuracy(measures)["value"]
    reward = round(measures[REWARD]["value"], 9) if REWARD in measures else -math.inf
    return (reward, share) if headline == "reward" else (share, reward)


def _figures(row: Row | None) -> dict[str, Any]:
    if row is None:
        return {}
    figures, average = {"accuracy": row["accuracy"]}, row["average"]
    if REWARD in average:
        figures["reward"] = average[REWARD]["value"]
        figures["reward_parts"] = {
            m.removeprefix(PART): e["value"] for m, e in average.items() if m.startswith(PART)
        }
    for figure, kind in COUNTS.items():
        if counts := [each[kind] for each in row.get("counts", {}).values() if kind in each]:
            figures[figure] = sum(counts)
    return figures
