"""Which runs the study is made of."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.study.task import EASY, HARD, THIRD, Pool

HERE = Path(__file__).parent
GROUP_SIZES = (2, 4, 8, 16)
GRPO = "allocator.name=uniform allocator.group_size="
LEARNED = "allocator.name=cero_learned"
REPLAY = " trainer.replay=2"
ARMS = {
    **{f"grpo_{size}": f"{GRPO}{size}" for size in GROUP_SIZES},
    **{f"grpo_{size}_replay": f"{GRPO}{size}{REPLAY}" for size in GROUP_SIZES},
    **{name: f"allocator.name={name}" for name in ("cero", "cero_rounds", "knapsack", "dapo")},
    "cero_learned": LEARNED,
    "cero_learned_replay": LEARNED + REPLAY,
}


@dataclass(frozen=True)
class Study:
    pool: Pool
    config: Path = HERE / "on_tiny.yaml"
    budgets: tuple[int, ...] = (1500, 3000, 6000, 12_000)
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4)
    search_budget: int = 6000
    search_seeds: tuple[int, ...] = (100, 101)
    start: tuple[float, int] = (2.8e-4, 64)  # the rate and batch size that every arm's search begins at
    search_batch: bool = True


STUDIES = {study.pool.name: study for study in (Study(HARD), Study(EASY), Study(THIRD))}


@dataclass(frozen=True)
class Trial:
    """One training run."""

    pool: str
    arm: str
    lr: float
    batch: int
    budget: int
    seed: int
    engine: str = "transformers"

    def overrides(self, root: Path) -> list[str]:
        train, held_out = STUDIES[self.pool].pool.write(root / "pools")
        return [
            *ARMS[self.arm].split(),
            *(f"data.train={train}", f"eval.sets={held_out}", f"rollout.engine={self.engine}"),
            *(f"optimizer.lr={self.lr}", f"trainer.batch_rollouts={self.batch}"),
            *(f"allocator.budget={self.budget}", f"seed={self.seed}"),
        ]
