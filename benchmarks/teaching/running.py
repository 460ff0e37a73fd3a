"""One run of the comparison, in this process."""

import json
import tempfile
from pathlib import Path

import numpy as np
from safetensors.torch import load_file

from benchmarks.study.ledger import Outcome
from benchmarks.study.quick import QuickRunner, StepList
from benchmarks.study.sampler import TinySampler
from benchmarks.teaching.plan import IMITATION, ROLLOUTS, TEACHER_ROLLOUTS, TEACHER_SEED, Trial
from cero.config import Config, load_config
from cero.records import GroupRequest, Sampling
from cero.rollout.seeds import derive_seed
from cero.training.setup import collector_on


class Runner:
    def __init__(self, root: Path) -> None:
        self._root, self._quick = root, QuickRunner(root)

    def __call__(self, trial: Trial) -> tuple[Outcome, int]:
        """With the tokens that went through the teacher."""
        teacher = self.teacher(trial.task)
        with tempfile.TemporaryDirectory() as folder:
            written = Path(folder, "demonstrations.jsonl")
            tokens = self._demonstrate(trial, teacher, written) if trial.method == IMITATION else 0
            outcome = self._quick.train(trial.load(teacher, written), steps := StepList())
        return outcome, tokens + sum(step.get("teacher_tokens", 0) for step in steps)

    def teacher(self, task: str) -> Path:
        """The task's own model after a long run of tuned GRPO."""
        folder = self._root / f"{task}-teacher"
        if not (scores := folder / "outcome.json").exists():
            config = _grpo(task, f"allocator.budget={TEACHER_ROLLOUTS}", f"seed={TEACHER_SEED}")
            scores.write_text(json.dumps(vars(self._quick.train(config, StepList(), export=folder))))
        return folder

    def _demonstrate(self, trial: Trial, teacher: Path, file: Path) -> int:
        """Writes one of the teacher's responses to each of as many prompts as the others get rollouts."""
        config, world = _grpo(trial.task, f"model.path={teacher}"), self._quick.world
        with self._quick.setup(config) as setup:
            sampler = TinySampler(setup.source)
            weights = load_file(teacher / "model.safetensors")
            sampler.wake(({"lm_head.weight": weights["model.embed_tokens.weight"]} | weights).items())
            chosen = np.random.default_rng(trial.seed).permutation(len(setup.data.train))[:ROLLOUTS]
            requests = [
                GroupRequest(setup.data.train[n], 1, derive_seed(trial.seed, "teacher", int(n)))
                for n in chosen
            ]
            collector = collector_on(sampler, config.rollout, setup, world)
            groups, _ = collector.collect(requests, Sampling(config.rollout.max_new_tokens, 1.0))
        rows = [
            {"prompt": request.prompt.problem.text, "completion": collector.text(group.rollouts[0])}
            for request, group in zip(requests, groups, strict=True)
            if not group.rollouts[0].truncated
        ]
        file.write_text("".join(json.dumps(row) + "\n" for row in rows))
        return sum(len(group.prompt_ids) + group.response_tokens - 1 for group in groups)


def _grpo(task: str, *overrides: str) -> Config:
    return load_config(f"{task}_grpo.yaml", ["rollout.engine=transformers", *overrides])
