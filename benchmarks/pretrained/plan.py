"""Which runs the comparison is made of."""

from dataclasses import dataclass
from pathlib import Path

SEEDS, SEARCH_SEED = (0, 1, 2), 100
FIRST_RATE = 1e-5
BATCH_ROLLOUTS = 32
GRPO, REUSE, CONTROL = "grpo", "reuse", "control"
METHODS = {GRPO: [], REUSE: ["reuse.auto=true"], CONTROL: ["reuse.auto=true", "reuse.updates=0"]}
OTHER_SEEDS = {("reversing", REUSE): (3, 4, 5)}  # the usual ones had a part in the rule's design
NAMES = {GRPO: "GRPO", REUSE: "`reuse.auto=true`", CONTROL: "The same with `reuse.updates=0`"}
TITLES = {
    "reversing": "Reversing digits (135M)",
    "ends": "Last and first digit (135M)",
    "largest": "Largest digit (360M)",
    "calculator": "With a calculator (135M)",
}


@dataclass(frozen=True)
class Schedule:
    rollouts: int
    eval_every: int  # in rollouts


# By task and method. The rule was designed on `sorting`, so that is not among them.
SCHEDULES = {
    "reversing": {GRPO: Schedule(1536, 256), REUSE: Schedule(768, 192)},
    "ends": {GRPO: Schedule(384, 64), REUSE: Schedule(192, 32)},
    "largest": {GRPO: Schedule(768, 192), REUSE: Schedule(256, 64)},
    "calculator": {GRPO: Schedule(384, 64), REUSE: Schedule(192, 32)},
}
# The control is read only where the runs with reuse end.
for _schedules in SCHEDULES.values():
    _schedules[CONTROL] = Schedule(_schedules[REUSE].rollouts, _schedules[REUSE].rollouts)
SEARCHES = {
    "reversing": Schedule(1536, 384),
    "ends": Schedule(1536, 256),
    "largest": Schedule(768, 192),
    "calculator": Schedule(768, 192),
}


@dataclass(frozen=True)
class Trial:
    """One training run."""

    task: str
    method: str
    lr: float
    seed: int

    @property
    def config(self) -> Path:
        return Path(__file__).with_name(f"{self.task}.yaml")

    @property
    def overrides(self) -> list[str]:
        is_search = self.seed == SEARCH_SEED
        schedule = SEARCHES[self.task] if is_search else SCHEDULES[self.task][self.method]
        overrides = [
            *METHODS[self.method],
            f"optimizer.lr={self.lr}",
            f"seed={self.seed}",
            f"allocator.budget={schedule.rollouts}",
            f"eval.every_steps={schedule.eval_every // BATCH_ROLLOUTS}",
        ]
        if is_search:  # a rough curve is enough to choose a learning rate
            overrides += ["eval.samples=1"]
        return overrides
