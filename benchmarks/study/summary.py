"""The one table of docs/study.md: a column a task. A cell whose runs are not all in the ledger is empty."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.study import plan
from benchmarks.study.ledger import Outcome
from benchmarks.study.plan import AUTO, EPOCHS, GRPO, RECIPE, SHORT_BUDGET
from benchmarks.study.results import Arm, cost_ratios, passing_lead, saving, train_arm
from benchmarks.study.search import Lookup, NotRunError, insisting
from benchmarks.study.tables import bounded, long_trials, table, with_error

RULES = {
    GRPO: "GRPO",
    "cero": "`cero`",
    "cero_8": "`cero`, groups of 8",
    "cero_static": "`cero` without ageing",
    "cero_rounds": "`cero_rounds`",
}
REUSE = {GRPO: "GRPO", AUTO: "`reuse.auto=true`"}


def summary_table(lookup: Lookup, tasks: Iterable[str] = plan.TASKS) -> str:
    run, columns = insisting(lookup), list(tasks)

    @cache
    def arm(task: str, row: str) -> Arm:
        if row.endswith(EPOCHS) and row not in plan.epoch_rows(task):
            raise NotRunError(row)
        return train_arm(task, row, run)

    def short(task: str, row: str) -> Arm:
        whole = arm(task, row)
        place = whole.budgets.index(SHORT_BUDGET)
        return replace(whole, budgets=[SHORT_BUDGET], outcomes=[whole.outcomes[place]])

    def line(label: str, text: Callable[[str, str], str] | None = None, row: str = "") -> list[str]:
        cells = dict.fromkeys(columns, "")
        for task in columns:
            with suppress(NotRunError):
                cells[task] = text(task, row) if text else ""
        return [label, *cells.values()]

    def against_grpo(task: str, row: str) -> str:
        ours, theirs = short(task, row), arm(task, GRPO)
        ratio, (_, work) = bounded(saving(theirs, ours)[0], theirs, ours), cost_ratios(theirs, ours)
        return f"{ratio}×, {work:.0f}×, {passing_lead(theirs, ours):+.1f}"

    rows = [
        line("**Six epochs**"),
        *(
            line(name, lambda t, r: _scores(arm(t, r).outcomes[0]), row + EPOCHS)
            for row, name in RULES.items()
        ),
        line(f"**{SHORT_BUDGET:,} rollouts**"),
        *(line(name, lambda t, r: _scores(short(t, r).outcomes[0]), row) for row, name in REUSE.items()),
        line("Its saving, work, pass@16", against_grpo, AUTO),
        line("The same for `cero_learned` with reuse", against_grpo, RECIPE),
        line(f"**{plan.LONG_BUDGET:,} rollouts**"),
        *(
            line(name, lambda t, r: _scores([run(trial) for trial in long_trials(arm(t, r))]), row)
            for row, name in REUSE.items()
        ),
    ]
    return table(["Method", *(f"`{task}`" for task in columns)], rows)


def _scores(outcomes: Sequence[Outcome]) -> str:
    return " / ".join(map(with_error, np.array([(o.accuracy, o.pass_at_16) for o in outcomes]).T))
