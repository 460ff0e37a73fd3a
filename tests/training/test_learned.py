"""`cero_learned`, replay and the schedule in whole runs."""

import numpy as np
import pytest
import torch

from cero.allocation.simulation.trace import read_visits
from cero.config import load_config
from cero.errors import TrainingError, UserError
from cero.learner.grpo import Learner
from cero.models.source import open_model
from cero.report import write_report
from cero.training.signals import Stopped
from scripts.kill_test import differences
from tests.commands import needs_two_devices, rows, run, summary, train_command
from tests.factories import make_config
from tests.reference import load_plain
from tests.training.test_resume import stop_at

pytestmark = pytest.mark.engines
LEARNED = ["allocator.name=cero_learned", "allocator.budget=100", "trainer.batch_rollouts=10"]
EVERYTHING = [*LEARNED, "trainer.replay=2", "loss.thin_below=0.2", "optimizer.schedule=linear"]


@pytest.mark.learning
def test_groups_of_one_from_the_plan_to_the_report(quick_train, tmp_path, capfd):
    folder = quick_train(tmp_path / "run", *EVERYTHING, "optimizer.warmup_steps=0")
    steps = rows(folder)
    assert [row["lr"] for row in steps] == pytest.approx([1e-4 * (1 - n / 10) for n in range(10)])
    assert [row["replayed_rollouts"] for row in steps] == [0, 10] + [20] * 8
    for row in steps:
        assert row["effective_prompt_ratio"] is None and row["advantage_abs_mean"] > 0
        assert 0 < row["prior_brier"] < 1 and row["logprob_gap"] < 1e-4
    assert set(read_visits(folder / "history.csv")[:, 1]) == {1}
    assert summary(folder)["feature_tokens"] > 0
    assert "Reading the prompts: 100%" in capfd.readouterr().err
    write_report([folder], tmp_path / "report.html")
    assert "Observed pass rate" in (tmp_path / "report.html").read_text()


@pytest.mark.skipif(torch.cuda.is_available(), reason="GPU kernels do not promise the same bits twice")
def test_it_resumes_bit_for_bit_and_reads_the_prompts_once(quick_train, tmp_path, capfd):
    for stop in (0, 5, 4):
        with pytest.raises(Stopped):
            quick_train(tmp_path / "broken", *EVERYTHING, stop_requested=stop_at(stop))
    quick_train(tmp_path / "broken", *EVERYTHING)
    assert capfd.readouterr().err.count("features took") == 1
    assert differences(tmp_path / "broken", quick_train(tmp_path / "whole", *EVERYTHING)) == []


@pytest.mark.learning
def test_replay_does_not_hide_a_stale_sampler(quick_train, tmp_path, monkeypatch):
    monkeypatch.setattr("cero.training.trainer.Trainer.sync_weights", lambda trainer: None)
    with pytest.raises(TrainingError, match="weights are out of sync"):
        quick_train(tmp_path, *EVERYTHING, "optimizer.lr=1e-3")


@pytest.mark.parametrize(("pooling", "stage"), [("last", 2), ("mean", 2), ("both", 3)])
def test_features_are_the_plain_models_hidden_states(world, model_folder, pooling, stage):
    settings = f"allocator={{name: cero_learned, learned: {{pooling: {pooling}, depth: 0.5}}}}"
    config = make_config(
        model_folder(), settings, f"learner.zero_stage={stage}", "learner.micro_batch_tokens=12"
    )
    prompts, done = [[5, 6, 7], [5, 6, 8, 9], [1], [5, 6, 7], list(range(20))], []
    features = Learner(config, open_model(config.model), world).features(prompts, done.append)
    plain = load_plain(model_folder())
    for prompt, row in zip(prompts, features, strict=True):
        states = plain(torch.tensor([prompt]), output_hidden_states=True).hidden_states[1][0].detach()
        parts = {"last": [states[-1]], "mean": [states.mean(0)], "both": [states[-1], states.mean(0)]}
        assert row == pytest.approx(np.concatenate(parts[pooling]), abs=1e-4)
    assert sum(done) == len(prompts)


@needs_two_devices
def test_two_ranks_under_zero_3_on_vllm_plan_as_one_rank_does(quick_train, tmp_path, warm_environment):
    same = [*EVERYTHING, "data.arithmetic.train_size=41", "eval.sets=[]", "learner.micro_batch_tokens=64"]
    run(
        train_command(
            tmp_path / "two",
            *same,
            "learner.zero_stage=3",
            "rollout.carry_over=true",
            "rollout.in_flight=1.5",
            nproc=2,
        ),
        warm_environment,
    )
    one = quick_train(tmp_path / "one", *same, "trainer.max_steps=1", "trainer.batch_rollouts=15")
    assert summary(tmp_path / "two")["rollouts_used"] == 100
    ours, theirs = (read_visits(folder / "history.csv") for folder in (tmp_path / "two", one))
    assert ours[ours[:, 3] == 0, 0].tolist() == theirs[:, 0].tolist()


def test_the_baseline_follows_the_rule_unless_it_is_set():
    assert load_config("tiny_learned.yaml").loss.baseline == "posterior"
    assert load_config("tiny_learned.yaml", ["allocator.name=uniform"]).loss.baseline == "group"
    with pytest.raises(UserError, match="a group of one has no advantage"):
        load_config("tiny_learned.yaml", ["loss.baseline=group"])


def test_reuse_adds_updates_at_no_cost_in_budget_and_a_collapse_is_named_once(
    quick_train, tmp_path, capfd, monkeypatch
):
    monkeypatch.setattr("cero.batch.entropy.EntropyLeft.share", 0.05)
    settings = ["allocator.name=cero_learned", "trainer.max_steps=2", "eval.sets=[]"]
    plain, reusing = (rows(quick_train(tmp_path / f"{n}", *settings, f"reuse.updates={n}")) for n in (0, 3))
    assert [step["rollouts_used"] for step in reusing] == [step["rollouts_used"] for step in plain]
    assert [step["replayed_rollouts"] for step in reusing] == [240, 240] and reusing[0]["loss"] == plain[0][
        "loss"
    ]
    assert reusing[0]["forward_tokens"] > 2 * plain[0]["forward_tokens"] and reusing[1]["logprob_gap"] < 1e-4
    assert capfd.readouterr().err.count("entropy has collapsed to 5%") == 2


def test_auto_reuses_pairs_and_then_goes_on_as_grpo_at_a_rising_rate(quick_train, tmp_path, capfd):
    settings = ["reuse.auto=true", "allocator.budget=96", "trainer.batch_rollouts=12", "eval.sets=[]"]
    steps = rows(quick_train(tmp_path, *settings, "allocator.group_size=4", "optimizer.warmup_steps=0"))
    replayed = [step["replayed_rollouts"] for step in steps]
    assert 0 < replayed[0] <= replayed[1] <= 48 and 0 < replayed[2] <= 24 and not any(replayed[3:])
    sizes = {(epoch, size) for _, size, _, epoch in read_visits(tmp_path / "history.csv").tolist()}
    assert sizes == {(0, 2), (1, 2), (2, 4)}
    rates = [step["lr"] for step in steps]
    assert rates[:3] == [1e-4] * 3 and rates[3] < rates[4] < rates[7] < 1e-4
    assert capfd.readouterr().err.count("Reuse has faded out") == 1
