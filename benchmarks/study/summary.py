"""The table of docs/study.md for the two-layer models, with a column for each task."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.study import plan
from benchmarks.study.ledger import Outcome
from benchmarks.study.markdown import table
from benchmarks.study.plan import AUTO, EPOCHS, GRPO, RECIPE, SHORT_BUDGET
from benchmarks.study.results import passing_lead, saving, train_arm, work_ratio
from benchmarks.study.search import Run, tuned_trial

RULES = {
    GRPO: "GRPO",
    "cero": "`cero`",
    "cero_8": "`cero`, groups of 8",
    "cero_static": "`cero` without ageing",
    "cero_rounds": "`cero_rounds`",
}
REUSE = {GRPO: "GRPO", AUTO: "`reuse.auto=true`"}
CONTROLS = {"grpo_reuse": "GRPO with `reuse.updates=4`", "winners_reuse": "Successes alone, with reuse"}
Cell = Callable[[str, str, Run], str]  # from a task and a row


def summary_table(run: Run, tasks: Iterable[str] = plan.TASKS) -> str:
    columns = list(tasks)

    def heading(text: str) -> list[str]:
        return [f"**{text}**", *[""] * len(columns)]

    def line(label: str, cell: Cell, row: str) -> list[str]:
        return [label, *(cell(task, row, run) for task in columns)]

    rows = [
        heading(f"{SHORT_BUDGET:,} rollouts"),
        line(REUSE[GRPO], _first_budget, GRPO),
        *(line(name, _control, row) for row, name in CONTROLS.items()),
        line(REUSE[AUTO], _first_budget, AUTO),
        line("Its saving, work, pass@16", _against_grpo, AUTO),
        line("The same for `cero_learned` with reuse", _against_grpo, RECIPE),
        heading(f"{plan.LONG_BUDGET:,} rollouts"),
        *(line(name, _long, row) for row, name in REUSE.items()),
        heading("Six epochs"),
        *(line(name, _epochs, row + EPOCHS) for row, name in RULES.items()),
    ]
    return table(["Method", *(f"`{task}`" for task in columns)], rows)


def _first_budget(task: str, row: str, run: Run) -> str:
    return _scores(train_arm(task, row, run).outcomes[0])


def _control(task: str, row: str, run: Run) -> str:
    return _first_budget(task, row, run) if task in plan.CONTROLLED_TASKS else ""


def _epochs(task: str, row: str, run: Run) -> str:
    return _first_budget(task, row, run) if row in plan.epoch_rows(task) else ""


def _long(task: str, row: str, run: Run) -> str:
    if task not in plan.LONG_TASKS:
        return ""
    trial = replace(tuned_trial(task, row, run), budget=plan.LONG_BUDGET)
    return _scores([run(replace(trial, seed=seed)) for seed in plan.LONG_SEEDS])


def _against_grpo(task: str, row: str, run: Run) -> str:
    theirs, ours = train_arm(task, GRPO, run), train_arm(task, row, run)
    ratio = saving(theirs, ours)
    bound = "≥" if ratio > 0.999 * theirs.budgets[-1] / SHORT_BUDGET else ""  # GRPO never got as far
    return f"{bound}{ratio:.1f}×, {work_ratio(theirs, ours):.0f}×, {passing_lead(theirs, ours):+.1f}"


def _scores(outcomes: Sequence[Outcome]) -> str:
    measures = np.array([(outcome.accuracy, outcome.pass_at_16) for outcome in outcomes]).T
    return " / ".join(f"{each.mean():.1f}±{each.std(ddof=1) / len(each) ** 0.5:.1f}" for each in measures)
