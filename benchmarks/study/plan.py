"""Which runs the study is made of."""

import hashlib
import json
import re
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path

from benchmarks.study.task import HARD
from cero.config import Config, load_config
from cero.config.loading import config_keys

SEEDS, SEARCH_SEEDS = (0, 1, 2, 3, 4), (100, 101)
# Each task's config, and the rate at which every arm's search begins.
TASKS = {
    "maze": ("maze.yaml", 7.1e-4),
    "countdown": ("countdown.yaml", 7e-4),
    "coins": ("coins.yaml", 5e-4),
    "guess": ("guess.yaml", 5e-4),
    "sums": (str(Path(__file__).with_name("on_sums.yaml")), 5e-4),
}

GROUP_SIZES = (2, 4, 8, 16)
SINGLE = "allocator.name=cero_learned"
EVEN, HARDER = "allocator.learned.sharpness=0", "allocator.learned.hardness=2"
BLIND = f"{SINGLE} {EVEN} allocator.learned.prior=fixed"
SCALED = "loss.baseline=posterior loss.posterior_scale=0.25"
REUSE = "reuse.updates=4"
GRPO, RECIPE, AUTO = "grpo", "recipe", "grpo_auto"
# The rules are compared on a part of each task's prompts, so that a run makes many passes over them.
EPOCHS = "_epochs"
SMALL_POOLS = {"maze": 500, "countdown": 500, "coins": 200, "guess": 200}
RULES = {
    "cero": "allocator.name=cero",
    "cero_8": "allocator.name=cero allocator.rollouts_per_prompt=4 allocator.max_rollouts=8",
    "cero_static": "allocator.name=cero allocator.ageing=false",
    "cero_rounds": "allocator.name=cero_rounds",
}
GRPO_VARIANTS = {"": "", "_reuse": REUSE, "_auto": "reuse.auto=true", EPOCHS: ""}
ARMS = {
    **{
        f"grpo_{size}{name}": f"allocator.name=uniform allocator.group_size={size} {change}"
        for name, change in GRPO_VARIANTS.items()
        for size in GROUP_SIZES
    },
    "winners_reuse": f"{BLIND} loss.posterior_scale=0 {REUSE}",
    RECIPE: f"{SINGLE} {SCALED} {REUSE} {HARDER}",
    **{name + EPOCHS: rule for name, rule in RULES.items()},
}
CONTROLLED_TASKS = ("maze", "countdown", "coins", "sums")  # which also get simpler kinds of reuse
LONG_TASKS, LONG_BUDGET, LONG_SEEDS = ("maze", "countdown"), 160_000, (0, 1, 2)
SHORT_BUDGET = 8000
SLOW_TASKS = ("coins", "guess")  # on their small pools, every search has wider steps
# Outside a digest: what a row of the ledger has in columns of its own, and where the run's files lie.
APART = ("output_dir", "seed", "optimizer.lr", "allocator.budget", "rollout.engine")


def budgets(task: str, arm: str) -> tuple[int, ...]:
    """GRPO goes on for longer, so that a saving can be read from its curve."""
    if arm.endswith(EPOCHS):
        return (8 * 6 * SMALL_POOLS[task],)
    return (SHORT_BUDGET,) if "reuse." in ARMS[arm] else (SHORT_BUDGET, 16_000, 32_000)


def search_budget(task: str, arm: str) -> int:
    spent = budgets(task, arm)
    return spent[len(spent) // 2]


def epoch_rows(task: str) -> list[str]:
    if task not in SMALL_POOLS:
        return []
    return [name + EPOCHS for name in (GRPO, *RULES) if name != "cero_8" or task == "maze"]


def settings_digest(config: Config) -> str:
    """Of all that the config sets, with a file under its bare name."""
    values = {key: (reduce(getattr, key.split("."), config), field.default) for key, field in config_keys()}
    own = {key: value for key, (value, default) in values.items() if value != default and key not in APART}
    text = json.dumps(own, sort_keys=True, default=repr)
    return hashlib.sha256(re.sub(r'"[^"]*/(\w+\.jsonl)"', r'"\1"', text).encode()).hexdigest()[:8]


@dataclass(frozen=True)
class Trial:
    """One training run."""

    task: str
    arm: str
    lr: float
    budget: int
    seed: int

    @property
    def config(self) -> str:
        return TASKS[self.task][0]

    @property
    def settings(self) -> str:
        """Empty for a task or an arm that the study no longer has."""
        return _settings(self.task, self.arm) if self.task in TASKS and self.arm in ARMS else ""

    def load(self, root: Path) -> Config:
        return load_config(self.config, self.overrides(root))

    def overrides(self, root: Path) -> list[str]:
        """Writes the files that they name."""
        if self.task == "sums":
            HARD.write(root / "pools")
        return self._overrides(root)

    def _overrides(self, root: Path) -> list[str]:
        files = HARD.files(root / "pools") if self.task == "sums" else ()
        return [
            *ARMS[self.arm].split(),
            *([f"data.max_prompts={SMALL_POOLS[self.task]}"] if self.arm.endswith(EPOCHS) else []),
            *(f"{key}={file}" for key, file in zip(("data.train", "eval.sets"), files, strict=False)),
            "rollout.engine=transformers",
            *(f"optimizer.lr={self.lr}", f"allocator.budget={self.budget}", f"seed={self.seed}"),
            "checkpoint.every_steps=null",
        ]


@cache
def _settings(task: str, arm: str) -> str:
    trial = Trial(task, arm, 1.0, 2, 0)
    return settings_digest(load_config(trial.config, trial._overrides(Path("anywhere"))))
