"""The study's tables, in Markdown. A row whose runs are not all in the ledger is left out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from benchmarks.study import plan
from benchmarks.study.ledger import Outcome
from benchmarks.study.plan import AUTO, GRPO, GRPO_ROWS, RECIPE, Trial
from benchmarks.study.results import (
    Arm,
    break_even,
    cost_ratios,
    equal_budgets,
    finished_arms,
    passing_lead,
    saving,
)
from benchmarks.study.search import Lookup, NotRunError, insisting

PASSING_SLACK = 1.0  # points of pass@16 that a saving may cost
ByTask = Mapping[str, Mapping[str, Arm]]


def all_tables(tasks: Iterable[str], lookup: Lookup) -> str:
    by_task = {task: finished_arms(task, lookup) for task in tasks}
    by_epochs = {
        task: finished_arms(task, lookup, rows) for task in by_task if (rows := plan.epoch_rows(task))
    }
    parts = {
        "Savings": savings_table(by_task),
        **{f"On `{task}`": accuracy_table(arms) for task, arms in by_task.items()},
        **{f"Many epochs on `{task}`": accuracy_table(arms) for task, arms in by_epochs.items()},
        "Through `cero-train`": runs_table(_confirmed(by_task, by_epochs), lookup),
        "By the clock": clock_table(by_task.get(plan.TIMED_TASK, {}), lookup),
        "Long runs": runs_table(_long(by_task), lookup),
        "Alarms of the guard on reuse": alarms_table(_guarded(by_task), lookup),
    }
    return "".join(f"\n### {title}\n\n{text}\n" for title, text in parts.items() if text)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = ("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))
    return "\n".join(lines) if rows else ""


def cell(outcomes: Sequence[Outcome]) -> str:
    """Accuracy and pass@16 with their standard errors, and entropy."""
    accuracy, passing, entropy = np.array([(o.accuracy, o.pass_at_16, o.entropy) for o in outcomes]).T
    return f"{with_error(accuracy)} / {with_error(passing)} / {entropy.mean():.2f}"


def with_error(values: np.ndarray) -> str:
    error = f"±{values.std(ddof=1) / len(values) ** 0.5:.1f}" if len(values) > 1 else ""
    return f"{values.mean():.1f}{error}"


def bounded(ratio: float, baseline: Arm, arm: Arm) -> str:
    """A ratio at the edge of the budgets' range is only a bound."""
    most, least = baseline.budgets[-1] / arm.budgets[0], baseline.budgets[0] / arm.budgets[-1]
    return ("≥" if ratio > 0.999 * most else "≤" if ratio < 1.001 * least else "") + f"{ratio:.1f}"


def saving_text(baseline: Arm, arm: Arm) -> str:
    value, low, high = (bounded(ratio, baseline, arm) for ratio in saving(baseline, arm))
    return f"{value}× [{low}, {high}]"


def accuracy_table(arms: Mapping[str, Arm]) -> str:
    budgets = sorted({budget for arm in arms.values() for budget in arm.budgets})
    rows = [
        [f"`{arm.trial.arm}`", f"{arm.trial.lr:g}"]
        + [
            cell(arm.outcomes[arm.budgets.index(budget)]) if budget in arm.budgets else ""
            for budget in budgets
        ]
        for arm in arms.values()
    ]
    return table(["Arm", "Rate", *(f"{budget:,}" for budget in budgets)], rows)


def savings_table(by_task: ByTask) -> str:
    rows = []
    for task, arms in by_task.items():
        for rival in _rivals(arms) if RECIPE in arms else ():
            lead, (generation, learner) = passing_lead(rival, arms[RECIPE]), cost_ratios(rival, arms[RECIPE])
            share = break_even(generation, learner)
            rows.append(
                [
                    task,
                    f"`{rival.trial.arm}`",
                    saving_text(rival, arms[RECIPE]),
                    f"{lead:+.2f}, so not at equal quality" if lead < -PASSING_SLACK else f"{lead:+.2f}",
                    f"{learner:.1f}×",
                    "never" if share is None else f"{share:.0%}" if share else "always",
                ]
            )
    return table(
        ["Task", "Against", "The recipe's saving", "Its pass@16", "Its learner's work", "Pays above"], rows
    )


def runs_table(rows: Iterable[Sequence[Trial]], lookup: Lookup) -> str:
    lines = []
    for first, *others in rows:
        with suppress(NotRunError):
            outcomes = [insisting(lookup)(trial) for trial in (first, *others)]
            lines.append([first.task, f"`{first.arm}`", f"{first.budget:,}", len(outcomes), cell(outcomes)])
    return table(["Task", "Arm", "Rollouts", "Seeds", "Accuracy / pass@16 / entropy"], lines)


