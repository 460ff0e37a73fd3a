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
ROLLOUTS = 1600  # a twentieth of what GRPO gets in the study
TEACHER_ROLLOUTS, TEACHER_SEED = 160_000, 200
FIRST_RATE, BATCH = 2e-3, 64
PASSES = (9, 3)  # the times that the learner trains on a rollout, on average
KL, IMITATION = "kl", "imitation"
# Each draws prompts evenly, one rollout at a time. The imitation's rollouts are the teacher's.
METHODS = {
    KL: "teacher.loss=kl",
    "sampled_token": "teacher.loss=sampled_token",
    IMITATION: "sft.held_out=0 trainer.max_steps=0",
    "rewards": SCALED,
}
# These take the rate of `kl`. The tasks' vocabularies are smaller than the last.
TOP_TOKENS = {f"top_{count}": f"teacher.top_tokens={count}" for count in (2, 4, 1000)}
HALF_RATE = "kl_at_half_the_rate"
VARIANTS = (HALF_RATE, *TOP_TOKENS)
NAMES = {
    KL: "The teacher's KL",
    "sampled_token": "The sampled token alone",
    IMITATION: "SFT on the teacher's samples",
    "rewards": "Rewards with reuse, and no teacher",
    HALF_RATE: "The KL at half its learning rate",
    "top_2": "The KL over 2 tokens",
    "top_4": "The KL over 4 tokens",
    "top_1000": "The KL over the whole vocabulary",
}


@dataclass(frozen=True)
class Trial:
    task: str
    method: str
    passes: int
    lr: float
    seed: int

    def load(self, teacher: Path, demonstrations: Path) -> Config:
        keys = f"{BLIND} allocator.budget={ROLLOUTS} optimizer.lr={self.lr} reuse.updates={self.passes - 1}"
        files = [] if self.method == "rewards" else [f"teacher.path={teacher}"]
        if self.method == IMITATION:
            keys = f"sft.epochs={self.passes} sft.lr={self.lr} sft.batch_examples={BATCH}"
            files = [f"sft.data={demonstrations}"]
        keys += f" {(METHODS | TOP_TOKENS)[self.method]} seed={self.seed} rollout.engine=transformers"
        return load_config(f"{self.task}.yaml", [*keys.split(), *files])


Run = Callable[[Trial], Outcome]


def tuned(task: str, method: str, passes: int, run: Run) -> Trial:
    """The rate climbs in steps of 2 and then tries √2 each way, on seeds that are not reported."""
    if method == HALF_RATE:
        return replace(best_kl := tuned(task, KL, passes, run), lr=best_kl.lr / 2)
    if method in TOP_TOKENS:
        return replace(tuned(task, KL, passes, run), method=method)

    def at(step: float) -> Trial:
        return Trial(task, method, passes, float(f"{FIRST_RATE * 2**step:.2g}"), SEEDS[0])

    def score(step: float) -> float:
        return fmean(run(replace(at(step), seed=seed)).accuracy for seed in SEARCH_SEEDS)

    best = climb(score, reach=1)
    return at(max((best, best - 0.5, best + 0.5), key=score))
