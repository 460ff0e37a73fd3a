"""Whole runs with an agent."""

import shutil

import numpy as np
import pytest
import torch

import cero
from cero.batch.weighing import weigh
from cero.cli.main import main
from cero.config import load_config
from cero.config.learner import LossConfig
from cero.learner.packing import pack
from cero.learner.sharing import share_out
from cero.records import Group, Rollout, Verdict
from cero.training.preflight.dry_run import dry_run
from cero.training.signals import Stopped
from cero.training.start import train
from scripts.kill_test import differences
from tests.agents.second_opinion import solve
from tests.commands import ROOT, needs_two_devices, rows, run, summary, train_command

SMALL = {
    "environment.agent": "tests.agents.second_opinion:solve",
    "rollout.engine": "transformers",
    "rollout.max_new_tokens": 24,
    "data.max_prompt_tokens": 64,
    "data.arithmetic": {"train_size": 12, "eval_size": 2},
    "allocator.budget": 48,
    "trainer.batch_rollouts": 16,
    "eval.samples": 2,
    "checkpoint.every_steps": 1,
}


def as_keys(settings):
    return [f"{key}={value}" for key, value in settings.items()]


@pytest.mark.parametrize(
    "loss", [{}, {"aggregation": "sequence_mean"}, {"type": "dr_grpo"}, {"type": "gspo"}]
)
def test_an_episode_weighs_no_more_for_being_split_and_its_shared_prefix_is_passed_once(loss):
    def rollout(tokens, given, breaks=()):
        return Rollout(
            np.array(tokens, np.int32),
            np.zeros(len(tokens), np.float32),
            given=given,
            breaks=breaks,
        )

    whole = rollout([1, 2, 3, 4, 5, 6, 7], ((0, 3),))
    split = rollout([1, 2, 3, 4, 1, 2, 3, 4, 9, 5, 6, 1, 2, 7], ((0, 3), (4, 9), (11, 13)), (4, 11))
    samples = weigh(
        [Group([], [whole, split], [Verdict(1, True), Verdict(0, False)])], LossConfig(**loss), None, 8
    )
    one, other = (pack(part, torch.device("cpu"), varlen=False) for part in (samples[:1], samples[1:]))
    assert one.targets.tolist() == other.targets.tolist() == [4, 5, 6, 7]
    assert (
        one.weights.tolist() == other.weights.tolist()
        and (-one.advantages).tolist() == other.advantages.tolist()
    )
    assert sorted(other.token_ids.tolist()) == [1, 2, 3, 4, 5, 9]
    for budget, sizes in [(14, [1, 3]), (11, [2, 2])]:
        ranks = share_out(samples, 2, budget, keep_all=False)
        assert sorted(len(batch) for [batch] in ranks) == sizes


@pytest.mark.engines
def test_on_vllm_with_lora_reuse_carry_over_an_evaluation_and_a_report(world, tmp_path):
    overrides = SMALL | {"output_dir": tmp_path / "run", "rollout.engine": "vllm", "lora.rank": 4}
    overrides |= {"reuse.auto": True, "rollout.carry_over": True}
    del overrides["environment.agent"]
    result = cero.train("tiny.yaml", agent=solve, overrides=overrides)
    steps = rows(result.output_dir)
    assert result.summary["rollouts_used"] == 48 == sum(step["batch_rollouts"] for step in steps)
    for step in steps:
        assert (step["model_calls_mean"], step["traces_mean"], step["environment_failures"]) == (4, 3, 0)
        assert step["logprob_gap"] < 1e-4
    assert steps[0]["computed_token_ratio"] > 0  # a later step may only take episodes that had ended before
    scores = cero.evaluate(result, agent=solve, overrides={"rollout.engine": "transformers"})
    assert list(scores["sets"]) == ["arithmetic"]
    assert not main(["report", str(result.output_dir), "--output", str(tmp_path / "report.html")])
    assert "What is 1 + 1?" in (tmp_path / "report.html").read_text()
    assert not any(b"sk-cero" in path.read_bytes() for path in result.output_dir.rglob("*") if path.is_file())


@pytest.mark.engines
def test_an_exact_run_under_a_teacher_and_then_rewards_resumes_bit_for_bit(world, tmp_path):
    teacher = shutil.copytree(ROOT / "cero/models/weights/tiny", tmp_path / "teacher")
    settings = SMALL | {"environment.exact": True, "teacher.path": teacher, "teacher.share": 0.5}
    settings |= {
        "allocator.budget": 64,
        "trainer.replay": 1,
        "allocator.name": "cero_learned",
        "eval.sets": [],
    }

    def go(name, stop=lambda: False):
        train(load_config("tiny.yaml", as_keys(settings | {"output_dir": tmp_path / name})), world, stop)

    go("whole")
    with pytest.raises(Stopped):
        go("broken", lambda: (tmp_path / "broken/metrics.jsonl").read_text().count("\n") == 1)
    go("broken")
    assert differences(tmp_path / "broken", tmp_path / "whole") == []
    first, *_, last = rows(tmp_path / "whole")
    # The teacher is the student as it began, so any log-prob that lay at another token would show.
    assert abs(first["teacher_kl"]) < 1e-4 and "teacher_kl" not in last and first["traces_mean"] == 3


@pytest.mark.engines
@pytest.mark.parametrize("allocator", ["cero", "dapo", "knapsack", "cero_rounds", "cero_printed"])
def test_under_the_other_allocators(world, tmp_path, allocator):
    overrides = {
        "output_dir": tmp_path,
        "allocator.name": allocator,
        "allocator.budget": 400,
        "eval.sets": [],
    }
    [step] = rows(cero.train("tiny.yaml", overrides=SMALL | overrides | {"trainer.max_steps": 1}).output_dir)
    assert step["traces_mean"] == 3 and step["logprob_gap"] < 1e-4


def test_the_dry_run_shows_the_first_call(tmp_path):
    shown = "\n".join(dry_run(load_config("tiny.yaml", as_keys(SMALL | {"output_dir": tmp_path})), None))
    assert "The agent's first call, as the model sees it" in shown and "?<|answer|>" in shown


@needs_two_devices
@pytest.mark.families
@pytest.mark.parametrize("split", [1, 2], ids=["an_endpoint_each", "tensor_parallel"])
def test_two_ranks(warm_environment, tmp_path, split):
    settings = SMALL | {
        "rollout.engine": "vllm",
        "rollout.tensor_parallel": split,
        "rollout.carry_over": True,
    }
    run(train_command(tmp_path, *as_keys(settings), nproc=2), warm_environment, cwd=ROOT)
    assert summary(tmp_path)["rollouts_used"] == 48
    assert all(step["logprob_gap"] < 1e-4 and step["traces_mean"] == 3 for step in rows(tmp_path))
