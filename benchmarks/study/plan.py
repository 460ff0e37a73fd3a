"""Which runs the study is made of."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.study.task import HARD

SEEDS, SEARCH_SEEDS, CONFIRMED_SEEDS = (0, 1, 2, 3, 4), (100, 101), (5, 6, 7)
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
GRPO_VARIANTS = {"": "", "_reuse": REUSE, "_scaled": SCALED, "_scaled_reuse": f"{SCALED} {REUSE}"}
RECIPE = "recipe"
PAPERS_RULES = {
    "grpo": "allocator.name=uniform",
    "cero": "allocator.name=cero",
    "dapo": "allocator.name=dapo",
}
ARMS = {
    **{
        f"grpo_{size}{name}": f"allocator.name=uniform allocator.group_size={size} {change}"
        for name, change in GRPO_VARIANTS.items()
        for size in GROUP_SIZES
    },
    "winners": f"{BLIND} loss.posterior_scale=0",
    "winners_reuse": f"{BLIND} loss.posterior_scale=0 {REUSE}",
    "batch_mean": f"{BLIND} loss.baseline=batch",
    "spo": f"{SINGLE} allocator.learned.prior=shared allocator.learned.sharpness=0.5",
    "cero_learned": f"{SINGLE} {SCALED} {HARDER}",
    "recipe_even": f"{SINGLE} {SCALED} {REUSE} {EVEN}",
    RECIPE: f"{SINGLE} {SCALED} {REUSE} {HARDER}",
    # A pool this small gives an epoch about as many steps as the paper's has.
    **{f"{name}_500": f"{rule} data.max_prompts=500" for name, rule in PAPERS_RULES.items()},
}
# The rows of a task's table. Each of GRPO's stands for the group size that does best in its own search.
GRPO = "grpo"
GRPO_ROWS = tuple(GRPO + name for name in GRPO_VARIANTS)
ROWS = (*GRPO_ROWS, "batch_mean", "spo", "winners", "winners_reuse", "cero_learned", "recipe_even", RECIPE)
MAIN_ROWS = (GRPO, "grpo_scaled_reuse", "winners_reuse", RECIPE)  # these also get one long run
LONG_TASKS, LONG_FACTOR = ("maze", "countdown", "coins"), 10
FEW_ROWS = {"guess": (GRPO, "grpo_scaled_reuse", RECIPE)}  # the other tasks have all
COMMAND = "cero-train"
CONFIRMED_TASK, TIMED_TASK = "maze", "guess"
PAPERS_TASK, PAPERS_ARMS = "maze", tuple(f"{name}_500" for name in PAPERS_RULES)


def budgets(arm: str) -> tuple[int, ...]:
    """An arm with reuse reaches the others' accuracies sooner. The search is at the middle one."""
    if arm in PAPERS_ARMS:
        return 24_000, 32_000, 48_000  # 6, 8 and 12 epochs
    return (4000, 8000, 16_000) if REUSE in ARMS[arm] else (8000, 16_000, 32_000)


@dataclass(frozen=True)
class Trial:
    """One training run."""

    task: str
    arm: str
    lr: float
    budget: int
    seed: int
    engine: str = "numpy"  # in the study's own process; or COMMAND, on vLLM

    @property
    def config(self) -> str:
        return TASKS[self.task][0]

    def overrides(self, root: Path) -> list[str]:
        files = HARD.write(root / "pools") if self.task == "sums" else ()
        return [
            *ARMS[self.arm].split(),
            *(f"{key}={file}" for key, file in zip(("data.train", "eval.sets"), files, strict=False)),
            f"rollout.engine={'transformers' if self.engine == 'numpy' else 'vllm'}",
            *(f"optimizer.lr={self.lr}", f"allocator.budget={self.budget}", f"seed={self.seed}"),
            "checkpoint.every_steps=null",
        ]
