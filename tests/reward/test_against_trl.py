"""The same completions and functions, through TRL's own code and through CERO's. It needs the `bench` extra."""

import numpy as np
import pytest
import torch

from cero.batch.advantages import with_advantages
from cero.batch.weighing import weigh
from cero.config import load_config
from cero.config.reward import RewardConfig
from cero.models.builtin import WEIGHTS
from cero.records import Group, Rollout, SourceRow
from cero.reward import Grader, Submission
from tests.setups import stopped

trl = pytest.importorskip("trl", reason="the bench extra is not installed")
pytestmark = pytest.mark.engines
GROUP = 4
TASKS = ["even", "long", "neither", "some"]


def even(completions, task, **_):
    return [
        float(len(text) % 2 == 0) if kind == "even" else None
        for text, kind in zip(completions, task, strict=True)
    ]


async def long(completion_ids, task, trainer_state, **_):
    scale = trainer_state.max_steps / 7
    return [
        -scale * len(ids) if kind == "long" else float("nan")
        for ids, kind in zip(completion_ids, task, strict=True)
    ]


def against_the_batch(completions, task, **_):
    """As open-r1's length reward, and for only some of a group."""
    longest, places = max(map(len, completions)), enumerate(zip(completions, task, strict=True))
    return [(len(text) + n) / longest if kind == "some" and n % GROUP else None for n, (text, kind) in places]


def test_rewards_advantages_and_masks_are_trls(tmp_path, monkeypatch):
    from datasets import Dataset
    from trl.trainer import grpo_trainer

    functions, weights = [even, long, against_the_batch], [1.0, 0.5, 2.0]
    rows = [{"prompt": f"Task {task}.", "task": task} for task in TASKS]
    settings = trl.GRPOConfig(
        output_dir=tmp_path,
        use_cpu=True,
        bf16=False,
        report_to=[],
        num_generations=GROUP,
        per_device_train_batch_size=GROUP * len(rows),
        max_completion_length=4,
        reward_weights=weights,
        mask_truncated_completions=True,
    )
    theirs = trl.GRPOTrainer(
        str(WEIGHTS / "tiny"), functions, settings, train_dataset=Dataset.from_list(rows)
    )
    theirs.state.max_steps, seen = 7, {}
    calculate = theirs._calculate_rewards

    def noted(inputs, prompts, completions, ids):
        seen.update(completions=completions, ids=ids, rewards=calculate(inputs, prompts, completions, ids))
        return seen["rewards"]

    monkeypatch.setattr(theirs, "_calculate_rewards", noted)
    monkeypatch.setattr(grpo_trainer, "gather", lambda values: values)
    theirs.model.train()
    inputs = [dict(row) for row in rows for _ in range(GROUP)]
    output = theirs._generate_and_score_completions(inputs)

    end = theirs.processing_class.eos_token_id
    rollouts = [Rollout(np.array(ids), np.zeros(len(ids)), stopped(ids[-1] != end)) for ids in seen["ids"]]
    submissions = [
        Submission("", text, row=SourceRow(row, row["prompt"], None), token_ids=ids, max_steps=7)
        for row, text, ids in zip(inputs, seen["completions"], seen["ids"], strict=True)
    ]
    terms = [{"function": f"t:{f.__name__}", "weight": w} for f, w in zip(functions, weights, strict=True)]
    config = RewardConfig(functions=terms, per="batch", score_truncated=True)
    with Grader(config, {f"t:{f.__name__}": f for f in functions}) as grader:
        verdicts = [future.result() for future in grader.submit_group(submissions)]
    groups = [
        Group([1], rollouts[n : n + GROUP], verdicts[n : n + GROUP]) for n in range(0, len(inputs), GROUP)
    ]
    advantages = [a for g in groups for a in with_advantages(g, normalize_std=True, limit=None).advantages]

    assert [verdict.scored for verdict in verdicts] == (~seen["rewards"].isnan().all(1)).tolist()
    assert [v.reward for v in verdicts] == pytest.approx(
        (seen["rewards"] * torch.tensor(weights)).nansum(1).tolist()
    )
    # TRL adds 1e-4 to the deviation, and CERO 1e-6.
    assert advantages == pytest.approx(output["advantages"].tolist(), abs=2e-3) and any(advantages)
    samples = weigh(groups, load_config("tiny.yaml", ["loss.mask_truncated_completions=true"]).loss, None)
    mask = output["completion_mask"]
    assert [sample.token_weight for sample in samples] == pytest.approx((mask.any(1) / mask.sum()).tolist())