def alarms_table(trials: Iterable[Trial], lookup: Lookup) -> str:
    lines = [
        [t.task, f"`{t.arm}`", f"{t.lr:g}", f"{t.budget:,}", t.seed, cell([outcome]), outcome.alarms]
        for t in trials
        if (outcome := lookup(t))
    ]
    return table(["Task", "Arm", "Rate", "Rollouts", "Seed", "Accuracy / pass@16 / entropy", "Alarms"], lines)


def clock_table(arms: Mapping[str, Arm], lookup: Lookup) -> str:
    """One run through cero-train each, at the budgets at which the two reach the same accuracy."""
    pair, lines = [arms[row] for row in (GRPO, RECIPE) if row in arms], []
    for arm, needed in zip(pair, equal_budgets(pair[0], pair[1]), strict=True) if len(pair) == 2 else ():
        trial = replace(
            arm.trial, budget=int(round(needed, -2)), seed=plan.CONFIRMED_SEEDS[0], engine=plan.COMMAND
        )
        if outcome := lookup(trial):
            lines.append(
                [trial.task, f"`{trial.arm}`", f"{trial.budget:,}", cell([outcome]), f"{outcome.minutes:.1f}"]
            )
    return table(["Task", "Arm", "Rollouts", "Accuracy / pass@16 / entropy", "Minutes"], lines)


def _rivals(arms: Mapping[str, Arm]) -> list[Arm]:
    """Plain GRPO, the best GRPO of any kind, and the best control of any kind, each once."""
    kinds = ([GRPO], GRPO_ROWS, [row for row in arms if row not in (RECIPE, AUTO)])
    best = (
        min((r for r in rows if r in arms), key=lambda r: saving(arms[r], arms[RECIPE])[0], default=None)
        for rows in kinds
    )
    return [arms[row] for row in dict.fromkeys(best) if row]


def _confirmed(by_task: ByTask, by_epochs: ByTask) -> Iterator[list[Trial]]:
    """GRPO's largest budget, and the two of the recipe's between which it reaches that accuracy."""
    arms = by_task.get(plan.CONFIRMED_TASK, {})
    for row, places in ((GRPO, slice(2, 3)), (RECIPE, slice(0, 2))):
        for budget in arms[row].budgets[places] if row in arms else ():
            trial = replace(arms[row].trial, budget=budget, engine=plan.COMMAND)
            yield [replace(trial, seed=seed) for seed in plan.CONFIRMED_SEEDS]
    for arm in (arms.get(AUTO), by_epochs.get(plan.CONFIRMED_TASK, {}).get("cero" + plan.EPOCHS)):
        if arm:
            yield [replace(arm.trial, seed=plan.CONFIRMED_SEEDS[0], engine=plan.COMMAND)]


def _guarded(by_task: ByTask) -> Iterator[Trial]:
    """Reuse at rates that are known to be sound, and on coins at one that is not."""
    for task, arms in by_task.items():
        if RECIPE in arms:
            rate = plan.STEADY if task == "coins" else arms[RECIPE].trial.lr
            yield Trial(task, RECIPE, rate, 4000, plan.CONFIRMED_SEEDS[0])
    if "coins" in by_task:
        for arm in (RECIPE, "grpo_16_auto"):
            yield from (Trial("coins", arm, plan.TOO_HIGH, 4000, seed) for seed in plan.CONFIRMED_SEEDS)


def long_trials(arm: Arm) -> list[Trial]:
    return [replace(arm.trial, budget=plan.LONG_BUDGET, seed=seed) for seed in plan.LONG_SEEDS]


def _long(by_task: ByTask) -> Iterator[list[Trial]]:
    """Ten times each arm's largest budget. GRPO also gets the others', to be compared at equal rollouts."""
    for arms in (by_task[task] for task in plan.LONG_TASKS if task in by_task):
        for row in (row for row in plan.MAIN_ROWS if row in arms):
            for budget in arms[row].budgets[-2 if row == GRPO else -1 :]:
                yield [replace(arms[row].trial, budget=plan.LONG_FACTOR * budget)]
    for arms in (by_task[task] for task in plan.FADED_TASKS if task in by_task):
        yield from (long_trials(arms[row]) for row in (GRPO, AUTO) if row in arms)
