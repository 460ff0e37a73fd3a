"""Which runs the study is made of."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.study.task import EASY, HARD, SMOLLM2, THIRD, Pool

HERE = Path(__file__).parent
GROUP_SIZES = (2, 4, 8, 16)
BEST = "grpo_best"  # stands for the group size that did best in the search
OTHER_RULES = ("cero", "cero_rounds", "knapsack", "dapo")
GRPO = "allocator.name=uniform allocator.group_size="
LEARNED = "allocator.name=cero_learned loss.posterior_scale=0.25"
REPLAY = " trainer.replay=2"
ARMS = {
    **{f"grpo_{size}": f"{GRPO}{size}" for size in GROUP_SIZES},
    **{f"grpo_{size}_replay": f"{GRPO}{size}{REPLAY}" for size in GROUP_SIZES},
    **{name: f"allocator.name={name}" for name in OTHER_RULES},
    "cero_learned": LEARNED,
    "cero_learned_replay": LEARNED + REPLAY,
}
# Each changes one part of `cero_learned`, and keeps its rate and batch size.
ABLATIONS = {
    "unscaled": "loss.posterior_scale=1",
    "uniform_draws": "allocator.learned.sharpness=0",
    "unscaled_uniform_draws": "loss.posterior_scale=1 allocator.learned.sharpness=0",
    "no_features": "allocator.learned.prior=shared",
    "fixed_prior": "allocator.learned.prior=fixed",
    "mean_over_tokens": "allocator.learned.pooling=mean",
    "middle_layer": "allocator.learned.depth=0.5",
    "no_floor": "allocator.learned.floor=0",
    "groups_of_4": "allocator.group_size=4",
    "group_baseline": "allocator.group_size=4 loss.baseline=group",
    "no_baseline": "loss.posterior_scale=0",
    "thinned": "loss.thin_below=0.4",
}
ARMS |= {name: f"{LEARNED} {change}" for name, change in ABLATIONS.items()}


def smallest_batch(arm: str) -> int:
    """One group, since groups are never split."""
    if arm.startswith("grpo_"):
        return int(arm.split("_")[1])
    return {"cero": 16, "cero_rounds": 8, "knapsack": 8, "dapo": 8}.get(arm, 2)


@dataclass(frozen=True)
class Study:
    pool: Pool
    config: Path = HERE / "on_tiny.yaml"
    budgets: tuple[int, ...] = (500, 1000, 2000, 4000)
    learned_budgets: tuple[int, ...] = (250, 500, 1000, 2000)  # where it passes the other arms' best
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4)
    search_budget: int = 2000
    search_seeds: tuple[int, ...] = (100, 101)
    start: tuple[float, int] = (2.83e-4, 16)  # the rate and batch size that every arm's search begins at
    search_batch: bool = True
    engine: str = "numpy"
    answer_form: str = "{}<|end|>"
    arms: tuple[str, ...] = (
        "grpo_8",
        BEST,
        f"{BEST}_replay",
        *OTHER_RULES,
        "cero_learned",
        "cero_learned_replay",
    )


STUDIES = {
    "hard": Study(HARD),
    "easy": Study(EASY),
    "third": Study(THIRD),
    "smollm2": Study(
        SMOLLM2,
        HERE / "on_smollm2.yaml",
        budgets=(128, 384),
        learned_budgets=(128, 384),
        seeds=(0, 1, 2, 3),
        search_budget=256,
        search_seeds=(100,),
        start=(1e-5, 16),
        search_batch=False,
        engine="vllm",
        answer_form=" {}\n",
        arms=("grpo_8", "cero_learned"),
    ),
}
ABLATION_BUDGET = 1000  # on the hard pool
# Repeated through cero-train on vLLM, on the hard pool: each arm, and its budget.
CONFIRMED = {"grpo_8": 4000, BEST: 4000, "cero_learned": 1000}
CONFIRMED_SEEDS = (0, 1, 2)


@dataclass(frozen=True)
class Trial:
    """One training run."""

    pool: str
    arm: str
    lr: float
    batch: int
    budget: int
    seed: int
    engine: str = "numpy"  # or vllm, in the study's process; or cero-train, the command itself, on vLLM

    def overrides(self, root: Path) -> list[str]:
        train, held_out = STUDIES[self.pool].pool.write(root / "pools")
        engine = "transformers" if self.engine == "numpy" else "vllm"
        return [
            *ARMS[self.arm].split(),
            *(f"data.train={train}", f"eval.sets={held_out}", f"rollout.engine={engine}"),
            *(f"optimizer.lr={self.lr}", f"trainer.batch_rollouts={self.batch}"),
            *(f"allocator.budget={self.budget}", f"seed={self.seed}"),
        ]
