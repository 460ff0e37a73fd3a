"""Which runs the comparison is made of, and the search that every method gets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from benchmarks.study.ledger import Outcome
from benchmarks.study.plan import BLIND, SCALED, SEARCH_SEEDS
from benchmarks.study.search import climb
from cero.config import Config, load_config

TASKS, SEEDS = ("maze", "countdown"), (0, 1, 2)
ROLLOUTS, GRPO_ROLLOUTS = 1600, 32_000
TEACHER_ROLLOUTS, TEACHER_SEED = 160_000, 200
FIRST_RATE, BATCH = 2e-3, 64
PASSES = (9, 33)  # the times that the learner trains on a rollout, on average
KL, IMITATION, SUCCESSES = "kl", "imitation", "imitation_of_successes"
# Each draws prompts evenly, one rollout at a time. The imitations' rollouts are the teacher's.
METHODS = {
    KL: "teacher.loss=kl",
    "sampled_token": "teacher.loss=sampled_token",
    IMITATION: "",
    SUCCESSES: "",
    "rewards": SCALED,
}
# These take the rate of `kl`. The tasks' vocabularies are smaller than the last.
TOP_TOKENS = {f"top_{count}": f"teacher.top_tokens={count}" for count in (2, 4, 1000)}


@dataclass(frozen=True)
class Trial:
    task: str
    method: str
    passes: int
    lr: float
    seed: int

    def load(self, teacher: Path, demonstrations: Path) -> Config:
        if self.method in (IMITATION, SUCCESSES):
            keys = f"sft.epochs={self.passes} sft.lr={self.lr} sft.batch_examples={BATCH} sft.held_out=0"
            settings = [f"sft.data={demonstrations}", "trainer.max_steps=0", *keys.split()]
        else:
            keys = f"{BLIND} allocator.budget={ROLLOUTS} optimizer.lr={self.lr} {(METHODS | TOP_TOKENS)[self.method]}"
            settings = keys.split()
            if self.method != "rewards":
                settings += [f"teacher.path={teacher}", f"teacher.updates={self.passes - 1}"]
        config = load_config(
            f"{self.task}.yaml", [*settings, f"seed={self.seed}", "rollout.engine=transformers"]
        )
        if self.method != "rewards":
            return config
        # Past the schema's limit, so that it gets as many passes as the others.
        return config.model_copy(
            update={"reuse": config.reuse.model_copy(update={"updates": self.passes - 1})}
        )


Run = Callable[[Trial], Outcome]


def tuned(task: str, method: str, passes: int, run: Run) -> Trial:
    """The rate climbs in steps of 2 and then tries √2 each way, on seeds that are not reported."""
    if method in TOP_TOKENS:
        return replace(tuned(task, KL, passes, run), method=method)

    def at(step: float) -> Trial:
        return Trial(task, method, passes, float(f"{FIRST_RATE * 2**step:.2g}"), SEEDS[0])

    def score(step: float) -> float:
        return fmean(run(replace(at(step), seed=seed)).accuracy for seed in SEARCH_SEEDS)

    best = climb(score, reach=1)
    return at(max((best, best - 0.5, best + 0.5), key=score))
