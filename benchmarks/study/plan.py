"""Which runs the study is made of. Within a study, every arm has the same budget, batch size and learner."""

from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
BASELINE = "uniform"
# Allocator settings. The tuned ones were chosen on seed 100, which is not reported.
ARMS = {
    "uniform": "name=uniform",
    "cero": "name=cero",
    "cero_tuned": "name=cero epochs=40 rollouts_per_prompt=2 max_rollouts=4 forgetting=0.85",
    "uniform_4": "name=uniform group_size=4",
    "uniform_16": "name=uniform group_size=16",
    "dapo": "name=dapo",
    "knapsack": "name=knapsack",
    "cero_printed": "name=cero_printed",
    "cero_rounds": "name=cero_rounds",
}


@dataclass(frozen=True)
class Study:
    name: str
    title: str
    arms: tuple[str, ...]
    seeds: int
    own_task: bool = True  # task.py's files, or else the config's data

    @property
    def config(self) -> Path:
        return HERE / f"on_{self.name}.yaml"


STUDIES = (
    Study("tiny", "Tiny model", tuple(ARMS), seeds=5),
    Study("smollm2", "SmolLM2-135M", ("uniform", "cero"), seeds=3, own_task=False),
)


@dataclass(frozen=True)
class Run:
    study: Study
    arm: str
    seed: int

    @property
    def name(self) -> str:
        return f"{self.study.name}/{self.arm}-{self.seed}"

    @property
    def overrides(self) -> list[str]:
        return [f"allocator.{setting}" for setting in ARMS[self.arm].split()]


def runs_of(study: Study) -> list[Run]:
    return [Run(study, arm, seed) for seed in range(study.seeds) for arm in study.arms]
