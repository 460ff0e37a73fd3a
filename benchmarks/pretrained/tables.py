"""The tables of docs/study.md for the pretrained models, with a column for each task."""

from collections.abc import Mapping

from benchmarks.pretrained.plan import GRPO, NAMES, REUSE
from benchmarks.pretrained.results import Arm, common_accuracy
from benchmarks.study.markdown import table

ByTask = Mapping[str, Mapping[str, Arm]]


def savings_table(by_task: ByTask) -> str:
    columns = [_savings(arms[GRPO], arms[REUSE]) for arms in by_task.values()]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    return table(["", *(f"`{task}`" for task in by_task)], rows)


def seeds_table(by_task: ByTask) -> str:
    """Each seed's accuracy where the runs with reuse end, and where GRPO's do."""
    rows = []
    for task, arms in by_task.items():
        for rollouts in (arms[REUSE].mean("rollouts")[-1], arms[GRPO].mean("rollouts")[-1]):
            cells = [_accuracies(arms[method], rollouts) for method in NAMES]
            rows.append([f"`{task}`", f"{rollouts:,.0f}", *cells])
    return table(["Task", "Rollouts", *NAMES.values()], rows)


def _savings(grpo: Arm, reuse: Arm) -> dict[str, str]:
    accuracy = common_accuracy(grpo, reuse)

    def both(measure: str) -> tuple[float, float]:
        return grpo.on_reaching(accuracy, measure), reuse.on_reaching(accuracy, measure)

    grpo_rollouts, reuse_rollouts = both("rollouts")
    return {
        "Accuracy at the start": f"{grpo.mean('accuracy')[0]:.0f}%",
        "GRPO's best learning rate": f"{grpo.trial.lr:g}",
        "Accuracy compared at": f"{accuracy:.0f}%",
        "Rollouts": f"{grpo_rollouts:,.0f} / {reuse_rollouts:,.0f}",
        "**Saving**": f"**{grpo_rollouts / reuse_rollouts:.1f}×**",
        "pass@4": "{:.0f}% / {:.0f}%".format(*both("passing")),
        "Tokens in the learner": "{:,.0f} / {:,.0f}".format(*both("learner_tokens")),
    }


def _accuracies(arm: Arm, rollouts: float) -> str:
    if rollouts > arm.mean("rollouts")[-1]:
        return ""
    return ", ".join(f"{accuracy:.0f}" for accuracy in arm.accuracies_at(rollouts))
